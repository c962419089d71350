import pickle
from functools import partial

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from distpu._io.outputs.export import open_output, output_format
from distpu._io.outputs.filled import band_of, filled_dataset, read_filled
from distpu._io.outputs.writers import write_raster
from distpu._io.rasters.opening import open_raster
from distpu._io.rasters.voids import join_windows, rim_points, scan_window, void_mask


def raster_of(values, **attrs):
    coords = {"y": np.arange(values.shape[0])[::-1] + 0.5, "x": np.arange(values.shape[1]) + 0.5}
    return open_raster(xr.DataArray(values, coords=coords, attrs={"crs": "EPSG:32633", **attrs}))


def find_voids(missing, size):
    raster = raster_of(np.where(missing, np.nan, np.arange(missing.size).reshape(missing.shape)))
    windows = raster.grid.windows(size)
    joined = pickle.loads(pickle.dumps(join_windows(scan_window(raster, *at, size) for at in windows[::-1])))
    mask = np.zeros_like(missing)
    for at in windows:
        mask[raster.grid.window(*at, size)] = void_mask(raster, *at, size, joined)
    return raster, joined, mask


@pytest.mark.parametrize("size", [7, 16, 100])
def test_voids_are_told_from_collar_and_get_a_rim(size):
    rows, cols = np.indices((60, 70))
    collar = (rows + cols < 12) | ((rows == cols) & (rows < 30)) | ((rows == 59) & (abs(cols - 35) < 15))
    voids = np.zeros_like(collar)
    voids[40:50, 10:20] = voids[0:3, 40:42] = voids[17, 30] = True
    raster, joined, mask = find_voids(collar | voids, size)
    assert np.array_equal(mask, voids)
    assert (joined.void_cells, joined.collar_cells) == (voids.sum(), collar.sum())

    x, y, z = np.concatenate([rim_points(raster, *at, size, joined) for at in joined.rim_windows], axis=1)
    near = ndimage.binary_dilation(voids, np.ones((3, 3)), iterations=8) & ~voids & ~collar
    assert np.array_equal(np.sort(z), np.flatnonzero(near))
    assert np.array_equal(z, (59.5 - y) * 70 + x - 0.5)


@pytest.mark.parametrize("share", [0.0, 0.2, 0.4, 1.0])
def test_window_size_changes_nothing(share):
    missing = np.random.default_rng(1).random((45, 51)) < share
    assert np.array_equal(find_voids(missing, 10)[2], find_voids(missing, 64)[2])


def test_collar_of_a_slightly_turned_scene_is_left_alone():
    assert find_voids(~ndimage.rotate(np.ones((30, 30), bool), 4, order=0), 16)[1].void_cells == 0


@pytest.mark.parametrize("name", ["out.tif", "out.nc", "out.zarr"])
@pytest.mark.parametrize(
    ("dtype", "nodata", "packing", "fills", "expected"),
    [
        ("int16", 0, {"scale_factor": 0.5, "add_offset": 10.0}, [13.3, 9.9, 1e9], [7, -1, 32767]),
        ("uint8", 255, {}, [2.4, 300, -5], [2, 254, 0]),
        ("float32", -9999, {}, [0.1, -9999, 5], [0.1, -9998.99, 5]),
    ],
)
def test_filled_copy_keeps_valid_cells_bit_for_bit(tmp_path, name, dtype, nodata, packing, fills, expected):
    pytest.importorskip("rasterio")
    stored = np.random.default_rng(2).uniform(1, 200, (5, 6)).astype(dtype)
    stored[2, 1:4] = stored[0, 0] = nodata
    raster = raster_of(stored, _FillValue=nodata, **packing)
    surface = np.full(stored.shape, 77.0)
    surface[2, 1:4], surface[0, 0] = fills, np.nan

    def read_fill(name, rows, columns):
        return surface[rows, columns]

    read = partial(read_filled, raster, read_fill)
    write_raster(
        tmp_path / name, output_format(name), raster.grid, [band_of(raster)], read, {"method": "auto"}
    )
    copy = open_raster(tmp_path / name)
    wanted = stored.copy()
    wanted[2, 1:4] = expected
    assert copy.read_masked()[0].tobytes() == wanted.tobytes() and np.isnan(copy.read()).sum() == 1
    for field in ("grid", "dtype", "nodata", "scale", "offset"):
        assert getattr(copy, field) == getattr(raster, field)
    with open_output(tmp_path / name) as opened:
        xr.testing.assert_equal(filled_dataset(raster, ["z"], read_fill, {}), opened)
        assert opened.attrs["method"] == "auto"
