"""Every method on one recording: the runs, their ranking, and the report."""
