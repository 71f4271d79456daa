"""How each row errs along a given track, once all clocks are solved."""

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.measurements import Broadcasts
from ftm_engine.trackers.broadcast.live import ROWS_AT_ONCE, LiveFilter, Track
from ftm_engine.trackers.broadcast.smoother import smoothed
from ftm_engine.trackers.broadcast.state import OFFSET, X, Z
from ftm_engine.trackers.interface import Options

_OFFSET_M2 = 10.0**2
"""How far the clock that fits the given track may be from the one that fits the tracker's own."""


def residuals_along(measurements: Broadcasts, track_m: Floats) -> Floats:
    """Each row's measured length minus the straight one, in metres; NaN where there is none.

    `track_m` has the client's x, y and z for each row, NaN where unknown. The stations' clocks are
    the tracker's own, so taking these errors off the client's rows leaves it consistent. What all
    of the client's rows have in common at one time cannot be told from its clock, and is left out.
    """
    live, errors_m = LiveFilter(Options(), keep_steps=True), np.empty(len(measurements))
    for first in range(0, len(measurements), ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        outcome = live.run(measurements[rows])
        errors_m[rows] = outcome.link_residual_m
        fixed = first + outcome.fixed
        errors_m[fixed] = _client_errors_m(outcome.track, track_m[fixed])
    return errors_m


def _client_errors_m(track: Track, position_m: Floats) -> Floats:
    """With the known distances taken off, each beacon is as if the client stood still at its
    sender. The smoother then has only the client's clock to find."""
    steps = track.steps
    position_m[:, 2] = np.where(np.isnan(position_m[:, 2]), steps["x"][:, Z], position_m[:, 2])
    distance_m = np.linalg.norm(position_m - steps["place_m"], axis=1)
    steps["pseudorange_m"] += steps["removed_m"] - distance_m
    steps["noise_m2"][np.isnan(distance_m)] = np.inf
    for field in ("place_m", "speed_m2", "delay_m", "detours"):
        steps[field] = 0.0
    steps["x"][:, X:] = steps["p"][:, X:] = steps["p"][:, :, X:] = 0.0
    steps["p"][:, OFFSET, OFFSET] += _OFFSET_M2
    return smoothed(steps, track.estimates, height_m2=0.0)[1]
