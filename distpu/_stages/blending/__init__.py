"""Blending the fitted patches into the chunks of a raster."""
