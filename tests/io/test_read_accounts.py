"""What becomes of each class, flag, row and sheet of a LAS file, a Parquet file or a workbook."""

import zipfile

import numpy as np
import pandas as pd
import pytest

import distpu
from distpu._io.points import source as limits
from distpu._io.points.formats import excel
from distpu._io.points.opening import open_points
from distpu._io.points.table import concatenate
from distpu._options import ReadOptions


def read(path, **options):
    source = open_points(path, ReadOptions(**options))
    return concatenate([table for piece in source.pieces for table in piece.read()]), source


def save_lidar(path, point_format=6, **dimensions):
    laspy = pytest.importorskip("laspy")
    cloud = laspy.LasData(laspy.LasHeader(point_format=point_format, version="1.4"))
    cloud.x = cloud.y = cloud.z = np.arange(float(len(dimensions["classification"])))
    for name, values in dimensions.items():
        cloud[name] = np.array(values, "u1")
    cloud.write(path)
    return path


@pytest.mark.parametrize("point_format", [1, 6])
def test_lidar_accounts_for_each_class_and_flag(tmp_path, point_format):
    flags = {"withheld": [1, 0, 0, 0, 0], "synthetic": [1, 1, 0, 0, 0]}
    path = save_lidar(tmp_path / "a.las", point_format, classification=[2, 2, 2, 5, 9], **flags)
    table, source = read(path, classes="2,9")
    assert table.used == {"points of class 2": 2, "points of class 9": 1, "of them flagged synthetic": 1}
    assert table.skipped == {"other lidar class": 1, "withheld": 1}
    assert not table.warn_of and not source.warnings


def test_ground_in_another_class_is_warned_of_unless_classes_are_given(tmp_path):
    path = save_lidar(tmp_path / "a.las", classification=[2, 2, 40, 40, 41])
    table, _ = read(path)
    (reason,) = table.warn_of
    assert "bathymetric bottom" in reason and table.skipped == {reason: 2, "other lidar class": 1}
    assert not read(path, classes=2)[0].warn_of


def test_points_that_the_header_leaves_out_are_warned_of(tmp_path):
    path = save_lidar(tmp_path / "a.las", classification=[2, 2, 2])
    path.write_bytes(path.read_bytes() + path.read_bytes()[-60:])
    assert "2 points beyond the 3" in read(path)[1].warnings[0]


def test_parquet_counts_its_rows_and_geometries(tmp_path):
    pd.DataFrame({"x": [1, 2, 3], "y": [1, 2, 3], "z": [1, None, 3]}).to_parquet(tmp_path / "a.parquet")
    table, _ = read(tmp_path / "a.parquet")
    assert (table.used, table.skipped) == ({"rows": 2}, {"empty or not finite": 1})
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    shapes = [shapely.LineString([(0, 0, 5), (9, 0, 5)]), shapely.Point(3, 3, 7), None]
    geopandas.GeoDataFrame(geometry=shapes, crs=32633).to_parquet(tmp_path / "b.parquet")
    table, _ = read(tmp_path / "b.parquet")
    assert (table.used, table.skipped) == ({"points": 1, "lines": 1}, {"no geometry": 1})


def test_lidar_and_parquet_are_refused_beyond_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_POINTS", 2)
    pd.DataFrame(np.eye(3), columns=list("xyz")).to_parquet(tmp_path / "a.parquet")
    for path in (tmp_path / "a.parquet", save_lidar(tmp_path / "a.las", classification=[2, 5, 5])):
        with pytest.raises(distpu.InputError, match="has 3 points; the limit is 2"):
            open_points(path)


def save_workbook(path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.title = "Notes"
    sheet = book.create_sheet("May")
    for row in (["x", "y", "z"], [1, 2, 3], ["#REF!", 2, 3], [4, 5, "#DIV/0!"], [4, 5, "=A2"], [7, 8, 9]):
        sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_accounts_for_its_sheets_and_failed_formulas(tmp_path):
    table, source = read(save_workbook(tmp_path / "a.xlsx"))
    assert table.row.tolist() == [2, 6] and "'Notes'" in source.notes[-1]
    assert (table.used, table.skipped) == ({"rows in sheet 'May'": 2}, {"empty or not finite": 3})


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_TEXT_BYTES", "MAX_ROWS"])
def test_a_workbook_is_refused_beyond_each_limit(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(excel, limit, 4)
    path = save_workbook(tmp_path / "a.xlsx")
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("xl/sharedStrings2.xml", "<sst></sst>")
    with pytest.raises(distpu.InputError, match="the limit for its format is 4"):
        open_points(path)


def test_a_field_of_a_newer_laz_is_decompressed_if_an_option_names_it(tmp_path):
    laspy = pytest.importorskip("laspy")
    cloud = laspy.LasData(laspy.LasHeader(version="1.4", point_format=6))
    cloud.x, cloud.y, cloud.z = np.random.default_rng(0).uniform(1, 99, (3, 50))
    cloud.classification = np.full(50, 2)
    cloud.intensity = np.arange(100, 150)
    cloud.withheld = np.arange(50) == 49
    cloud.write(tmp_path / "cloud.laz")
    assert tuple(distpu.info(tmp_path / "cloud.laz", z="intensity")["z_range"]) == (100, 148)
