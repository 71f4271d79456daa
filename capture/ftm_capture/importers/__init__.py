"""Readers for the logs that users already have."""
