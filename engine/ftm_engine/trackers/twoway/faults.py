"""Stations at fault: a stated position that is metres off, or an offset that steps."""

import math

from ftm_engine._jit import inner_kernel
from ftm_engine.arrays import Floats
from ftm_engine.trackers.twoway.notices import MENDED, MISPLACED, OFFSET_STEP
from ftm_engine.trackers.twoway.state import WILD, Bank, Hypothesis, Station

_FITS_M = 1.5
_USUAL_ERROR_M = 2.0
"""Greater errors add to a station's suspicion, by 1 a range at most, and smaller ones lower it."""
_FAULT_SUSPICION = 4.0
_SURELY_WILD = 0.6
_MENDING = 0.05

_STEP_M = 3.0
_STEADY_M = 1.4
"""A run of errors ends at one that is further than this from its mean."""
_ROWS_BEFORE_STEP = 12
_ROWS_AFTER_STEP = 5


@inner_kernel
def judge_station(
    bank: Bank, leader: Hypothesis, link: int, station: Station, events: Floats, row: int
) -> None:
    """Hold a station's newest range against a track that the others bear out."""
    error_m = leader.error_m
    step_m = _step_m(station, error_m)
    if station.fault:
        if _fits_again(station, error_m):
            station.fault, station.suspicion, events[row, MENDED] = 0, 0.0, 1.0
        return
    # A CUSUM test (Page 1954). A long range is no evidence if a detour explains it.
    usual_m = max(_USUAL_ERROR_M * math.exp(bank.log_noise), _FITS_M)
    evidence = min(abs(error_m) / usual_m - 1.0, 1.0)
    if error_m > 0.0 and leader.level[link, WILD] < _SURELY_WILD:
        evidence = min(evidence, 0.0)
    station.suspicion = max(station.suspicion + evidence, 0.0)
    suspect = station.suspicion >= _FAULT_SUSPICION
    if suspect or (step_m and station.run_rows == _ROWS_AFTER_STEP):
        station.fault, station.suspicion = OFFSET_STEP if step_m else MISPLACED, _FAULT_SUSPICION
        events[row, station.fault] = step_m if step_m else error_m


@inner_kernel
def _fits_again(station: Station, error_m: float) -> bool:
    """A misplaced station fits from some directions, so it must go on fitting for longer."""
    if station.fault == OFFSET_STEP:
        return bool(station.run_rows >= _ROWS_AFTER_STEP and abs(station.run_m) < _FITS_M)
    change = -_MENDING if abs(error_m) < _FITS_M else _MENDING
    station.suspicion = min(station.suspicion + change, _FAULT_SUSPICION)
    return bool(station.suspicion <= 0.0)


@inner_kernel
def _step_m(station: Station, error_m: float) -> float:
    """The size of a step from one steady error to the newest run of errors; else 0."""
    if abs(error_m - station.run_m) > _STEADY_M:
        station.run_rows = 0
    station.run_rows += 1
    station.run_m += (error_m - station.run_m) / min(station.run_rows, _ROWS_BEFORE_STEP)
    station.steady_left -= 1
    if station.run_rows >= _ROWS_BEFORE_STEP and abs(station.run_m) < _FITS_M:
        station.steady_m, station.steady_left = station.run_m, 2 * _ROWS_AFTER_STEP
    step_m: float = station.run_m - station.steady_m
    return step_m if station.steady_left > 0 and abs(step_m) > _STEP_M else 0.0
