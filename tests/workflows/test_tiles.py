"""Inputs that are already tiles, outputs in a client's tiles, and folders."""

import re
import struct
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from cluster_kit import until
from surveys import SOUTH, UTM, WEST, globe, hills, on_cells, report, scatter
from tiled_surveys import (
    assert_same_cells,
    assert_same_raster,
    noted,
    save_points,
    save_tile,
    save_tiles,
    tile_points,
    treat_as_large,
)

import distpu
from distpu._io.store.workspace import Workspace
from distpu._stages.parts import regions
from distpu._stages.parts.parcels import Parcels
from distpu._workflows import part_graph, tile_sample

pytestmark = pytest.mark.slow

rasterio = pytest.importorskip("rasterio")

OPTIONS = {"spacing": 4, "crs": UTM}
SURVEYED = (WEST, SOUTH, WEST + 800, SOUTH + 800)
EXACTLY = OPTIONS | {"bounds": SURVEYED, "dtype": "float64"}


@pytest.fixture(scope="module")
def tiles(tmp_path_factory):
    return save_tiles(tmp_path_factory.mktemp("survey") / "tiles")


@pytest.fixture(scope="module")
def whole(tiles):
    return distpu.grid(tiles, **EXACTLY)


@pytest.mark.parametrize("name", [None, "dem.tif", "dem.nc", "dem.zarr", "dem.vrt"])
def test_parts_give_the_whole_jobs_raster(tiles, whole, tmp_path, monkeypatch, name):
    treat_as_large(monkeypatch, 6000)
    raster, said = noted(tiles, name and tmp_path / name, calibration=whole, **EXACTLY)
    assert int(re.search(r"made in (\d+) parts", said)[1]) > 3
    assert_same_raster(raster, whole)
    for count in ("points", "patches", "statuses", "suspects", "removed"):
        assert report(raster)[count] == report(whole)[count], count


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_dense_survey_is_reduced_once_in_parcels(tmp_path, monkeypatch, is_lazy):
    dense = save_tiles(tmp_path / "tiles", columns=5, rows=4, count=3000)
    options = {"spacing": 4, "crs": UTM, "dtype": "float64", "bounds": (WEST, SOUTH, WEST + 500, SOUTH + 400)}
    options["kernel"] = "terrain"  # so that it has no small patches, whose parcels are larger
    whole = distpu.grid(dense, **options)
    assert report(whole)["averaged"] > 20_000
    treat_as_large(monkeypatch, 5000)
    kept = []
    keep = Parcels.keep
    monkeypatch.setattr(Parcels, "keep", lambda *arguments: kept.append(arguments[2]) or keep(*arguments))
    out = None if is_lazy else tmp_path / "dem.vrt"
    assert_same_raster(
        distpu.grid(dense, out, calibration=whole, compute=not is_lazy, **options).load(), whole
    )
    assert len(kept) == len(set(kept)) > 4


def test_a_part_that_outgrows_its_parcels_reduces_the_others_itself(tmp_path, monkeypatch):
    dense = save_tiles(tmp_path / "tiles", columns=5, rows=3, count=3000)
    options = {"spacing": 4, "crs": UTM, "dtype": "float64", "bounds": (WEST, SOUTH, WEST + 500, SOUTH + 300)}
    whole = distpu.grid(dense, **options)
    treat_as_large(monkeypatch, 2000)
    monkeypatch.setattr(part_graph, "SPARE_MARGIN", 0)
    first_margins = part_graph._first_margins
    monkeypatch.setattr(part_graph, "_first_margins", lambda *arguments: first_margins(*arguments) / 30)
    kept = []
    keep = Parcels.keep
    monkeypatch.setattr(Parcels, "keep", lambda *arguments: kept.append(arguments[2]) or keep(*arguments))
    assert_same_raster(distpu.grid(dense, tmp_path / "dem.vrt", calibration=whole, **options).load(), whole)
    assert len(kept) > len(set(kept))


def test_rounded_values_do_not_depend_on_the_chunks(tiles, tmp_path, monkeypatch):
    options = OPTIONS | {"bounds": SURVEYED}
    stored = distpu.grid(tiles, tmp_path / "whole.zarr", **options)
    assert report(stored)["rounding"] > 0
    treat_as_large(monkeypatch, 20_000)
    assert_same_raster(distpu.grid(tiles, tmp_path / "parts.zarr", calibration=stored, **options), stored)


@pytest.mark.parametrize("most_points", [1600, 800])  # of four tiles, or of their middles
def test_a_sample_of_tiles_calibrates_as_well_as_all(tiles, whole, monkeypatch, most_points):
    treat_as_large(monkeypatch)
    monkeypatch.setattr(tile_sample, "_MOST_POINTS", most_points)
    with mock.patch.object(tile_sample, "plan_patches", wraps=tile_sample.plan_patches) as planning:
        raster, _ = noted(tiles, bounds=SURVEYED, **OPTIONS)
    assert planning.call_args.args[1].count == pytest.approx(most_points, rel=0.1)
    errors = [float(np.sqrt(((each.z - on_cells(hills, each)) ** 2).mean())) for each in (raster, whole)]
    assert errors[0] < 1.1 * errors[1] and raster.z.count() == whole.z.count()


def test_tiles_in_degrees_across_the_equator(tmp_path, monkeypatch):
    (tmp_path / "tiles").mkdir()
    for number, (west, south) in enumerate(np.ndindex(5, 5)):
        box = (170 + 2 * west, 2 * south - 5, 172 + 2 * west, 2 * south - 3)
        save_points(tmp_path / f"tiles/{number}.parquet", scatter(globe, box, 500, number))
    options = {"spacing": 0.05, "crs": "EPSG:4326", "bounds": (170, -5, 180, 5)}
    whole = distpu.grid(tmp_path / "tiles", **options)
    treat_as_large(monkeypatch)
    raster, said = noted(tmp_path / "tiles", calibration=whole, **options)
    assert "the raster is made in" in said
    assert_same_raster(raster, whole)


def test_row_groups_are_tiles(whole, tmp_path, monkeypatch):
    points = np.vstack([tile_points(column, row) for column, row in np.ndindex(8, 8)])
    pd.DataFrame(points, columns=list("xyz")).to_parquet(tmp_path / "all.parquet", row_group_size=400)
    expected = distpu.grid(points, bounds=SURVEYED, calibration=whole, **OPTIONS)
    treat_as_large(monkeypatch)
    monkeypatch.setattr("distpu._io.points.formats.parquet.POINTS_PER_PIECE", 400)
    raster, said = noted(tmp_path / "all.parquet", bounds=SURVEYED, calibration=whole, **OPTIONS)
    assert "the raster is made in" in said
    assert_same_raster(raster, expected)


def test_tiles_far_from_the_bounds_are_not_read(tmp_path, monkeypatch):
    tiles = save_tiles(tmp_path / "tiles", columns=40, rows=2)
    whole = distpu.grid(tiles, **OPTIONS)
    numbers = set()
    read_piece = regions.read_piece

    def noting(workspace, number, *arguments):
        numbers.add(number)
        return read_piece(workspace, number, *arguments)

    monkeypatch.setattr(regions, "read_piece", noting)
    raster = distpu.grid(tiles, bounds=(WEST, SOUTH, WEST + 60, SOUTH + 60), calibration=whole, **OPTIONS)
    assert 0 < len(numbers) <= 32  # of 80
    assert_same_cells(raster, whole)


def test_working_files_go_once_their_parts_are_made(tmp_path, monkeypatch):
    treat_as_large(monkeypatch, 2000)
    corridor = save_tiles(tmp_path / "tiles", columns=80, rows=1)
    stored = []
    keep = Workspace.keep

    def counting(workspace, name, summary, arrays):
        if name.startswith("part-"):
            # A small record of the water of each tile stays to the end. Its points must not.
            points = tmp_path.glob("*.partial/*/read-*-block")
            stored.append({path.name.split("-")[1] for path in points})
        return keep(workspace, name, summary, arrays)

    monkeypatch.setattr(Workspace, "keep", counting)
    noted(corridor, tmp_path / "dem.vrt", workers=1, max_distance=20, **OPTIONS)
    assert len(stored) > 8 and 0 < max(map(len, stored)) < 80 / 2


def test_a_header_with_wrong_bounds_loses_no_point(tmp_path, monkeypatch):
    tiles = save_tiles(tmp_path / "tiles", 4, 4)
    expected = distpu.grid(tiles, **OPTIONS)
    with (tiles / "3_3.las").open("r+b") as file:
        file.seek(179)  # the greatest x
        file.write(struct.pack("<d", WEST + 350))
    treat_as_large(monkeypatch)
    with pytest.warns(distpu.InputWarning, match=r"sorted together.*3_3\.las gives bounds that do not hold"):
        raster = distpu.grid(tiles, **OPTIONS)
    assert_same_raster(raster, expected)


def test_parts_survive_a_killed_worker_and_a_cancelled_client(tiles, whole, lab, tmp_path, monkeypatch):
    treat_as_large(monkeypatch)
    lab.scheduler()
    worker = lab.worker()
    options = EXACTLY | {"calibration": whole, "scheduler": lab.address}
    lab.hold("third part")
    job = distpu.submit(tiles, tmp_path / "dem.vrt", **options)
    until(lab.holders, job)
    worker.end()
    lab.hold("third part")
    lab.worker()
    until(lab.holders, job)
    until(lambda: job.status().stage == "blend" and job.status().done > 0, job)
    job.cancel()
    lab.release()

    raster, said = noted(tiles, tmp_path / "dem.vrt", **options)
    assert "Resuming" in said
    assert_same_raster(raster, whole)


def test_tiles_lie_on_multiples_of_their_size_and_are_named_by_their_corner(tmp_path):
    points = scatter(hills, (WEST + 130, SOUTH + 170, WEST + 480, SOUTH + 390))
    raster = distpu.grid(points, tmp_path / "dem.vrt", spacing=10, crs=UTM, tile_size="0.2km")
    corners = [(WEST + x, SOUTH + y) for x in (0, 200, 400) for y in (0, 200)]
    paths = [tmp_path / f"dem.tiles/{x:.0f}_{y:.0f}.tif" for x, y in corners]
    assert sorted((tmp_path / "dem.tiles").glob("*.tif")) == paths
    cells = 0
    for (west, south), path in zip(corners, paths, strict=True):
        with rasterio.open(path) as tile:
            assert tile.bounds == (west, south, west + 200, south + 200)
            values = tile.read(1, masked=True)
        expected = raster.z.reindex(x=west + np.arange(5, 200, 10), y=south + np.arange(195, 0, -10))
        np.testing.assert_array_equal(values.filled(np.nan), expected)
        cells += values.count()
    assert cells == raster.z.count()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("dem.tif", {"tile_size": 200}, r"Give an output that ends in \.vrt"),
        ("dem.vrt", {"tile_size": 205}, "205, which is no whole number of cells of 10 x 10"),
        ("dem.vrt", {"tile_size": 200, "bounds": (WEST + 3, SOUTH, WEST + 403, SOUTH + 400)}, "off the"),
        ("dem.vrt", {"tile_size": -1}, "tile_size"),
    ],
)
def test_tiles_that_cannot_be_made_are_refused(tmp_path, name, options, message):
    with pytest.raises(distpu.InputError, match=message):
        distpu.grid(scatter(), tmp_path / name, spacing=10, crs=UTM, **options)
    assert not list(tmp_path.iterdir())


def test_a_delivery_is_read_without_its_index_its_rasters_or_the_output(tmp_path):
    tiles = save_tiles(tmp_path / "delivery", 2, 2)
    expected = distpu.grid(sorted(tiles.glob("*.las")), tiles / "dem.vrt", **OPTIONS).load()
    save_tile(tiles, 5, 5, ".csv")
    (tiles / "report.txt").write_text("Flown in May.")
    raster, said = noted(tiles, tiles / "again.vrt", **OPTIONS)
    assert "4 files, such as 0_0.las. Passed over: 1." in said
    assert_same_raster(raster, expected)


def test_a_folder_of_several_kinds_or_of_none_is_refused(tmp_path):
    (tmp_path / "photo.jpg").write_bytes(b"\xff\xd8")
    with pytest.raises(distpu.InputError, match="no survey file"):
        distpu.grid(tmp_path)
    save_tile(tmp_path, 0, 0, ".csv")
    (tmp_path / "old.xyz").write_text("0 0 1\n")
    with pytest.raises(distpu.InputError, match=r"several kinds of file: \.csv, \.xyz"):
        distpu.grid(tmp_path)
