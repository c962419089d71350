"""Vector layers and shapes: their lines and faces, the choice among layers, and the account of the rest."""

import sqlite3
import struct
import zipfile
from collections import Counter
from contextlib import closing

import numpy as np
import pytest

from distpu import InputError, InputWarning
from distpu._geo.conversion import Frame
from distpu._io import shapes
from distpu._io.points.formats import frames, vector
from distpu._io.points.opening import open_points
from distpu._options import ReadOptions

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")
pyogrio = pytest.importorskip("pyogrio")

CONTOURS = [shapely.LineString([(0, 10 * n, 100 + n), (50, 10 * n, 100 + n)]) for n in range(4)]
SPOTS = shapely.points([(5, 5, 100.5), (9, 35, 104)])
TRIANGLES = [[(0, 0, 1), (10, 0, 2), (0, 10, 3)], [(10, 0, 2), (10, 10, 4), (0, 10, 3)]]


def tables_of(source, **options):
    return [table for piece in open_points(source, ReadOptions(**options)).pieces for table in piece.read()]


def account(tables, part):
    return dict(sum((Counter(getattr(table, part)) for table in tables), Counter()))


def lines_in(table):
    """The number of vertices in each."""
    numbers = table.vertex[table.vertex > 0].astype(int)
    return [len(line) for line in np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)]


def save(path, geometries, layer=None, crs=32633, **fields):
    geopandas.GeoDataFrame(fields, geometry=list(geometries), crs=crs).to_file(path, layer=layer)
    return path


def wkb(kind, parts):
    """With z. The parts are vertices, or the bytes of rings or geometries."""
    body = b"".join(part if isinstance(part, bytes) else struct.pack("<3d", *part) for part in parts)
    return struct.pack("<BII", 1, 1000 + kind, len(parts)) + body


def ring(corners):
    return wkb(2, [*corners, corners[0]])[5:]


def save_wkb(path, blob, kind):
    """As a GeoPackage whose layer declares a kind of geometry that pyogrio cannot write."""
    pyogrio.raw.write(
        path,
        np.array([shapely.Point(0, 0).wkb], object),
        [],
        [],
        geometry_type="Unknown",
        crs="EPSG:32633",
        layer_options={"SPATIAL_INDEX": "NO"},
    )
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE gpkg_geometry_columns SET geometry_type_name = ?, z = 1", [kind])
        header = struct.pack("<2sBBi", b"GP", 0, 1, 32633)  # little-endian, and with no envelope
        database.execute(f"UPDATE {path.stem} SET geom = ?", [header + blob])
    return path


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "parquet", None])
def test_each_part_and_ring_is_a_line_also_with_heights_from_a_field(tmp_path, suffix):
    holed = shapely.box(0, 0, 9, 9).difference(shapely.Polygon([(1, 1), (3, 1), (1, 3)]))
    source = geopandas.GeoDataFrame(
        {"elev": [7.0]}, geometry=[shapely.MultiPolygon([holed, shapely.box(20, 0, 25, 5)])], crs=32633
    )
    if suffix:
        path = tmp_path / f"a.{suffix}"
        (source.to_parquet if suffix == "parquet" else source.to_file)(path)
        source = path
    (table,) = tables_of(source)
    assert lines_in(table) == [5, 4, 5] and set(table.values) == {7} and table.faces is None


def test_a_frame_is_not_cut_within_a_line(monkeypatch):
    monkeypatch.setattr(frames, "POINTS_PER_PIECE", 3)
    tables = tables_of(geopandas.GeoDataFrame(geometry=CONTOURS))
    assert len(tables) > 1 and [size for table in tables for size in lines_in(table)] == [2] * 4
    assert account(tables, "used") == {"lines": 4}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # GDAL's, about the patched GeoPackage
def test_arcs_are_stroked(tmp_path):
    arc = wkb(8, [(10, 0, 5), (0, 10, 5), (0, -10, 5)])
    path = save_wkb(tmp_path / "a.gpkg", wkb(9, [arc, wkb(2, [(0, -10, 5), (30, -10, 5)])]), "COMPOUNDCURVE")
    (table,) = tables_of(path)
    assert len(lines_in(table)) == 1 and set(table.values) == {5} and table.points[-1].tolist() == [30, -10]
    np.testing.assert_allclose(np.hypot(table.x, table.y)[:-1], 10)
    assert table.x.min() == pytest.approx(-10, abs=0.01)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_tin_is_its_faces(tmp_path):
    tin = wkb(16, [wkb(17, [ring(corners)]) for corners in TRIANGLES])
    (table,) = tables_of(save_wkb(tmp_path / "a.gpkg", tin, "TIN"))
    assert np.array_equal(table.faces, TRIANGLES) and sorted(table.values) == [1, 2, 3, 4]
    assert not table.vertex.any() and table.used == {"faces in layer 'a'": 2}


def test_a_layer_of_3d_triangles_is_a_tin_but_a_triangular_contour_is_a_line(tmp_path):
    triangles = list(shapely.polygons(TRIANGLES))
    assert np.array_equal(tables_of(save(tmp_path / "a.gpkg", triangles))[0].faces, TRIANGLES)
    (table,) = tables_of(
        save(tmp_path / "b.shp", [triangles[0], shapely.force_3d(shapely.box(0, 0, 5, 5), 2)])
    )
    assert table.faces is None and lines_in(table) == [4, 5]


@pytest.mark.skipif(not hasattr(shapely, "constrained_delaunay_triangles"), reason="needs shapely 2.1")
def test_a_multipatch_gives_its_strips_and_rings_but_not_its_walls(tmp_path):
    strip = [(0, 0, 1), (10, 0, 2), (0, 10, 3), (10, 10, 4)]
    square = [(10, 0, 2), (10, 10, 4), (20, 10, 4), (20, 0, 2), (10, 0, 2)]
    wall = [(0, 0, 1), (10, 0, 2), (0, 0, -50)]
    xyz = np.array(strip + square + wall, "<f8")
    record = struct.pack("<i4d2i6i", 31, 0, 0, 20, 10, 3, len(xyz), 0, 4, 9, 0, 2, 1)
    record += xyz[:, :2].tobytes() + struct.pack("<2d", -50, 4) + xyz[:, 2].tobytes()

    def with_header(body):
        header = struct.pack(">i20xi", 9994, 50 + len(body) // 2)
        return header + struct.pack("<2i8d", 1000, 31, 0, 0, 20, 10, -50, 4, 0, 0) + body

    (tmp_path / "a.shp").write_bytes(with_header(struct.pack(">2i", 1, len(record) // 2) + record))
    (tmp_path / "a.shx").write_bytes(with_header(struct.pack(">2i", 50, len(record) // 2)))
    (table,) = tables_of(tmp_path / "a.shp")
    assert shapely.area(shapely.polygons(table.faces)).tolist() == [50] * 4
    assert sorted(table.values) == [1, 2, 2, 3, 4, 4]
    assert table.skipped == {"face that is vertical or has no area": 1}


def test_contours_and_spot_heights_are_read_together_and_the_rest_is_counted(tmp_path):
    path = save(tmp_path / "a.gpkg", shapely.force_2d(CONTOURS), "contours", elev=[100, 101, 102, 103])
    save(path, SPOTS, "spots")
    save(path, [shapely.LineString([(0, 0), (9, 9)])], "roads", name=["A"])
    save(path, [shapely.box(0, 0, 5, 5)], "houses", height=[8.0])
    tables = tables_of(path)
    assert account(tables, "used") == {"lines in layer 'contours'": 4, "points in layer 'spots'": 2}
    assert account(tables, "skipped") == {"in another layer": 2}
    assert "may be heights in 'houses';" in open_points(path).warnings[0]
    assert account(tables_of(path, layer="SPOTS"), "used") == {"points in layer 'spots'": 2}
    assert account(tables_of(path, layer=2), "skipped") == {"in another layer": 6}
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(path, path.name)
    assert sum(map(len, tables_of(tmp_path / "a.zip", layer="con*"))) == 8


@pytest.mark.parametrize(
    ("geometries", "settings", "cause"),
    [
        (SPOTS, {"crs": 32632}, "EPSG:32633.* and .*EPSG:32632"),
        (shapely.force_2d(SPOTS), {"depth": [101.0, 102.0]}, "sense"),
        (shapely.force_2d(SPOTS), {"elev_ft": [101.0, 102.0]}, "unit"),
        (shapely.force_2d(SPOTS), {"height": [8.0, 12.0]}, "far apart"),
        (shapely.force_2d(SPOTS), {"mag": [8.0, 12.0]}, "not clear"),
        (CONTOURS, {}, "different surveys"),
    ],
)
def test_layers_that_may_not_belong_together_raise_a_question(tmp_path, geometries, settings, cause):
    path = save(tmp_path / "a.gpkg", CONTOURS, "contours")
    save(path, geometries, "other", **settings)
    with pytest.raises(InputError, match=f"{cause}.*`layer`"):
        open_points(path)


def test_several_layers_can_be_named(tmp_path):
    path = save(tmp_path / "a.gpkg", CONTOURS[:1], "major")
    save(path, CONTOURS[1:], "minor")
    assert sum(map(len, tables_of(path, layer="major, minor"))) == 8


def test_depth_contours_that_start_with_the_shore(tmp_path, monkeypatch):
    monkeypatch.setattr(vector, "_FEATURES_PER_BATCH", 1)
    rings = [shapely.Point(0, 0).buffer(90 - 20 * n, 200 if n == 0 else 4).exterior for n in range(3)]
    lines = [shapely.LineString(each) for each in rings]
    path = save(tmp_path / "a.geojson", lines, depth_m=[0, 2, 4])
    assert open_points(path).files[0][1].z_axis.positive == "down"
    path = save(tmp_path / "b.gpkg", shapely.force_3d(lines, [0, -2, -4]), area=[9.0, 5.0, 2.0])
    assert [table.values[0] for table in tables_of(path)] == [0, -2, -4]


def test_a_length_that_a_gis_added_is_no_height(tmp_path):
    path = save(tmp_path / "a.shp", shapely.force_2d(CONTOURS), Shape_Leng=[50.0] * 4)
    with pytest.raises(InputError, match="has no heights"):
        open_points(path)
    assert set(tables_of(path, z="Shape_Leng")[0].values) == {50}


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_a_dgn_is_a_drawing_whose_zeros_may_be_defaults(tmp_path):
    frame = geopandas.GeoDataFrame(geometry=CONTOURS)
    pyogrio.write_dataframe(frame, tmp_path / "a.dgn", dataset_options={"3D": "YES"})
    (table,) = tables_of(tmp_path / "a.dgn")
    assert lines_in(table) == [2] * 4 and open_points(tmp_path / "a.dgn").pieces[0].zero_is_default


def test_geojson_and_shapes_have_limits(tmp_path, monkeypatch):
    path = save(tmp_path / "a.geojson", CONTOURS)
    monkeypatch.setattr(vector, "MAX_UNINDEXED_BYTES", 100)
    with pytest.raises(InputError, match=r"limit for its format is 100\. Convert it to GeoPackage"):
        open_points(path)
    monkeypatch.setattr(shapes, "MAX_VERTICES", 7)
    for source in (path, CONTOURS):
        with pytest.raises(InputError, match=r"8 vertices.*limit"):
            shapes.open_shape("barriers", source, Frame())


def test_a_file_of_breaklines_at_zero_has_no_heights_but_a_geometry_has(tmp_path):
    flat = shapely.LineString([(0, -9, 0), (50, -9, 0)])
    with pytest.raises(InputError, match="no heights: its z is 0 throughout"):
        shapes.open_shape("breaklines", save(tmp_path / "a.geojson", [flat]), Frame())
    assert shapes.open_shape("breaklines", flat, Frame()).shape.geometry().has_z
    with pytest.warns(InputWarning, match="1 line at exactly 0, apart from the others at 100 to 103"):
        shapes.open_shape("breaklines", save(tmp_path / "b.geojson", [flat, *CONTOURS]), Frame())
    bank = shapely.LineString([(0, 0, 1), (50, 0, 4)])
    shapes.open_shape("breaklines", save(tmp_path / "c.geojson", [flat, bank]), Frame())


def test_an_island_that_is_drawn_as_a_line_is_named():
    with pytest.warns(InputWarning, match="1 line beside its polygons"):
        shapes.open_shape("shore", [shapely.box(0, 0, 9, 9), shapely.box(2, 2, 4, 4).exterior], Frame())
