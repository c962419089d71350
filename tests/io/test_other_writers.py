"""Ordinary files that other programs write in their own way, and files that are mistaken for points."""

import datetime
import io
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import xarray as xr
from surveys import UTM, save_las, scatter

import distpu
from distpu import InputError
from distpu._io.locations import version_in
from distpu._io.points.formats import lidar
from distpu._io.points.opening import open_points
from distpu._options import ReadOptions

POINTS = scatter(count=12).round(3)


def read(source, **options):
    tables = [table for piece in open_points(source, ReadOptions(**options)).pieces for table in piece.read()]
    return np.vstack([np.column_stack([table.points, table.values]) for table in tables])


def save_in_chunks(path, points, sizes):
    """As a COPC file is compressed."""
    laspy, lazrs = pytest.importorskip("laspy"), pytest.importorskip("lazrs")
    cloud = laspy.read(save_las(path, points, UTM))
    usual, unequal = (lazrs.LazVlr.new_for_compression(6, 0, varies) for varies in (False, True))
    with laspy.open(path) as reader:
        header = path.read_bytes()[: reader.header.offset_to_point_data]
    file = io.BytesIO()
    file.write(header.replace(usual.record_data(), unequal.record_data()))
    compressor = lazrs.LasZipCompressor(file, unequal)
    for chunk in np.split(cloud.points.array, np.cumsum(sizes)):
        compressor.compress_many(chunk.tobytes())
        compressor.finish_current_chunk()
    compressor.done()
    path.write_bytes(file.getvalue())
    return np.column_stack([cloud.x, cloud.y, cloud.z])


@pytest.mark.parametrize("seed", range(3))
def test_chunks_of_unequal_size_give_each_point_once(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(lidar, "POINTS_PER_PIECE", 1000)
    sizes = [*np.random.default_rng(seed).integers(1, 900, 10), 2500]
    expected = save_in_chunks(tmp_path / "a.laz", scatter(count=sum(sizes) + 300), sizes)
    np.testing.assert_array_equal(read(tmp_path / "a.laz"), expected)


def survey_rows(count):
    start = datetime.datetime(2025, 3, 12, 9)
    rows = [[number, *point, 2, start] for number, point in enumerate(POINTS[:count].tolist(), 1)]
    return [["Point ID", "Easting", "Northing", "Elevation", "Pole", "Time"], *rows]


def save_sheet(path, rows):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("title", ["Field 7 survey", "Survey 12 03 2025", "Field 7, north; x y z"])
@pytest.mark.parametrize("count", [3, 12])
@pytest.mark.parametrize("delimiter", [None, "\t", ";", ",", "|"])
def test_a_title_above_a_short_table_shifts_no_column(tmp_path, title, count, delimiter):
    rows = [[title], [], *survey_rows(count)]
    if delimiter is None:
        path = save_sheet(tmp_path / "a.xlsx", rows)
    else:
        path = tmp_path / "a.txt"
        path.write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows))
    np.testing.assert_array_equal(read(path), POINTS[:count])


def test_a_workbooks_cells_are_never_split(tmp_path):
    with pytest.raises(InputError, match="no row with numbers in several cells"):
        read(save_sheet(tmp_path / "a.xlsx", [["x y z"], ["1 2 3"], ["4 5 6"]]))


def test_columns_are_listed_by_a_usual_row(tmp_path):
    rows = "".join(f"{number},SS,1.8,{x},{y},{z},44\n" for number, (x, y, z) in enumerate(POINTS, 100))
    (tmp_path / "a.csv").write_text(f"ST,1,1.55,20,760,4050,7050\n{rows}")
    with pytest.raises(InputError, match=rf"4 \({POINTS[0, 0]}, ...\), 5 \({POINTS[0, 1]}, "):
        read(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (
            '<?xml version="1.0"?>\n<!-- <a> -->\n<Dataset>\n1 2 3\n4 5 6\n</Dataset>',
            "XML of a kind.*<Dataset>",
        ),
        ("<!DOCTYPE html>\n<html><body>Not found</body></html>", "a web page"),
    ],
)
def test_other_xml_is_not_taken_for_a_table(tmp_path, text, said):
    (tmp_path / "a.xml").write_text(text)
    with pytest.raises(InputError, match=said):
        read(tmp_path / "a.xml")


class Geometry(pa.ExtensionType):
    """What pyarrow writes as Parquet's own type of geometry."""

    def __init__(self, crs):
        self.crs = crs
        super().__init__(pa.binary(), "geoarrow.wkb")

    def __arrow_ext_serialize__(self):
        return json.dumps({"crs": self.crs}).encode()

    @classmethod
    def __arrow_ext_deserialize__(cls, storage_type, serialized):
        return cls(json.loads(serialized)["crs"])


@pytest.mark.parametrize("crs", [UTM, "srid:32633", pyproj.CRS(UTM).to_json_dict()])
def test_parquets_own_geometry_type_is_read_with_its_crs(tmp_path, crs):
    pytest.importorskip("pyarrow", minversion="21")  # the first that knows this type
    shapely = pytest.importorskip("shapely")
    column = Geometry(crs).wrap_array(pa.array(shapely.to_wkb(shapely.points(POINTS), flavor="iso")))
    pq.write_table(pa.table({"where": column}), tmp_path / "a.parquet", store_schema=False)
    assert open_points(tmp_path / "a.parquet").crs.to_epsg() == 32633
    np.testing.assert_array_equal(read(tmp_path / "a.parquet"), POINTS)


def test_each_pair_of_coordinates_has_its_own_grid_mapping():
    x, y, z = POINTS.T
    variables = {"x": ("n", x), "y": ("n", y), "lon": ("n", x / 1e5), "lat": ("n", y / 1e5)}
    variables["z"] = ("n", z, {"grid_mapping": "geo: lat lon map: x y"})
    variables |= {name: ((), 0, pyproj.CRS(code).to_cf()) for name, code in (("geo", 4258), ("map", 25833))}
    assert open_points(xr.Dataset(variables)).crs.to_epsg() == 25833
    assert open_points(xr.Dataset(variables), ReadOptions(x="lon", y="lat")).crs.to_epsg() == 4258


def test_a_saved_surface_says_what_it_cannot_do(tmp_path):
    distpu.fit(scatter(), crs=UTM).save(tmp_path / "s.distpu")
    with pytest.raises(InputError, match="is a saved surface, which keeps no points"):
        distpu.grid([distpu.Source(tmp_path / "s.distpu"), distpu.Source(scatter())])
    with pytest.raises(InputError, match=r"cannot be reprojected.*to_crs"):
        distpu.grid(tmp_path / "s.distpu", to_crs="EPSG:4326")


@pytest.mark.parametrize("mark", ["ETag", "etag", "last_modified", "mtime"])
def test_each_stores_mark_tells_that_a_file_has_changed(mark):
    assert version_in({"size": 5, mark: "a"}) != version_in({"size": 5, mark: "b"})
