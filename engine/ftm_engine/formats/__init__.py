"""Readers and writers of the files that the engine knows."""
