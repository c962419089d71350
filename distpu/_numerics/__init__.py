"""The mathematics of distpu. Its functions take arrays and give arrays, and know no file format and no Dask.

The method is an RBF partition of unity. Many small radial basis function (RBF) systems are fitted, each on
its own patch, and the surface is their weighted mean. `docs/method.md` describes it as a whole.

From the lowest layer to the highest:

- `method.py` holds the settings, and `simd/` the means to compile.
- `ranges.py` has one helper for arrays, and `volume_error.py` estimates the error of a volume.
- `spatial/` places the patches and finds the points of each.
- `rbf/` holds the kernels, solves their linear systems, and blends the patches.
- `tuning/` chooses each patch's kernel parameters, and fits the patch with them.
- `full_cells/` fits small patches where most cells of a raster hold points.
- `cleaning/` prepares the points, and `refining/` corrects a surface between contours.
- `ground/` finds the ground in a cloud, and `products/` its water and its highest returns.
- `expected_error.py` estimates the error of a whole raster.
- `channel/` gives a river coordinates along and across it.
"""
