"""Points from memory, Parquet, Excel, lidar, vector layers, rasters, many files and URLs."""

import functools
import http.server
import os
import pickle
import subprocess
import sys
import threading
import zipfile
from collections import Counter

import fsspec
import numpy as np
import pandas as pd
import pyproj
import pytest

import distpu
from distpu._errors import InputError
from distpu._io.points.formats import cells, lidar, parquet, vector
from distpu._io.points.opening import open_points
from distpu._options import ReadOptions

POINTS = (np.random.default_rng(0).random((50, 3)) * 100 + [500_000, 5_000_000, 0]).round(2)
FRAME = pd.DataFrame(POINTS, columns=["x", "y", "z"])


def blocks_of(source, **options):
    pieces = pickle.loads(pickle.dumps(open_points(source, ReadOptions(**options)).pieces))
    return [block for piece in pieces for block in piece.read()]


def stack(blocks):
    return np.concatenate([np.column_stack([block.x, block.y, block.values]) for block in blocks])


def assert_reads(source, expected=POINTS, **options):
    blocks = blocks_of(source, **options)
    np.testing.assert_allclose(stack(blocks), expected, rtol=0, atol=1e-8)
    return dict(sum((Counter(block.skipped) for block in blocks), Counter()))


def assert_cut_file_is_named(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(InputError, match=rf"{path.name}.*truncated"):
        blocks_of(path)


def test_import_loads_no_heavy_library():
    heavy = "{'pandas', 'pyarrow', 'pyproj', 'laspy', 'dask'}"
    code = "import sys, distpu; before = set(sys.modules); import distpu._io.points.opening; "
    code += f"print({heavy} & (set(sys.modules) - before))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_arrays_and_frames():
    for source in (POINTS, POINTS.tolist(), FRAME[["z", "y", "x"]], pd.DataFrame(POINTS), FRAME.astype(str)):
        assert_reads(source)
    assert_reads(FRAME.to_records(index=False))
    assert open_points(POINTS).pieces[0].in_memory


def test_masked_and_nullable_values_are_skipped():
    masked, nullable = np.ma.array(POINTS.copy()), FRAME.astype("Float64")
    masked[0, 2], nullable.loc[0, "z"] = np.ma.masked, pd.NA
    for source in (masked, nullable):
        assert assert_reads(source, POINTS[1:]) == {"empty or not finite": 1}


@pytest.mark.parametrize("source", [POINTS.T, POINTS[:, :2], POINTS + 1j, None, {"x": 1}, []])
def test_other_objects_are_refused(source):
    with pytest.raises(InputError):
        open_points(source)


def test_fingerprint_follows_the_contents(tmp_path):
    assert open_points(POINTS).fingerprint == open_points(POINTS.copy()).fingerprint
    assert open_points(POINTS).fingerprint != open_points(POINTS + np.array([0, 0, 1])).fingerprint
    path = tmp_path / "a.csv"
    FRAME.to_csv(path)
    before = open_points(path).fingerprint
    assert open_points(path).fingerprint == before
    os.utime(path, (1, 1))
    assert open_points(path).fingerprint != before


def test_dask_partitions_are_handed_back():
    import dask.dataframe as dd

    def open_frame(frame):
        return open_points(dd.from_pandas(frame.assign(note="a")[["note", "z", "y", "x"]], npartitions=3))

    source = open_frame(FRAME)
    blocks = [b for piece in source.pieces for b in piece.read(piece.partition.compute(scheduler="sync"))]
    np.testing.assert_array_equal(stack(blocks), POINTS)
    assert source.fingerprint == open_frame(FRAME).fingerprint != open_frame(FRAME + 1).fingerprint


def test_line_ids_hash_alike_in_every_format(tmp_path):
    frame = FRAME.assign(track=np.arange(50) // 10, sigma=np.r_[-1, np.full(49, 0.5)])
    frame.to_csv(tmp_path / "a.csv")
    frame.astype({"track": float}).to_parquet(tmp_path / "a.parquet")
    sources = frame, tmp_path / "a.csv", tmp_path / "a.parquet"
    blocks = [blocks_of(source, line="track", uncertainty="sigma")[0] for source in sources]
    for block in blocks:
        np.testing.assert_array_equal(block.line, blocks[0].line)
        assert len(set(block.line)) == 5
        assert block.uncertainty.tolist() == [0.5] * 49
        assert block.skipped == {"uncertainty missing or negative": 1}


@pytest.mark.parametrize(("row_group_size", "piece_count"), [(10, 3), (50, 1)])
def test_parquet_comes_in_bounded_blocks(tmp_path, monkeypatch, row_group_size, piece_count):
    monkeypatch.setattr(parquet, "POINTS_PER_PIECE", 20)
    path = tmp_path / "a.parquet"
    FRAME.to_parquet(path, row_group_size=row_group_size)
    assert len(open_points(path).pieces) == piece_count
    assert max(len(block.values) for block in blocks_of(path)) == 20
    assert_reads(path)
    assert_reads(tmp_path)
    assert_cut_file_is_named(path)


def test_excel_sheets(tmp_path):
    path = tmp_path / "a.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["A survey"]}).to_excel(book, sheet_name="Notes")
        FRAME[["y", "x", "z"]].to_excel(book, sheet_name="May", startrow=2, startcol=1, index=False)
    assert_reads(path)
    with pd.ExcelWriter(path, mode="a") as book:
        FRAME.assign(z=[1, 2, "deep", *range(47)]).to_excel(book, sheet_name="June", index=False)
    with pytest.raises(InputError, match=r"'May'.*'June'.*`layer`"):
        open_points(path)
    assert_reads(path, layer=2)
    with pytest.raises(InputError, match=r"\(June\), line 4: z"):
        blocks_of(path, layer="june")
    assert_cut_file_is_named(path)


def write_lidar(path, classes, epsg=32633):
    laspy = pytest.importorskip("laspy")
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.offsets, header.scales = [500_000, 5_000_000, 0], [0.01] * 3
    header.add_crs(pyproj.CRS(epsg))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = POINTS.T
    cloud.classification = np.resize(classes, len(POINTS))
    cloud.write(path)
    return path


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_lidar_keeps_the_ground_unless_told(tmp_path, monkeypatch, name):
    monkeypatch.setattr(lidar, "POINTS_PER_PIECE", 20)
    path = write_lidar(tmp_path / name, [2, 5])
    assert open_points(path).crs.to_epsg() == 32633
    assert assert_reads(path, POINTS[::2]) == {"other lidar class": 25}
    assert_reads(path, POINTS[1::2], classes=5)
    for classes in ("all", "ground,5", [2, 5]):
        assert_reads(path, classes=classes)
    with pytest.raises(InputError, match="`classes`"):
        open_points(path, ReadOptions(classes="trees"))
    assert_cut_file_is_named(path)


def test_unclassified_lidar_keeps_all_but_noise(tmp_path):
    path = write_lidar(tmp_path / "a.las", [1, 7])
    assert_reads(path, POINTS[::2])
    assert any("a.las is not classified" in note for note in distpu.info(path)["notes"])


def test_a_file_that_is_classified_in_one_piece_is_not_taken_whole_in_another(tmp_path, monkeypatch):
    monkeypatch.setattr("distpu._io.points.formats.lidar.POINTS_PER_PIECE", 1)
    path = write_lidar(tmp_path / "a.las", [1, 2])
    assert distpu.info(path)["points"] == len(POINTS[1::2])
    monkeypatch.setattr("distpu._io.points.formats.lidar._PROBES", 0)
    with pytest.raises(InputError, match="unclassified in some parts"):
        distpu.info(path)


def test_files_in_different_crss_need_a_crs_to_go_to(tmp_path):
    paths = [write_lidar(tmp_path / f"{epsg}.las", [2], epsg) for epsg in (32633, 32634)]
    with pytest.raises(InputError, match=r"32633\.las.*32634\.las"):
        distpu.info(paths)


def write_layer(path, points, shapes=None, **settings):
    shapely, raw = pytest.importorskip("shapely"), pytest.importorskip("pyogrio.raw")
    geometry = shapely.to_wkb(shapely.points(points) if shapes is None else shapes)
    settings = {
        "geometry_type": "Point Z" if points.shape[1] == 3 else "Point",
        "crs": "EPSG:32633",
        **settings,
    }
    raw.write(str(path), geometry, [POINTS[:, 2] + 1, np.arange(50)], ["elev", "count"], **settings)
    return path


@pytest.mark.parametrize("suffix", ["gpkg", "shp"])
def test_point_layers(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(vector, "POINTS_PER_PIECE", 20)
    from_field = POINTS + np.array([0, 0, 1])
    path = write_layer(tmp_path / f"solid.{suffix}", POINTS)
    assert open_points(path).crs.to_epsg() == 32633
    assert_reads(tmp_path / "solid.*")
    assert_reads(path, from_field, z="elev")
    assert_reads(write_layer(tmp_path / f"flat.{suffix}", POINTS[:, :2]), from_field)
    assert_reads(write_layer(tmp_path / f"zero.{suffix}", POINTS * [1, 1, 0]), from_field)
    with zipfile.ZipFile(tmp_path / "packed.zip", "w") as archive:
        for part in tmp_path.glob("solid.*"):
            archive.write(part, part.name)
    assert_reads(tmp_path / "packed.zip")
    assert_cut_file_is_named(path)


def test_raster_cells_become_points(tmp_path, monkeypatch):
    import xarray as xr

    monkeypatch.setattr(cells, "WINDOW_SIDE", 2)
    x, y = np.arange(5) + 10.5, np.arange(3) + 20.5
    array = xr.DataArray(x + 100 * y[:, None], {"y": y, "x": x}, name="height")
    array[0, 0] = np.nan
    array.to_netcdf(tmp_path / "a.nc")
    for source in (array, array.to_dataset(), tmp_path / "a.nc"):
        points = stack(blocks_of(source))
        assert len(np.unique(points, axis=0)) == len(points) == 14
        np.testing.assert_allclose(points[:, 2], points[:, 0] + 100 * points[:, 1])
        assert open_points(source).raster_grid.shape == (3, 5)
    assert open_points(array).fingerprint != open_points(array + 1).fingerprint


def test_globs_lists_and_odd_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME[:20].to_csv("a[1].csv")
    FRAME[20:][["y", "z", "x"]].to_csv("b.csv", sep=";")
    assert_reads("*.csv")
    assert_reads(".")
    assert_reads(["a[1].csv", tmp_path / "b.csv", "b.csv", f"file://{tmp_path}/b.csv"])
    assert open_points("b.csv").paths == [str(tmp_path / "b.csv")]
    for name, message in [("c.csv", "does not exist"), ("*.las", "No file matches")]:
        with pytest.raises(InputError, match=message):
            open_points(name)


def test_fsspec_globs():
    with fsspec.open("memory://points/a.csv", "w") as file:
        FRAME[:20].to_csv(file)
    with fsspec.open("memory://points/b.parquet", "wb") as file:
        FRAME[20:].to_parquet(file)
    assert_reads("memory://points/*")
    fsspec.filesystem("memory").rm("/points", recursive=True)


def test_a_web_server_without_byte_ranges(tmp_path):
    pytest.importorskip("aiohttp")
    FRAME.to_csv(tmp_path / "a.csv")
    FRAME.to_csv(tmp_path / "a.csv.gz")
    FRAME.to_parquet(tmp_path / "a.parquet")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        try:
            for name in ("a.csv", "a.csv.gz", "a.parquet"):
                assert_reads(f"{address}/{name}")
            with pytest.raises(InputError, match="does not exist"):
                open_points(f"{address}/b.csv")
        finally:
            server.shutdown()


def test_geocentric_lidar_is_refused(tmp_path):
    with pytest.raises(InputError, match="has no map plane"):
        open_points(write_lidar(tmp_path / "a.las", [2], 4978))


def test_a_layer_whose_path_would_be_cut_short_is_refused(tmp_path):
    path = write_layer(tmp_path / "a.gpkg", POINTS).rename(tmp_path / "new!a.gpkg")
    with pytest.raises(InputError, match='has a "!" in its path'):
        open_points(path)
