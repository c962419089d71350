"""Deciding where the patches lie, how they are fitted, and which cells are filled."""
