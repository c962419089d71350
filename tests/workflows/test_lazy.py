"""Dask arrays as the result of a job, and as its input."""

import gc
import tempfile

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr
from surveys import SOUTH, UTM, WEST, dem, hills, scatter
from tiled_surveys import assert_same_cells, assert_same_raster, save_tiles, treat_as_large

import distpu
from distpu._runtime import tasks

OPTIONS = {"spacing": 2, "crs": UTM}
POINTS = scatter(hills, (WEST, SOUTH, WEST + 1000, SOUTH + 1000), 6000)


@pytest.fixture
def performed(monkeypatch):
    """The names of the tasks that this process has run."""
    names = []
    perform = tasks.perform

    def noting(workspace, step, task, records):
        names.append(task.name)
        return perform(workspace, step, task, records)

    monkeypatch.setattr(tasks, "perform", noting)
    return names


def count(names, prefix):
    return sum(name.startswith(prefix) for name in names)


def test_a_window_fits_only_the_patches_that_reach_it(performed):
    lazy = distpu.grid(POINTS, compute=False, patches_per_task=20, **OPTIONS)
    assert all(dask.is_dask_collection(lazy[name]) for name in lazy.data_vars if name != "spatial_ref")
    assert count(performed, "fit-") == 0
    window = lazy.isel(x=slice(50), y=slice(50)).compute()
    for_window = count(performed, "fit-")
    assert count(performed, "chunk-") == 1

    performed.clear()
    eager = distpu.grid(POINTS, patches_per_task=20, **OPTIONS)
    assert 0 < for_window < count(performed, "fit-") / 3
    assert_same_cells(window, eager)
    assert_same_raster(lazy, eager)
    assert lazy.attrs["distpu_calibration"] == eager.attrs["distpu_calibration"]


def test_each_patch_may_be_a_task_of_its_own():
    lazy = distpu.grid(POINTS[:300], spacing=20, patches_per_task=1, compute=False)
    fits = [key for key in lazy.z.data.dask if key[0].startswith("fit")]
    eager = distpu.grid(POINTS[:300], spacing=20)
    assert f'"patches": {len(fits)},' in eager.attrs["distpu_report"]
    assert_same_raster(lazy, eager)


@pytest.mark.slow
def test_a_window_of_a_tiled_survey_reads_only_the_tiles_near_it(tmp_path, monkeypatch, performed):
    treat_as_large(monkeypatch, 4000)
    tiles = save_tiles(tmp_path / "tiles", columns=48, rows=1)
    eager = distpu.grid(tiles, **OPTIONS)
    lazy = distpu.grid(tiles, compute=False, **OPTIONS)
    performed.clear()
    assert_same_cells(lazy.isel(x=slice(40), y=slice(40)).compute(), eager)
    assert count(performed, "part-") == 1 and 0 < count(performed, "read-") < 24
    assert_same_raster(lazy.compute(), eager)


@pytest.mark.slow
def test_a_lazy_raster_is_computed_and_stored_on_the_users_cluster(lab, tmp_path):
    from distributed import Client

    lab.scheduler()
    lab.worker()
    with Client(lab.address):
        distpu.grid(POINTS, compute=False, **OPTIONS).to_zarr(tmp_path / "own.zarr", zarr_format=2)
    assert_same_raster(xr.open_zarr(tmp_path / "own.zarr"), distpu.grid(POINTS, **OPTIONS))


def test_a_lazy_raster_leaves_no_working_files(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    z = distpu.grid(POINTS[:300], spacing=20, compute=False).z
    gc.collect()
    assert abs(float(z.mean()) - 100) < 1
    del z
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_a_lazy_raster_has_no_output(tmp_path):
    with pytest.raises(distpu.InputError, match="compute=False"):
        distpu.grid(POINTS, tmp_path / "dem.zarr", compute=False)


def in_pieces(values, rows, computed):
    """A Dask array whose pieces note their computing."""

    def piece(first):
        computed.append(first)
        return values[first : first + rows]

    pieces = [
        dask.array.from_delayed(dask.delayed(piece)(first), values[first : first + rows].shape, float)
        for first in range(0, len(values), rows)
    ]
    return dask.array.concatenate(pieces)


@pytest.mark.parametrize("kind", ["array", "dataset"])
def test_dask_arrays_are_read_piece_by_piece(performed, kind):
    computed = []
    source = in_pieces(POINTS, 1500, computed)
    if kind == "dataset":
        x, y, z = POINTS.T
        source = xr.Dataset(
            {"x": ("point", x), "y": ("point", y), "z": ("point", in_pieces(z, 1500, computed))}
        )
    raster = distpu.grid(source, spacing=20)
    assert count(performed, "read-") == 4
    assert sorted(computed) == [0, 1500, 3000, 4500]
    assert_same_raster(raster, distpu.grid(POINTS, spacing=20))


def test_a_chunked_raster_is_the_same_input_as_a_loaded_one():
    loaded = dem()
    loaded[10:15, 10:20] = np.nan
    assert_same_raster(distpu.grid(loaded.chunk(20), spacing=5), distpu.grid(loaded, spacing=5))
