"""What a job needs in order to make its raster in parts: a large job on tiles, and an update.

A *part* is a rectangle of a few chunks. It is made as a small job of its own, from the points in a *region*
around it and with the whole job's calibration. `catalogue.py` knows where each piece of the input lies.
`regions.py` reads the pieces, and cuts a region out of them. `parcels.py` spares the parts of a dense survey
from reducing the same points. `accounts.py` finds what each chunk has depended on, which proves that the
region was wide enough. `changes.py` uses the same to tell what an update must redo.
"""
