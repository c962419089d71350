"""Sorting the points into the tiles of the quadtree."""
