"""LandXML, GPX and KML, each written here by its specification."""

import codecs
import gzip
import pickle
import tracemalloc
import zipfile
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest

import distpu
from distpu._geo.units import ZAxis
from distpu._io.points.formats import gpx as gpx_reader
from distpu._io.points.formats import kml as kml_reader
from distpu._io.points.formats import kml_placemarks, landxml_contents, landxml_tin
from distpu._io.points.opening import open_points
from distpu._io.points.parsing import xml_stream
from distpu._io.points.source import PointSource
from distpu._options import ReadOptions


class Read(NamedTuple):
    rows: list
    lines: list  # the heights of each line's vertices
    faces: np.ndarray
    used: Counter
    skipped: Counter
    warned: set
    source: PointSource

    @property
    def z(self):
        return [row[2] for row in self.rows]


def read(path, **options):
    source = open_points(path, ReadOptions(**options)).parts[0][1]
    tables = [table for piece in source.pieces for table in pickle.loads(pickle.dumps(piece)).read()]
    lines = []
    for table in (table for table in tables if table.vertex is not None):
        starts = np.flatnonzero(np.diff(table.vertex.astype(int)) != 1) + 1
        lines += [part.tolist() for part in np.split(table.values, starts) if len(part) > 1]
    return Read(
        [row for table in tables for row in np.column_stack([table.points, table.values]).tolist()],
        lines,
        np.vstack([np.empty((0, 3, 3)), *(table.faces for table in tables if table.faces is not None)]),
        sum((Counter(table.used) for table in tables), Counter()),
        sum((Counter(table.skipped) for table in tables), Counter()),
        set().union(*(table.warn_of for table in tables)),
        source,
    )


def refusal(path, **options):
    with pytest.raises(distpu.InputError) as caught:
        read(path, **options)
    return str(caught.value)


@pytest.fixture
def landxml(tmp_path):
    def write(body, units='<Metric linearUnit="meter"/>'):
        path = tmp_path / "a.xml"
        start = '<LandXML xmlns="http://www.landxml.org/schema/LandXML-1.2">'
        path.write_text(f"{start}<Units>{units}</Units>\n{body}</LandXML>")
        return path

    return write


@pytest.fixture
def gpx(tmp_path):
    def write(body):
        path = tmp_path / "a.gpx"
        path.write_text(f'<gpx version="1.1" xmlns:h="http://humminbird.com">{body}</gpx>')
        return path

    return write


@pytest.fixture
def kml(tmp_path):
    def write(*parts):
        path = tmp_path / "a.kml"
        path.write_text(f"<kml><Document>{''.join(parts)}</Document></kml>", encoding="utf-8")
        return path

    return write


def surface(definition="", source_data="", name="ground"):
    body = f"<SourceData>{source_data}</SourceData><Definition>{definition}</Definition>"
    return f'<Surfaces><Surface name="{name}">{body}</Surface></Surfaces>'


def lattice(side=5, is_hidden=lambda column, row: False):
    """A TIN with a point every 10 m, on the plane z = 100 + x / 100. Its ids neither start at 1 nor rise."""

    def id_of(column, row):
        return 3 * (side * side - row * side - column)

    points = "".join(
        f'<P id="{id_of(column, row)}">{10 * row} {10 * column} {100 + column / 10}</P>'
        for row in range(side)
        for column in range(side)
    )
    faces = ""
    for row, column in np.ndindex(side - 1, side - 1):
        start = '<F i="1">' if is_hidden(column, row) else "<F>"
        for third in (id_of(column + 1, row), id_of(column, row + 1)):
            faces += f"{start}{id_of(column, row)} {id_of(column + 1, row + 1)} {third}</F>"
    return f"<Pnts>{points}</Pnts><Faces>{faces}</Faces>"


def boundary(kind, low, high):
    ring = f"{low} {low} 0 {low} {high} 0 {high} {high} 0 {high} {low} 0"
    return f'<Boundaries><Boundary bndType="{kind}"><PntList3D>{ring}</PntList3D></Boundary></Boundaries>'


def breakline(kind, points="5 0 0 5 40 0"):
    return f'<Breaklines><Breakline brkType="{kind}"><PntList3D>{points}</PntList3D></Breakline></Breaklines>'


DATA_POINTS = "<DataPoints><PntList3D>0 0 100 0 40 101 40 0 100</PntList3D></DataPoints>"


def test_a_tin_gives_its_faces_and_each_corner_once(landxml, monkeypatch):
    monkeypatch.setattr(landxml_tin, "_FACES_PER_BATCH", 7)
    got = read(landxml(surface(lattice())))
    assert got.faces.shape == (32, 3, 3) and got.used == {"faces": 32} and not got.skipped
    assert got.faces[0].tolist() == [[0, 0, 100], [10, 10, 100.1], [10, 0, 100.1]]
    assert sorted(got.rows) == np.unique(got.faces.reshape(-1, 3), axis=0).tolist()


def test_hidden_faces_and_the_points_that_only_they_have_are_left_out(landxml):
    tin = lattice(is_hidden=lambda column, row: column in (1, 2) and row in (1, 2))
    got = read(landxml(surface(tin, boundary("void", 10, 30))))
    assert len(got.faces) == 24 and len(got.rows) == 24 and [20, 20, 100.2] not in got.rows
    assert got.skipped["hidden face"] == 8 and got.skipped["point of no visible face"] == 1
    assert min(got.z) == 100


def test_a_void_is_empty_though_its_faces_are_not_marked_and_an_island_in_it_is_not(landxml):
    got = read(landxml(surface(lattice(6), boundary("island", 20, 30) + boundary("void", 10, 40))))
    assert got.skipped["face in a void"] == 16 and len(got.faces) == 34
    assert (np.abs(got.faces[..., :2].mean(axis=1) - 25).max(axis=1) < 5).sum() == 2


def test_a_surface_with_faces_needs_none_of_its_source_data(landxml):
    got = read(landxml(surface(lattice(), breakline("proximity") + breakline("standard", "5 0 9 5 40 9"))))
    assert min(got.z) == 100 and not got.source.breaklines and not got.lines
    assert got.skipped == {"source data that the faces already hold": 2}


@pytest.mark.parametrize("corners", ["1 2 4 3", "1 2 3 4"])
def test_a_cell_of_a_grid_is_two_faces_that_cover_it(landxml, corners):
    points = "".join(f'<P id="{n + 1}">{n // 2} {n % 2} 5</P>' for n in range(4))
    got = read(landxml(surface(f"<Pnts>{points}</Pnts><Faces><F>{corners}</F></Faces>")))
    assert len(got.faces) == 2 and got.faces[..., :2].mean(axis=(0, 1)).tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("right", "wrong", "said"),
    [
        ("<F>75 ", "<F>76 ", "corner 76"),
        ('id="72"', 'id="75"', "two points"),
        ("<F>75 ", "<F>x ", "line 2: <F>"),
        ("0 0 100.0<", "0 0 100,0<", "line 2: <P>"),
        ("</Faces>", "", "not well-formed"),
    ],
)
def test_a_damaged_tin_is_refused(landxml, right, wrong, said):
    assert said in refusal(landxml(surface(lattice().replace(right, wrong, 1))))


def test_boundaries_and_draped_breaklines_have_no_heights(landxml):
    lines = breakline("proximity") + breakline("nondestructive") + breakline("standard", "9 0 102 9 40 103")
    got = read(landxml(surface(source_data=DATA_POINTS + boundary("outer", 0, 40) + lines)))
    assert got.z == [100, 101, 100, 102, 103] and got.lines == [[102, 103]]
    assert [line.tolist() for line in got.source.breaklines] == [[[0, 9, 102], [40, 9, 103]]]
    assert sum(got.skipped.values()) == 3 and "boundary" in got.warned.pop()


def test_a_breakline_at_zero_does_not_bind_the_surface(landxml):
    got = read(landxml(surface(source_data=DATA_POINTS + breakline("standard"))))
    assert not got.source.breaklines and got.source.pieces[0].zero_is_default


def test_contours_and_chains_are_lines_beside_the_data_points(landxml):
    contours = "".join(f'<Contour elev="{z}"><PntList2D>0 {z} 9 {z}</PntList2D></Contour>' for z in (7, 8))
    data = f"<Contours>{contours}</Contours>{DATA_POINTS}<Chain>b a</Chain>"
    data += '<PointFiles><PointFile fileName="more.txt"/></PointFiles>'
    named = '<CgPoints><CgPoint name="a">1 2 3</CgPoint><CgPoint name="b">4 5 6</CgPoint></CgPoints>'
    got = read(landxml(surface(source_data=data) + named))
    assert got.lines == [[7, 7], [8, 8], [6, 3]] and got.rows[1] == [7, 9, 7]
    assert got.used == {"contours": 2, "data points": 3, "chains": 1}
    assert got.warned == {"file of points that the surface refers to"}


CG_POINTS = (
    '<CgPoints name="wall"><CgPoint pntRef="2"/></CgPoints>'
    '<CgPoints><CgPoint name="1">20 10 5</CgPoint><CgPoint name="2">21 11 6</CgPoint>'
    '<CgPoint name="3">22 12</CgPoint><CgPoint name="4" DTMAttribute="donotinclude">23 13 99</CgPoint>'
    "</CgPoints>"
)


def test_cg_points_are_read_where_there_is_no_surface(landxml):
    path = landxml(CG_POINTS + "<Alignments><Alignment/></Alignments>")
    got = read(path)
    assert got.rows == [[10, 20, 5], [11, 21, 6]] and list(got.skipped.values()) == [1, 1, 1, 1]
    assert read(path, layer="wall").rows == [[11, 21, 6]]


def test_layer_chooses_among_surfaces_and_points(landxml):
    path = landxml(CG_POINTS + surface(lattice(2)) + surface(lattice(3)))
    assert "1 'ground', 2 'ground (2)', 3 'CgPoints'" in refusal(path)
    assert [len(read(path, layer=layer).faces) for layer in ("ground", 2, "cgpoints")] == [2, 8, 0]
    assert read(path, layer=2).skipped == {"surface that is not chosen": 1, "CgPoint beside the surface": 5}
    assert "only Alignments" in refusal(landxml("<Alignments><Alignment/></Alignments>"))


@pytest.mark.parametrize(
    ("units", "plan", "height"),
    [
        ('linearUnit="USSurveyFoot" elevationUnit="feet"', "US_survey_foot", "US_survey_foot"),
        ('linearUnit="foot" elevationUnit="meter"', "ft", "m"),
        ('linearUnit="inch"', "0.0254 m", "0.0254 m"),
    ],
)
def test_landxml_declares_its_units(landxml, units, plan, height):
    source = read(landxml(CG_POINTS, f"<Imperial {units}/>")).source
    assert (source.xy_unit, source.z_axis.unit) == (plan, height)


def test_a_tin_is_streamed(landxml, monkeypatch):
    monkeypatch.setattr(landxml_tin, "_FACES_PER_BATCH", 500)
    monkeypatch.setattr(xml_stream, "_CHUNK_BYTES", 4096)
    read(landxml(surface(lattice())))  # so that no import is measured
    path = landxml(surface(lattice(100)))
    tracemalloc.start()
    try:
        points = sum(len(table) for table in open_points(path).pieces[0].read())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert points == 10_000 and peak < 250 * points  # a tree of the file takes over 1,000 bytes a point


def test_a_long_list_of_numbers_is_cut_only_between_them(monkeypatch):
    monkeypatch.setattr(xml_stream, "_CHARACTERS_AT_ONCE", 5)
    assert xml_stream.numbers_in("1.25 1000000.5\n 3\t4 55555").tolist() == [1.25, 1000000.5, 3, 4, 55555]


def point(tag="trkpt", ele=None, more="", lon=11):
    return f'<{tag} lat="47" lon="{lon}">{"" if ele is None else f"<ele>{ele}</ele>"}{more}</{tag}>'


def track(*points):
    return f"<trk><name>a</name><trkseg>{''.join(points)}</trkseg></trk>"


def extension(value, name="gpxx:Depth"):
    return f"<extensions><gpxx:Extension><{name}>{value}</{name}></gpxx:Extension></extensions>"


@pytest.mark.parametrize(
    ("name", "in_a_metre"),
    [("gpxx:Depth", 1), ("ns3:depth", 1), ("depth", 1), ("raymarine:WaterDepth", 1), ("h:depth", 100)],
)
def test_a_depth_comes_before_the_height_of_the_antenna(gpx, name, in_a_metre):
    soundings = (point(ele=31, more=extension(depth * in_a_metre, name)) for depth in (2, 0, 1e25, 10))
    path = gpx(track(point(ele=30), *soundings))
    got = read(path)
    assert got.z == [2, 10] and got.source.z_axis == ZAxis("m", "down") and got.source.crs.to_epsg() == 4326
    assert got.skipped == {"point without a depth": 2, "depth of 0, which is no reading": 1}
    heights = read(path, z="ele")
    assert heights.z == [30, 31, 31, 31, 31] and heights.source.z_axis == ZAxis("m", "up")


def test_depths_that_start_late_are_found_and_few_of_them_are_warned_of(gpx, monkeypatch):
    monkeypatch.setattr(gpx_reader, "_POINTS_PER_BATCH", 2)
    got = read(gpx(track(*[point(ele=30)] * 9, *[point(more=extension(4))] * 3)))
    assert got.z == [4, 4, 4] and "3 of 12 points have a depth" in got.source.warnings[0]


def test_a_depth_that_is_always_zero_is_none(gpx):
    assert read(gpx(track(point(ele=30, more=extension(0))))).z == [30]


def test_waypoints_routes_and_tracks_are_all_read_as_points(gpx):
    path = gpx(point("wpt", 1) + point("wpt") + f"<rte>{point('rtept', 2)}</rte>" + track(point(ele=3)) * 2)
    got = read(path)
    assert got.z == [1, 2, 3, 3] and not got.lines and got.skipped == {"point without an elevation": 1}
    assert got.used == {"waypoints": 1, "route points": 1, "track points": 2}
    layers = ("waypoints", "route_points", "track_points", "tracks")
    assert [read(path, layer=layer).z for layer in layers] == [[1], [2], [3, 3], [3, 3]]
    (table,) = open_points(path, ReadOptions(layer="track_points", line="track_fid")).pieces[0].read()
    assert table.row.tolist() == [4, 5] and len(set(table.line)) == 2


def test_waypoints_that_were_typed_in_make_no_pits(gpx):
    walk = track(*(point(ele=550 + step / 2, lon=11 + step / 1e4) for step in range(20)))
    told = distpu.info(gpx(point("wpt", "-0.114380") + point("wpt", 0) + walk))
    assert told["points"] == 20 and list(told["z_range"]) == [550, 559.5]


def test_a_fix_that_measures_no_height_gives_none(gpx):
    fixes = [point(ele=z, more=f"<fix>{fix}</fix>") for z, fix in enumerate(("none", "2d", "3d", "dgps"))]
    got = read(gpx(track(*fixes, point(ele="1,5"))))
    assert got.z == [2, 3] and len(got.skipped) == 3 and len(got.warned) == 1


def test_a_gpx_without_heights_says_so_and_still_gives_places(gpx):
    path = gpx(point("wpt", 0, "<name>007</name><extensions><ogr:level>12</ogr:level></extensions>"))
    assert "has no heights" in refusal(path) and "ogr_level" in refusal(path)
    assert read(path, z="ogr_level").z == [12]
    source = open_points(path, ReadOptions(heights="optional"))
    (columns,) = source.pieces[0].all_columns()
    assert "z" not in source.columns and columns.values[columns.names.index("name")] == ["007"]


def placemark(z, mode=None, more="", tag="LineString"):
    altitude = "" if z is None else f",{z}"
    vertices = f"10,54{altitude}" + ("" if tag == "Point" else f" 11,55{altitude}")
    mode = f"<altitudeMode>{mode}</altitudeMode>" if mode else ""
    geometry = f"<{tag}><tessellate>1</tessellate>{mode}<coordinates>{vertices}</coordinates></{tag}>"
    return f"<Placemark>{more}{geometry}</Placemark>"


def folder(name, *parts):
    return f"<Folder><name>{name}</name>{''.join(parts)}</Folder>"


def data(name, value):
    return f'<ExtendedData><Data name="{name}"><value>{value}</value></Data></ExtendedData>'


def test_every_folder_is_read_unless_one_is_chosen(kml, monkeypatch):
    monkeypatch.setattr(kml_reader, "_SHAPES_PER_BATCH", 3)
    levels = [folder(f"{z} m", placemark(z, "absolute")) for z in range(100, 150, 5)]
    path = kml(folder("low", *levels[:2]), *levels[2:])
    got = read(path)
    assert got.lines == [[z, z] for z in range(100, 150, 5)] and got.used["lines in folder '105 m'"] == 1
    assert got.source.crs.to_epsg() == 4326 and got.source.z_axis == ZAxis("m", "up", "EGM96 geoid")
    assert read(path, layer="145 m").skipped == {"placemark in another folder": 9}
    assert read(path, layer="low").lines == [[100, 100], [105, 105]]


@pytest.mark.parametrize(
    ("z", "mode"),
    [(0, None), (None, None), (0, "absolute"), (30, "relativeToGround"), (30, "relativeToSeaFloor")],
)
def test_a_kml_without_heights_says_so(kml, z, mode):
    path = kml(placemark(z, mode, "<name>12</name>" + data("id", 3)))
    assert "has no heights" in refusal(path)
    assert len(read(path, heights="optional").rows) == 2


def test_what_lies_on_the_ground_or_above_it_is_not_the_ground(kml):
    others = placemark(0) + placemark(30, "relativeToGround") + placemark(None, tag="Point")
    path = kml(placemark(100, "absolute"), placemark(0, "absolute"), others)
    got = read(path)
    assert got.lines == [[100, 100], [0, 0]] and len(got.skipped) == 3 and len(got.warned) == 2
    assert read(path, z="geometry z").lines == [[100, 100], [0, 0], [0, 0], [30, 30]]


def test_a_shore_among_clamped_contours_is_kept_and_a_pin_is_not(kml):
    got = read(kml(placemark(0), placemark(5), placemark(10, "clampToGround"), placemark(0, tag="Point")))
    assert got.z == [0, 0, 5, 5, 10, 10] and got.source.pieces[0].zero_is_default


@pytest.mark.parametrize(
    "field",
    [
        data("ELEV", "{}"),
        '<ExtendedData><SchemaData><SimpleData name="elevation">{}</SimpleData></SchemaData></ExtendedData>',
        "<description><![CDATA[<table><tr><td>FID</td><td>1</td></tr>\n"
        '<tr bgcolor="#eee">\n<td>Contour</td>\n<td>{}</td>\n</tr></table>]]></description>',
    ],
)
def test_a_field_gives_the_level_of_clamped_contours(kml, field):
    got = read(kml(placemark(77, tag="Point"), *(placemark(0, more=field.format(z)) for z in (0, 5, 10))))
    assert got.lines == [[0, 0], [5, 5], [10, 10]] and sum(got.skipped.values()) == 1
    assert got.source.z_axis.name is None


def test_z_takes_any_field_over_the_altitudes(kml):
    path = kml(placemark(31, more=data("depth_ft", 4)))
    assert "'depth_ft'" in read(path).source.warnings[0]
    got = read(path, z="depth_ft")
    assert got.z == [4, 4] and got.source.z_axis == ZAxis("ft", "down")
    assert "not a number" in refusal(kml(placemark(0, more=data("top", "high"))), z="top")


def test_a_level_is_taken_from_a_name_only_when_asked(kml):
    names = ("120 ft", "Contour 125", "-5.5", "130'", "Path 3", "Contour-10", "10 to 20 ft")
    path = kml(*(placemark(0, more=f"<name>{name}</name>") for name in names))
    assert "Name (such as '120 ft')" in refusal(path)
    got = read(path, z="name")
    assert got.z[::2] == [120, 125, -5.5, 130] and got.source.z_axis.unit == "ft"
    assert sum(got.skipped.values()) == 3
    assert read(kml(folder("145 m", placemark(0))), z="folder").z == [145, 145]
    assert "ft and m" in refusal(kml(folder("5 m", placemark(0)), folder("9 ft", placemark(0))), z="folder")


def polygon(*rings):
    outer, *inner = (f"<LinearRing><coordinates>{ring}</coordinates></LinearRing>" for ring in rings)
    holes = "".join(f"<innerBoundaryIs>{ring}</innerBoundaryIs>" for ring in inner)
    mode = "<altitudeMode>absolute</altitudeMode>"
    return f"<Polygon>{mode}<outerBoundaryIs>{outer}</outerBoundaryIs>{holes}</Polygon>"


def test_every_geometry_and_feature_is_accounted_for(kml):
    rings = polygon("0,0,1 9,0,1 9,9,1 0,9,1", "1, 1, 2\n 2 ,1,2 2,2,2 1,1,2")
    offset = "<gx:altitudeOffset>1</gx:altitudeOffset>"
    line = f"<LineString>{offset}<coordinates>0,0,2 1,1,3</coordinates></LineString>"
    depths = '<gx:SimpleArrayData name="sonar"><gx:value>8</gx:value><gx:value/></gx:SimpleArrayData>'
    readings = f"<gx:coord>1 2 5</gx:coord><gx:coord>1 3 6</gx:coord><ExtendedData>{depths}</ExtendedData>"
    path = kml(
        f"<Placemark><MultiGeometry>{rings}<MultiGeometry>{line}</MultiGeometry></MultiGeometry></Placemark>",
        f"<Placemark><gx:MultiTrack><gx:Track>{readings}</gx:Track></gx:MultiTrack></Placemark>",
        "<Placemark><Model/></Placemark><NetworkLink><Link><href>more.kml</href></Link></NetworkLink>",
        "<PhotoOverlay><Point><coordinates>1,1,99</coordinates></Point></PhotoOverlay>",
    )
    got = read(path)
    assert got.lines == [[1] * 5, [2] * 4, [3, 4]] and got.z[-2:] == [5, 6]
    assert got.used == {"lines": 3, "points": 2} and len(got.skipped) == 3
    assert got.warned == {kml_placemarks.LINK}
    assert read(path, z="sonar").rows == [[1, 2, 8]]


def test_triangles_are_a_tin(kml):
    rings = ("0,0,1 1,0,2 1,1,3 0,0,1", "0,0,1 1,1,3 0,1,4 0,0,1", "0,0,1 1,0,2 1,0,0 0,0,1")
    got = read(kml(*(f"<Placemark>{polygon(ring)}</Placemark>" for ring in rings)))
    assert got.faces[..., 2].tolist() == [[1, 2, 3], [1, 3, 4]] and sorted(got.z) == [1, 2, 3, 4]
    assert not got.lines and sum(got.skipped.values()) == 1


def test_coordinates_with_decimal_commas_are_refused(kml):
    assert "<coordinates> holds" in refusal(kml(placemark("5,5")))


def test_a_kmz_is_read_beside_its_pictures(kml, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.kmz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(kml(placemark(5)), "doc.kml")
        archive.writestr("files/pin.png", b"")
    assert read(tmp_path / "a.kmz").z == read(tmp_path / "a.kmz", layer="doc.kml").z == [5, 5]


def test_links_within_a_kmz_are_followed_once(kml, tmp_path):
    def link(address):
        return f"<NetworkLink><Link><href>{address}</href></Link></NetworkLink>"

    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.write(kml(link("layers/a%20b.kml") + link("layers/c.kml") + link("gone.kml")), "doc.kml")
        archive.write(kml(placemark(5) + link("c.kml") + link("../doc.kml")), "layers/a b.kml")
        archive.write(kml(placemark(6)), "layers/c.kml")
        archive.write(kml(placemark(7)), "layers/left over.kml")
    assert read(tmp_path / "a.kmz").z == [5, 5, 6, 6]
    assert read(tmp_path / "a.kmz", layer="c").z == read(tmp_path / "a.kmz", layer="layers/c.kml").z == [6, 6]
    (table,) = open_points(tmp_path / "a.kmz", ReadOptions()).pieces[0].read()
    assert sorted(table.warn_of) == [
        "KML file in the archive that doc.kml does not link to",
        "link to another file, which is not followed",
    ]


@pytest.mark.parametrize(
    ("declared", "encoding", "mark", "name"),
    [
        ("UTF-8", "utf-8", codecs.BOM_UTF8, "Sjö"),
        ("UTF-8", "utf-8", b"\n", "Sjö"),
        ("UTF-16", "utf-16-le", codecs.BOM_UTF16_LE, "Łódź"),
        ("UTF-16", "utf-16-be", b"", "Łódź"),
        ("UTF-16", "utf-8", b"", "Łódź"),
        ("UTF-32", "utf-32-le", codecs.BOM_UTF32_LE, "Łódź"),
        ("ISO-8859-1", "latin-1", b"", "Sjö"),
        ("Shift_JIS", "shift_jis", b"", "等高線"),
        ("IBM500", "cp500", b"", "Sjö"),
    ],
)
def test_any_encoding(tmp_path, monkeypatch, declared, encoding, mark, name):
    monkeypatch.setattr(xml_stream, "_CHUNK_BYTES", 201)  # which cuts characters in two
    body = folder(name * 80, placemark(5)) + folder("other", placemark(6))
    path = tmp_path / "a.kml"
    path.write_bytes(mark + f'<?xml version="1.0" encoding="{declared}"?><kml>{body}</kml>'.encode(encoding))
    assert read(path, layer=name * 80).z == [5, 5]


def test_landxml_and_gpx_in_utf_16(landxml, gpx):
    for path, heights in ((landxml(CG_POINTS), [5, 6]), (gpx(point("wpt", 7)), [7])):
        path.write_text(path.read_text(), encoding="utf-16")
        assert read(path).z == heights


def test_what_is_not_the_format_is_refused(tmp_path):
    path = tmp_path / "a.gpx"
    (tmp_path / "more.txt").write_text(point("wpt", 7))
    for text, said in {
        "<html><body/></html>": "starts with <html>",
        "<gpx>" + point("wpt", 7): "truncated",
        '<?xml version="1.0" encoding="runes"?><gpx/>': "'runes'",
        '<!DOCTYPE gpx [<!ENTITY more SYSTEM "more.txt">]><gpx>&more;</gpx>': "not opened",
    }.items():
        path.write_text(text)
        assert said in refusal(path)


def test_each_format_has_a_limit(landxml, gpx, kml, monkeypatch):
    paths = {
        landxml_contents: landxml(CG_POINTS),
        gpx_reader: gpx(point("wpt", 7) * 9),
        kml_placemarks: kml(placemark(5) * 9),
    }
    for module, path in paths.items():
        monkeypatch.setattr(module, "MAX_BYTES", 300)
        assert "the limit for its format is 300" in refusal(path)
        path.write_bytes(gzip.compress(path.read_bytes() + b" " * 1000))
        assert "unpacked" in refusal(path)
