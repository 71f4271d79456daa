"""Walls and the outline of the building, read from the venue's image."""
