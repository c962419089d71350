"""Measuring volumes between two surfaces."""
