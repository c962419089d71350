"""The surface where most cells of a raster hold points, as they do in lidar and multibeam.

There, a search for each patch's points and variogram gains nothing. So *small patches* lie on the raster's
own cells. Each kriges the points of the nearest cells, with one of a few fixed variograms.

- `cells.py` sorts the points of a rectangle into its cells.
- `patches.py` places the small patches, chooses their smoothing, and fits them.
- `doubts.py` finds the points that may be blunders. No small patch uses those.
- `surface.py` blends the small patches, and says which points the ordinary patches still need.

Positions are in cells, east and south of the rectangle's north-west corner. A cell's result depends on no
point that is more than `surface.REACH` cells away, so rectangles that overlap by that much agree bit for bit.
"""
