"""Campaigns: many runs of trackers, over seeds, settings and methods or over recordings."""
