"""Fitting the patches, and what that shows of the points' errors."""
