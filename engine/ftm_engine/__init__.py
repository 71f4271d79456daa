"""The mathematics: venues, measurements, file formats, trackers, simulator and metrics."""
