"""Self-positioning: where the stations stand, from the ranges between them alone."""
