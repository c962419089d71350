"""The stage that finds the ground in points that have no classes.

It comes before the read stage, and reads the input once for itself.

- `find.py` keeps the lowest points of each cell of a lattice, and judges those one window at a time.
- `label.py` says which of a table's points are ground, by the windows that it lies in.

The windows are fixed in the job's CRS, so the result does not depend on how the points are cut into files.
`distpu._numerics.ground` has the method.
"""
