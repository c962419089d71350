"""Rivers: a second set of patches, which measure distance along a channel and across it.

`rivers.py` finds the rivers of a survey and their points, and `follow.py` runs one task for each. That task
is in `bed.py`. It fits the points as any small job would, in the channel's own coordinates (`trials.py`), and
gives the bed on a lattice. The blend lays that over the ordinary surface.
"""
