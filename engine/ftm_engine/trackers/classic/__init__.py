"""The papers' plain Kalman trackers for two-way ranges."""
