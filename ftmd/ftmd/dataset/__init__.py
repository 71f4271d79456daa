"""A recording as one folder: its sources, what is derived from them, and how good it is."""
