"""Pictures. They need the extra `plot`, and no display."""
