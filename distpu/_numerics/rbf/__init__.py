"""Radial basis functions (RBFs): the local interpolants, and the surface that is blended from them.

- `kernels.py` has the radial functions.
- `system.py` solves the linear system of a patch, and cross-validates it.
- `patches.py` holds the fitted patches.
- `blending.py` evaluates them, and takes their weighted mean.
- `bridge.py` evaluates the surface that spans wide gaps in a file of format 3.
- `marks.py` shows the outliers on the blended surface.
- `surface.py` puts those steps together, for a surface that is held in memory.

The choice of each patch's kernel parameters is the work of `tuning/`.
"""
