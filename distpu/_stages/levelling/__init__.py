"""Levelling: making survey lines agree where they cross."""
