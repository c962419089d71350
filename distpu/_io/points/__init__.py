"""Read scattered points from files and tables, in pieces that workers can read on their own."""

from distpu._io.points.contract import Block, Piece, PointSource, ReadOptions
from distpu._io.points.opening import open_points

__all__ = ["Block", "Piece", "PointSource", "ReadOptions", "open_points"]
