"""The stages that make products of the ground's raster: flat water, a surface model, and canopy heights.

The patches fit only the ground. All the rest is laid over their chunks afterwards.

- `request.py` settles what a job needs, and tells each piece of the input.
- `clouds.py` keeps, as a piece is read, what is needed of its other returns and of the water's banks.
- `outlines.py` finds the bodies of water in those records.
- `bodies.py` gives each body its level, and stores it.
- `overlay.py` lays the water and the tops over one chunk.
"""
