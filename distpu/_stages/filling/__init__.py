"""Finding the voids of a raster."""
