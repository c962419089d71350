"""S-57 charts, which these tests write record by record."""

import struct
import zipfile

import pytest

import distpu
from distpu import InputError
from distpu._geo.units import ZAxis
from distpu._io.points.formats import s57
from distpu._io.points.opening import open_points
from distpu._options import ReadOptions

pytest.importorskip("pyogrio")
pytest.importorskip("shapely")

# By tag, the names and formats of each field's parts.
FIELDS = {
    "0001": ("", "(b12)"),
    "DSID": (
        "RCNM!RCID!EXPP!INTU!DSNM!EDTN!UPDN!UADT!ISDT!STED!PRSP!PSDN!PRED!PROF!AGEN!COMT",
        "(b11,b14,2b11,3A,2A(8),R(4),b11,2A,b11,b12,A)",
    ),
    "DSPM": (
        "RCNM!RCID!HDAT!VDAT!SDAT!CSCL!DUNI!HUNI!PUNI!COUN!COMF!SOMF!COMT",
        "(b11,b14,3b11,b14,4b11,2b14,A)",
    ),
    "VRID": ("RCNM!RCID!RVER!RUIN", "(b11,b14,b12,b11)"),
    "SG3D": ("*YCOO!XCOO!VE3D", "(3b24)"),
    "FRID": ("RCNM!RCID!PRIM!GRUP!OBJL!RVER!RUIN", "(b11,b14,2b11,2b12,b11)"),
    "ATTF": ("*ATTL!ATVL", "(b12,A)"),
    "FSPT": ("*NAME!ORNT!USAG!MASK", "(B(40),3b11)"),
}
SOUNDING, WRECK = 129, 159
INSERT, DELETE = 1, 2


def record(fields, leader="D     "):
    directory, body = b"", b""
    for tag, data in fields.items():
        directory += f"{tag}{len(data) + 1:04}{len(body):04}".encode()
        body += data + b"\x1e"
    start = 24 + len(directory) + 1
    kind = "3LE1 09" if leader == "L" else f" {leader}"
    return f"{start + len(body):05}{kind}{start:05} ! 4404".encode() + directory + b"\x1e" + body


def write(path, *records, update=0, edition=1):
    descriptions = {"0000": b"0000;&   \x1f"}
    for tag, (names, formats) in FIELDS.items():
        controls = "0500" if not names else "2600" if names[0] == "*" else "1600"
        descriptions[tag] = f"{controls};&   {tag}\x1f{names}\x1f{formats}".encode()
    identity = struct.pack("<BI2B", 10, 1, 1, 4) + f"A.000\x1f{edition}\x1f{update}\x1f".encode()
    identity += b"20200101" * 2 + b"03.1\x01\x1f2.0\x1f\x01\x01\x00\x1f"
    records = [{"DSID": identity}, *records]
    numbered = (record({"0001": struct.pack("<H", number)} | each) for number, each in enumerate(records, 1))
    path.write_bytes(record(descriptions, "L") + b"".join(numbered))
    return path


def parameters(unit=1, datum=2, sounding_datum=12):
    values = 20, 1, datum, 3, sounding_datum, 10000, unit, 1, 1, 1, 10**7, 10
    return {"DSPM": struct.pack("<BI3BI4B2I", *values) + b"\x1f"}


def feature(number, depths, kind=SOUNDING, quality=None):
    """The records of its place and of itself."""
    places = b"".join(struct.pack("<3i", 54 * 10**7, n * 10**5, round(10 * z)) for n, z in enumerate(depths))
    own = {"FRID": struct.pack("<BI2B2HB", 100, number, 1, 2, kind, 1, INSERT)}
    if quality:
        own["ATTF"] = struct.pack("<H", 125) + f"{quality}\x1f".encode()
    own["FSPT"] = struct.pack("<BI3B", 110, number, 255, 255, 255)
    return {"VRID": struct.pack("<BIHB", 110, number, 1, INSERT), "SG3D": places}, own


def deletion(number):
    return {"FRID": struct.pack("<BI2B2HB", 100, number, 1, 2, SOUNDING, 2, DELETE)}


def read(path):
    source = open_points(path, ReadOptions())
    (table,) = source.pieces[0].read()
    return source.files[0][1], table


def test_soundings_are_depths_and_all_else_is_counted(tmp_path):
    features = [feature(1, [-1.5, -0.5, 12.3]), feature(2, [90, 91], quality="1,5"), feature(3, [4], WRECK)]
    source, table = read(
        write(tmp_path / "A.000", parameters(), *(each for pair in features for each in pair))
    )
    assert table.values.tolist() == [-1.5, -0.5, 12.3] and table.points[2].tolist() == [0.02, 54]
    assert source.z_axis == ZAxis("m", "down", "Mean Lower Low Water") and source.crs.to_epsg() == 4326
    assert table.skipped == {"sounding that did not find the bed": 2, "wreck, rock or obstruction": 1}


@pytest.mark.parametrize("included", [0, 3])
def test_updates_are_applied_also_to_a_reissue_and_in_a_zip(tmp_path, included):
    path = write(tmp_path / "A.000", parameters(), *feature(1, [5]), *feature(2, [6]), update=included)
    write(tmp_path / f"A.{included + 1:03}", deletion(1), update=included + 1)
    write(tmp_path / f"A.{included + 2:03}", *feature(3, [7]), update=included + 2)
    with zipfile.ZipFile(tmp_path / "charts.zip", "w") as archive:
        for part in tmp_path.glob("A.*"):
            archive.write(part, f"ENC_ROOT/A/{part.name}")
    for source in (path, tmp_path / "charts.zip"):
        assert read(source)[1].values.tolist() == [6, 7]


def test_updates_with_a_gap_or_of_another_edition_are_refused(tmp_path):
    path = write(tmp_path / "A.000", parameters(), *feature(1, [5]))
    write(tmp_path / "A.002", *feature(2, [7]), update=2)
    with pytest.raises(InputError, match="not update 1"):
        read(path)
    write(tmp_path / "A.001", *feature(3, [7]), update=1, edition=9)
    with pytest.raises(InputError, match="as one edition"):
        read(path)


def test_a_chart_declares_its_unit_and_must_say_where_it_is(tmp_path):
    assert read(write(tmp_path / "A.000", parameters(unit=3), *feature(1, [5])))[0].z_axis.unit == "ft"
    with pytest.raises(InputError, match="not in degrees of WGS 84"):
        read(write(tmp_path / "A.000", parameters(datum=3), *feature(1, [5])))


def test_a_chart_without_soundings_or_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    path = write(tmp_path / "A.000", parameters(), *feature(1, [5], WRECK))
    with pytest.raises(InputError, match=r"holds no points.*wreck"):
        read(path)
    monkeypatch.setattr(s57, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="limit for its format is 100"):
        read(path)


def test_updates_are_found_in_the_folders_of_their_numbers(tmp_path):
    for number in range(3):
        (tmp_path / str(number)).mkdir()
    path = write(tmp_path / "0/A.000", parameters(), *feature(1, [5]), *feature(2, [6]))
    write(tmp_path / "1/A.001", deletion(1), update=1)
    write(tmp_path / "2/A.002", *feature(3, [7]), update=2)
    with zipfile.ZipFile(tmp_path / "charts.zip", "w") as archive:
        for part in tmp_path.glob("*/A.*"):
            archive.write(part, f"ENC_ROOT/A/{part.parent.name}/{part.name}")
    for source in (path, tmp_path / "charts.zip", tmp_path / "*/A.*"):
        assert read(source)[1].values.tolist() == [6, 7]


def test_depths_in_a_great_lake_are_not_depths_below_sea_level(tmp_path):
    path = write(tmp_path / "A.000", parameters(sounding_datum=25), *feature(1, [5, 6, 7]))
    with pytest.raises(InputError, match=r"Great Lake's low water datum.*Great Lakes Datum 1985.*an offset"):
        distpu.info(path, to_crs="EPSG:4326+5609")
