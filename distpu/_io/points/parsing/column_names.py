"""What a column's name says about its contents."""

import re
import unicodedata

from distpu._geo.units import metres_in, unit_of


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_LONGITUDE = _words("lon long lng longitude longitud longitudine laengengrad langengrad")
_LATITUDE = _words("lat latitude latitud latitudine breitengrad")
_EASTING = _words("easting eastings rechtswert ostwert")
_NORTHING = _words("northing northings hochwert nordwert")
_HEIGHT = _words(
    "height heights elevation elevations elev ele altitude alt depth depths bathymetry bathy topography "
    "topo sounding hgt hohe hoehe tiefe altura altitud elevacion cota hauteur profondeur profundidad quota "
    "dem dtm dsm terrain seabed seafloor"
)
_DEPTH = _words("depth depths sounding tiefe profondeur profundidad")
_GROUND = _words("dem dtm dsm terrain seabed seafloor")
_ALOFT = _words("alt altitude gps gnss radar baro flight aircraft sensor platform drone")
# These name a coordinate only when they stand alone: "x (m)" does, "x_velocity" does not.
_ALONE = {
    "x": _words("x xcoord xpos utmx east este ost"),
    "y": _words("y ycoord ypos utmy north norte nord"),
    "z": _words("z zcoord zpos"),
}
_INITIALS = {"e": "x", "n": "y", "h": "z", "rl": "z"}
# These may stand beside the name of a coordinate without changing what it names.
_QUALIFIERS = _words(
    "m meter meters metre metres km cm mm ft feet foot us usft deg degree degrees dd in coord coords "
    "coordinate coordinates pos position point utm wgs nad navd etrs msl local grid proj value"
)
# A name with one of these is not a coordinate, but says something about one, as "depth_error" does.
_ABOUT_ANOTHER = _words(
    "err error std stdev stddev sd sigma unc uncertainty accuracy acc precision rms var variance "
    "quality flag slope diff residual correction offset antenna instrument geoid"
)
_LABELS = _words("id fid objectid index idx no nr num number pt pnt point station name unnamed line code")


def split_name(name: str) -> list[str]:
    """Give the lower-case words of a name, without accents or digits."""
    decomposed = unicodedata.normalize("NFKD", name)
    plain = "".join(character for character in decomposed if not unicodedata.combining(character))
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain)  # "waterDepth" is two words
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def meaning(name: str | None) -> str | None:
    """Give what a name stands for: "x", "y", "z", "lon", "lat" or "label", or None if that is unknown.

    A bare initial, such as "E" or "H", is less sure. It gives "x?", "y?" or "z?".
    """
    words = set(split_name(name or ""))
    if not words or words & _ABOUT_ANOTHER:
        return None
    plain = {"lon": _LONGITUDE, "lat": _LATITUDE, "x": _EASTING, "y": _NORTHING, "z": _HEIGHT}
    if "long" in words and words - _QUALIFIERS != {"long"}:
        words.discard("long")  # among other words it need not mean longitude
    if matches := [role for role, known in plain.items() if words & known]:
        return matches[0] if len(matches) == 1 else None
    if len(core := words - _QUALIFIERS) == 1:
        (word,) = core
        for role, known in _ALONE.items():
            if word in known:
                return role
        if word in _INITIALS:
            return _INITIALS[word] + "?"
    return "label" if words <= _LABELS else None


def names_coordinates(names: list[str]) -> bool:
    """Say whether these names could be a header: one is a name for x, and one for y."""
    found = {(meaning(name) or "").rstrip("?") for name in names}
    return bool(found & {"x", "lon"} and found & {"y", "lat"})


def own_name(name: str | None) -> str | None:
    """Give a field's name without its unit in brackets, or None if it plainly names a height or a depth."""
    if not name or not split_name(name) or meaning(name) in ("z", "z?"):
        return None
    return re.sub(r"\s*[(\[][^()\[\]]*[)\]]\s*$", "", name) or None


def names_depth(name: str | None) -> bool:
    return bool(_DEPTH & set(split_name(name or "")))


def names_ground(name: str | None) -> bool:
    return bool(_GROUND & set(split_name(name or "")))


def names_a_vehicles_height(name: str | None) -> bool:
    return bool(_ALOFT & set(split_name(name or "")))


def unit_in(name: str | None) -> str | None:
    """Give the unit that a name ends with: a length, as in "depth_ft", or any in brackets, as in "B (nT)"."""
    words = split_name(name or "")
    for start in range(max(len(words) - 3, 1), len(words)):
        if length := metres_in("".join(words[start:])):
            return unit_of(length)
    bracketed = re.search(r"[(\[]\s*([^()\[\]]{1,12}?)\s*[)\]]\s*$", name or "")
    if bracketed is None:
        return None
    if length := metres_in(bracketed[1].split()[0]):  # as in "(ft NAVD88)"
        return unit_of(length)
    return None if meaning(name) else bracketed[1]  # after a height, the brackets likelier hold a datum
