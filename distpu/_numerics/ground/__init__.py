"""Finding the ground in a point cloud or a surface model.

The work is done on the lowest point of each cell of a lattice, which is called its *candidate*.

- `candidates.py` picks those, and sets aside the ones that are noise below the ground.
- `openings.py` finds *seeds*: the candidates that no opening shows to stand on an object.
- `planes.py` fits a plane around each candidate to the nearest that are accepted so far.
- `surface.py` accepts and rejects candidates by their height above those planes, over several rounds. Each
  tolerance follows from the scatter, the slope and the spacing of the ground nearby, and from the vegetation.
  Last, every point is held against the plane of its cell.

Lengths and heights are in cells, which are a metre wide unless the points are sparse. Arrays of cells are
flattened, and have an empty rim, so that a fixed step in them leads to a neighbour.
"""
