"""The geometry of a river's channel, in which patches measure distance along it and across it.

- `sections.py` recognises cross-sections and zig-zags, and gives the line through their middles.
- `corridor.py` gives the banks: from a polygon, or from a centreline and the points beside it.
- `lattice.py` covers the corridor with nodes, and smooths a field on those.
- `chart.py` gives each node its two coordinates.

All of it is on a plane, with x and y in one unit. It needs no shapely, which a plain install lacks.
"""
