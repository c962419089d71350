"""Radial basis functions (RBFs): the local interpolants, and the surface that is blended from them.

- `kernels.py` has the radial functions.
- `system.py` solves the linear system of a patch, and cross-validates it.
- `patches.py` holds the fitted patches.
- `evaluation.py` evaluates one of them, in the working memory of `scratch.py`.
- `contour_limits.py` keeps a patch on contours between their levels.
- `blending.py` takes the weighted mean of the patches.
- `bridge.py` evaluates the surface that spans wide gaps in a file of format 3.
- `marks.py` shows the outliers on the blended surface.
- `surface.py` puts those steps together, for a surface that is held in memory.

The choice of each patch's kernel parameters is the work of `tuning/`.
"""
