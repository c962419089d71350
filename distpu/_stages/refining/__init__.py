"""The refine stage: correct a surface through contours with what a network has learned of terrain.

It runs between the plan and the fit. `contour_map.py` finds the contours and a lattice that suits them.
`checking.py` tests the correction on contours that are hidden from it. `refine.py` calls those two, and then
finds the correction itself. docs/contours.md describes the network.
"""
