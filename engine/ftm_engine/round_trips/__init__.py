"""Ranges from raw round-trip timing, for radios that do not work them out themselves."""

from ftm_engine.round_trips.data_ack import (
    DataAckCalibration,
    calibrate_data_ack,
    data_ack_ranges,
    samples_needed,
)
from ftm_engine.round_trips.exchanges import (
    DW1000_COUNTER,
    FTM_COUNTER,
    Counter,
    double_sided_ranges,
    single_sided_ranges,
)

__all__ = [
    "DW1000_COUNTER",
    "FTM_COUNTER",
    "Counter",
    "DataAckCalibration",
    "calibrate_data_ack",
    "data_ack_ranges",
    "double_sided_ranges",
    "samples_needed",
    "single_sided_ranges",
]
