"""The error of each beacon that a client received at a known place.

The tracker's own filter brings the stations' clocks together, so that what is learned is what it
will meet. A pseudorange minus the true distance is then the client's clock plus the error. The
clock is a smooth curve, and it takes with it whatever all stations' errors share at a moment.
"""

from collections.abc import Iterator

import numpy as np
from scipy.interpolate import make_lsq_spline

from ftm_engine.arrays import Floats, Ints
from ftm_engine.measurements import Broadcasts
from ftm_engine.robust import centre_and_spread
from ftm_engine.survey.trend import LEAST_SPREAD_M
from ftm_engine.trackers.broadcast.live import ROWS_AT_ONCE, LiveFilter
from ftm_engine.trackers.broadcast.state import NONE
from ftm_engine.trackers.interface import Options

_KNOT_SPACING_S = 2.0
_LEAST_ROWS_A_KNOT = 20
_LONGEST_GAP_S = 3.0
_ROUNDS = 5


def broadcast_errors(rows: Broadcasts, place_m: Floats) -> Floats:
    """One error in metres a row, given the client's place at each; NaN where there is none."""
    error_m, time_s = np.full(len(rows), np.nan), np.full(len(rows), np.nan)
    lock = np.full(len(rows), NONE)
    heights_m = place_m[np.isfinite(place_m[:, 2]), 2]
    if not len(heights_m):
        return error_m
    live = LiveFilter(Options(height_m=float(np.median(heights_m))), keep_steps=True)
    for first in range(0, len(rows), ROWS_AT_ONCE):
        track, _ = live.run(rows[first : first + ROWS_AT_ONCE])
        usable = np.isfinite(track.steps["noise_m2"])
        steps, at = track.steps[usable], np.searchsorted(rows.row, track.row[usable])
        distance_m = np.linalg.norm(place_m[at] - steps["place_m"], axis=1)
        error_m[at] = steps["pseudorange_m"] + steps["removed_m"] - distance_m
        time_s[at], lock[at] = steps["time_s"], steps["lock"]
    without_clock_m = np.full(len(rows), np.nan)
    for at in _stretches(np.flatnonzero(np.isfinite(error_m) & (lock != NONE)), time_s, lock):
        without_clock_m[at] = _without_clock(time_s[at] - time_s[at[0]], error_m[at])
    return without_clock_m


def _stretches(rows: Ints, time_s: Floats, lock: Ints) -> Iterator[Ints]:
    """The rows, by time, of each stretch over which the client's clock is one curve."""
    rows = rows[np.lexsort((time_s[rows], lock[rows]))]
    breaks = (np.diff(lock[rows]) != 0) | (np.diff(time_s[rows]) > _LONGEST_GAP_S)
    for stretch in np.split(rows, 1 + np.flatnonzero(breaks)):
        if len(np.unique(time_s[stretch])) >= 2 * _LEAST_ROWS_A_KNOT:
            yield stretch


def _without_clock(time_s: Floats, offset_m: Floats) -> Floats:
    """What is left by a cubic spline, fitted with Cauchy weights against outliers."""
    moments_s = np.unique(time_s)
    pieces = max(min(int(time_s[-1] / _KNOT_SPACING_S), len(moments_s) // _LEAST_ROWS_A_KNOT), 1)
    knots_s = np.pad(np.quantile(moments_s, np.linspace(0, 1, pieces + 1)), 3, "edge")
    left_m, weight = offset_m, np.ones(len(time_s))
    for _ in range(_ROUNDS):
        left_m = left_m - make_lsq_spline(time_s, left_m, knots_s, w=np.sqrt(weight))(time_s)
        _, spread_m = centre_and_spread(left_m, LEAST_SPREAD_M)
        weight = 1 / (1 + np.square(left_m / (2 * spread_m)))
    return left_m
