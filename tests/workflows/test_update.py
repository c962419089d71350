"""An update equals a fresh job with the raster's calibration, and redoes only what a change touches."""

import shutil

import numpy as np
import pytest
import xarray as xr
from cluster_kit import SPACING, until
from surveys import SOUTH, UTM, WEST, report
from tiled_surveys import (
    always_update_in_parts,
    assert_same_raster,
    noted,
    save_tile,
    save_tiles,
    treat_as_large,
)

import distpu
from distpu._io.outputs.export import open_output

pytestmark = pytest.mark.slow

OPTIONS = {"spacing": 2.5, "crs": UTM}
COUNTS = ("points", "patches", "statuses", "suspects", "removed", "cells")


def save_strip(folder, **options):
    """A survey so long that a change at one end is far from most of it."""
    return save_tiles(folder, columns=48, rows=1, **options)


def change(tiles, suffix):
    save_tile(tiles, 0, 0, suffix, seed=1, lift=0.5)
    return "0 new, 1 changed and 0 removed"


def remove(tiles, suffix):
    (tiles / f"47_0{suffix}").unlink()
    return "0 new, 0 changed and 1 removed"


def add_to_the_west(tiles, suffix):
    save_tile(tiles, -2, 0, suffix)
    save_tile(tiles, -1, 0, suffix)
    return "2 new, 0 changed and 0 removed"


def files_of(folder):
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in folder.glob("[0-9]*")}


@pytest.mark.parametrize(
    ("edit", "name", "suffix", "is_large"),
    [
        (change, "dem.vrt", ".las", False),
        (change, "dem.zarr", ".las", True),
        (change, "dem.zarr", ".csv", False),
        (remove, "dem.vrt", ".parquet", True),
        (remove, "dem.zarr", ".las", False),
        (add_to_the_west, "dem.vrt", ".las", True),
        (add_to_the_west, "dem.zarr", ".csv", False),
    ],
)
def test_an_update_is_a_fresh_job_but_redoes_less(tmp_path, monkeypatch, edit, name, suffix, is_large):
    if is_large:
        treat_as_large(monkeypatch, 5000)
    always_update_in_parts(monkeypatch)
    tiles, out = save_strip(tmp_path / "tiles", suffix=suffix), tmp_path / name
    before, _ = noted(tiles, out, **OPTIONS)
    expected_note = edit(tiles, suffix)

    after, said = noted(tiles, out, update=True, **OPTIONS)
    assert expected_note in said and "no longer suits" not in said
    # A tile beyond the survey could enclose a gap far from it. Here that alone reaches half of the strip.
    assert 0 < report(after)["updated"] < 0.8
    assert not after.z.equals(before.z)
    fresh, _ = noted(tiles, tmp_path / f"fresh{out.suffix}", calibration=out, **OPTIONS)
    assert_same_raster(after, fresh)
    for count in COUNTS:
        assert report(after)[count] == report(fresh)[count], count
    assert not list(tmp_path.glob("*.partial"))
    if out.suffix == ".zarr":
        tables = [xr.open_zarr(path / "patches") for path in (out, tmp_path / "fresh.zarr")]
        np.testing.assert_array_equal(*(np.sort(table.centre, axis=0) for table in tables))


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    distpu.grid(save_strip(folder / "tiles"), folder / "dem.vrt", tile_size=200, **OPTIONS)
    return folder


def test_untouched_tiles_are_not_written_again(tmp_path):
    tiles, out = save_strip(tmp_path / "tiles"), tmp_path / "dem.vrt"
    first, _ = noted(tiles, out, tile_size=200, update=True, **OPTIONS)  # there is nothing to update yet
    written = files_of(tmp_path / "dem.tiles")
    assert len(written) == 24

    same, said = noted(tiles, out, tile_size=200, update=True, **OPTIONS)
    assert report(same)["updated"] == 0 and "24 of 24 tiles are kept" in said
    assert files_of(tmp_path / "dem.tiles") == written
    assert_same_raster(same, first)

    change(tiles, ".las")
    noted(tiles, out, tile_size=200, update=True, **OPTIONS)
    rewritten = {name for name, _ in files_of(tmp_path / "dem.tiles").items() - written.items()}
    assert f"{WEST:.0f}_{SOUTH:.0f}.tif" in rewritten and len(rewritten) <= 4


def test_a_lost_tile_is_made_again(made, tmp_path):
    out = shutil.copytree(made, tmp_path / "copy") / "dem.vrt"
    next(out.with_suffix(".tiles").glob("*.tif")).unlink()
    raster, said = noted(made / "tiles", out, tile_size=200, update=True, **OPTIONS)
    assert "all the cells are made again" in said
    assert_same_raster(raster, open_output(made / "dem.vrt"))


def test_other_options_are_refused_and_nothing_is_lost(made):
    written = files_of(made / "dem.tiles")
    with pytest.raises(distpu.InputError, match=r"made with other options: .*spacing.*overwrite=True"):
        distpu.grid(made / "tiles", made / "dem.vrt", tile_size=200, update=True, spacing=4, crs=UTM)
    assert files_of(made / "dem.tiles") == written
    assert open_output(made / "dem.vrt").attrs["complete"] == 1


@pytest.mark.parametrize("name", ["dem.tif", "dem.nc", None])
def test_a_single_file_cannot_be_updated(made, tmp_path, name):
    with pytest.raises(distpu.InputError, match=r"needs an output that ends in \.zarr or \.vrt"):
        distpu.grid(made / "tiles", name and tmp_path / name, update=True, **OPTIONS)


def test_an_update_warns_of_much_noisier_tiles(tmp_path):
    tiles, out = save_strip(tmp_path / "tiles"), tmp_path / "dem.zarr"
    distpu.grid(tiles, out, **OPTIONS)
    for column in range(5):
        save_tile(tiles, column, 0, noise=2.0)
    with pytest.warns(distpu.InputWarning, match="calibration no longer suits the data"):
        distpu.grid(tiles, out, update=True, **OPTIONS)


@pytest.mark.parametrize("name", ["dem.vrt", "dem.zarr"])
def test_a_killed_update_leaves_the_raster_whole_and_is_then_completed(lab, tmp_path, name):
    tiles, out = save_strip(tmp_path / "tiles"), tmp_path / name
    before = distpu.grid(tiles, out, spacing=SPACING).load()
    change(tiles, ".las")

    for stage in ("part's fit", "block"):
        lab.hold(stage)
        client = lab.grid(tiles, out, "--update", "--workers", 1)
        until(lab.holders, client)
        client.end()
        with open_output(out) as raster:
            assert_same_raster(raster, before)

    lab.release()
    assert "Resuming" in lab.grid(tiles, out, "--update").finish()
    fresh = distpu.grid(tiles, tmp_path / f"fresh{out.suffix}", spacing=SPACING, calibration=out)
    after = open_output(out)
    assert 0 < report(after)["updated"] < 0.5 and not after.z.equals(before.z)
    assert_same_raster(after, fresh)
    assert not list(tmp_path.glob("*.partial"))
