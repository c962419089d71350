"""The numerics of the learned correction to a surface through contours.

A contour map is first fitted by an untuned spline. The refine stage samples that spline on a square lattice,
and a small neural network predicts its error at each node. docs/contours.md describes the whole method.

    features   what the network is shown
    network    the network itself
    lattice    the correction on one window of the lattice, and where it may be used
    check      a trial with hidden contours, which sets the weight that the correction gets on this map
"""
