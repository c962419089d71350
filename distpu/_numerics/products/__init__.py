"""The numerics of lidar products: where water lies, what level it has, and the top of what stands on land.

- `kinds.py` notes which kinds of return each cell of a lattice holds.
- `open_water.py` finds from those the cells that may be water.
- `axis.py` finds the line along the middle of a body of water, with its branches.
- `levels.py` gives a body one level, or levels that fall along that line.
- `tops.py` makes a surface of the highest return in each cell.

Heights grow upward here, and are in metres. SciPy is imported only by the functions that use it.
"""
