"""Reducing the points of each crowded cell to one, and listing the cells."""
