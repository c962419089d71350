"""Kernels, cover, support, tuning and blending: arrays in, arrays out."""
