"""By how long a walk's ranges trail its truth. At 1 m/s, a second's mismatch is a metre's error."""

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.robust import centre_and_spread
from ftm_engine.survey.trend import LEAST_SPREAD_M

_LONGEST_DELAY_S = 2.0
_STEP_S = 0.1
_BLOCK_S = 30.0
"""Errors further apart in time than this count as independent."""
_LEAST_BLOCKS = 8
_LEAST_T_SCORE = 4.0


def find_delay(time_s: Floats, place_m: Floats, station_m: Floats, range_m: Floats) -> float:
    """The shift of the truth that fits the short ranges best, or 0 if chance could explain it."""
    distance_m = np.linalg.norm(place_m - station_m, axis=1)
    near = distance_m <= np.median(distance_m) if len(time_s) else np.zeros(0, bool)
    blocks, block = np.unique(time_s[near] // _BLOCK_S, return_inverse=True)
    if len(blocks) < _LEAST_BLOCKS:
        return 0.0
    _, spread_m = centre_and_spread((range_m - distance_m)[near], LEAST_SPREAD_M)

    def misfit_by_block(delay_s: float) -> Floats:
        then_m = places_before(time_s, place_m, delay_s)[near]
        error_m = range_m[near] - np.linalg.norm(then_m - station_m[near], axis=1)
        cauchy = np.log1p(np.square((error_m - np.median(error_m)) / spread_m))
        return np.asarray(np.bincount(block, cauchy), np.float64)

    delays_s = np.arange(-_LONGEST_DELAY_S, _LONGEST_DELAY_S + _STEP_S / 2, _STEP_S).round(3)
    best_s = float(min(delays_s, key=lambda delay_s: misfit_by_block(delay_s).sum()))
    # The misfit's slope at no delay, which is what a real delay tilts in every block alike.
    gain = misfit_by_block(-best_s / 2) - misfit_by_block(best_s / 2)
    return best_s if gain.mean() > _LEAST_T_SCORE * gain.std() / np.sqrt(len(gain)) + 1e-9 else 0.0


def places_before(time_s: Floats, place_m: Floats, delay_s: float) -> Floats:
    """Where the client was this long before each row."""
    if not delay_s:
        return place_m
    order = np.argsort(time_s, kind="stable")
    return np.column_stack(
        [np.interp(time_s - delay_s, time_s[order], p) for p in place_m[order].T]
    )
