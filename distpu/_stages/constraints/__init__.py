"""What shapes the surface besides the points: a shore, breaklines, barriers and a background."""
