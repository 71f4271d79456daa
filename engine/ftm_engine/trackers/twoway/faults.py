"""Stations at fault: a stated position or a calibration that is metres off.

Two CUSUM tests (Page 1954) hold each station's ranges against a track that the others bear out.
A quick one looks for ranges that are too short, which no wall explains. A slow one asks whether
the station would fit better a few metres away, and needs the client to walk by.
"""

import math

import numpy as np

from ftm_engine._jit import inner_kernel
from ftm_engine.arrays import Floats
from ftm_engine.trackers.twoway.events import MENDED, MISPLACED
from ftm_engine.trackers.twoway.gaussian import mean_of
from ftm_engine.trackers.twoway.state import (
    OFFSET,
    SHIFTS,
    Bank,
    Hypothesis,
    Link,
    Station,
    X,
    Y,
    Z,
)

_FITS_M = 1.5
_USUAL_ERROR_M = 2.0
"""A range that is shorter by more adds to the suspicion, by 1 at most; one that fits lowers it."""
_FAULT_SUSPICION = 4.0
_MENDING = 0.05
"""A misplaced station fits from some directions, so it must go on fitting for long."""

_SHIFTS_M = np.resize([3.5, 6.0], SHIFTS) * np.exp(2j * np.pi * np.arange(SHIFTS) / SHIFTS)
_NEAR_M = 12.0
"""From further away, too many ranges take a detour to tell."""
_INDEPENDENT_M = 2.0
_LONG_CREDIT = 0.5
"""Walls lengthen ranges for longer than the density allows for."""
_FAULT_ODDS = 9.0
_LEAST_ODDS = -40.0


@inner_kernel
def judge_station(
    bank: Bank, leader: Hypothesis, link: Link, station: Station, events: Floats, row: int
) -> None:
    error_m, odds = leader.error_m, _odds_of_a_shift(bank, leader, link, station)
    usual_m = max(_USUAL_ERROR_M * math.exp(bank.log_noise), _FITS_M)
    evidence = min(abs(error_m) / usual_m - 1.0, 1.0 if error_m < 0.0 else 0.0)
    if station.faulty:
        evidence = -_MENDING if abs(error_m) < _FITS_M else _MENDING * (evidence > 0.0)
    station.suspicion = min(max(station.suspicion + evidence, 0.0), _FAULT_SUSPICION)
    if station.faulty and station.suspicion == 0.0 and odds < 0.0:
        station.faulty, events[row, MENDED] = 0, 1.0
    elif not station.faulty and (station.suspicion == _FAULT_SUSPICION or odds > _FAULT_ODDS):
        station.faulty, events[row, MISPLACED] = 1, 1.0


@inner_kernel
def _odds_of_a_shift(bank: Bank, leader: Hypothesis, link: Link, station: Station) -> float:
    """Add the newest range to each shift's log-odds, and give the best of them."""
    place = complex(mean_of(leader, X), mean_of(leader, Y))
    weight = min(abs(place - station.judged_at) / _INDEPENDENT_M, 1.0)
    station.judged_at = place
    apart = place - complex(link.position_m[0], link.position_m[1])
    above_m = link.position_m[2] - mean_of(leader, Z)
    range_m, noise_m = link.range_m - mean_of(leader, OFFSET), math.exp(bank.log_noise)
    stated_m, best = math.hypot(abs(apart), above_m), _LEAST_ODDS
    stated = _log_density(range_m, stated_m, noise_m)
    for shift in range(SHIFTS):
        shifted_m = math.hypot(abs(apart - _SHIFTS_M[shift]), above_m)
        if min(stated_m, shifted_m) < _NEAR_M:
            gain = weight * (_log_density(range_m, shifted_m, noise_m) - stated)
            gain *= _LONG_CREDIT if gain > 0.0 and range_m > stated_m else 1.0
            odds = station.shift_odds[shift] + gain
            station.shift_odds[shift] = min(max(odds, _LEAST_ODDS), 2.0 * _FAULT_ODDS)
        best = max(best, station.shift_odds[shift])
    return best


@inner_kernel
def _log_density(range_m: float, distance_m: float, noise_m: float) -> float:
    """Of a range: direct with a Gaussian error, or on a detour with an exponential one."""
    error_m, detour_m = range_m - distance_m, 4.0
    share = 0.05 + 0.85 / (1.0 + (distance_m / 11.0) ** 4)
    direct = math.exp(-0.5 * (error_m / noise_m) ** 2) / (math.sqrt(math.tau) * noise_m)
    detour = math.exp(min(-error_m / detour_m, error_m / noise_m)) / (detour_m + noise_m)
    return math.log(share * direct + (1.0 - share) * detour + 0.002)
