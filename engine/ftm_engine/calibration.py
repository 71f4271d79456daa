"""Each station's ranges err by an offset and a scale: measured = scale · true + offset."""

from dataclasses import replace

from ftm_engine.measurements import Ranges
from ftm_engine.venue import Venue


def apply_calibration(ranges: Ranges, venue: Venue) -> Ranges:
    """Correct ranges as the card gave them, each for the channel that its station is on."""
    present = set(ranges.station.tolist())
    range_m = ranges.range_m.copy()
    for station in venue.stations:
        if station.id in present and (calibration := station.calibration):
            rows = ranges.station == station.id
            range_m[rows] = (range_m[rows] - calibration.offset_m) / calibration.scale
    return replace(ranges, range_m=range_m)
