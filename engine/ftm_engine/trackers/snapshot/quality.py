"""How far to trust a snapshot: its noise, its covariance, and whether another place fits too."""

from dataclasses import dataclass

import numpy as np

from ftm_engine._jit import kernel
from ftm_engine.arrays import Bools, Floats, Ints
from ftm_engine.fixes import Fixes, State
from ftm_engine.trackers.geometry import GeometryFlag, doubt_m
from ftm_engine.trackers.interface import require_positive
from ftm_engine.trackers.snapshot.newton import HEIGHT_SIGMA_M, Fit

_POOL_ROWS = 100
_POOL_COUNTS_AS = 4
"""In a snapshot's noise, that of the recent ones weighs as much as this many spare stations."""
_LARGEST_POOLED_M = 15.0
_WIDEST_M = 1000.0
"""The sigma along a direction that the stations say nothing of."""
_RIVAL_CHI2 = 6.0
"""A second valley matters if it is at least 5% as likely as the best."""
_USELESS_M = 10.0


@dataclass(frozen=True, eq=False)
class Quality:
    noise_m2: Floats
    """The variance of one range."""
    covariance_m2: Floats
    """Of the least-squares position; shape (problems, 3, 3)."""
    rival_m: Floats
    """The step in x and y to a second valley that fits about as well, or zero."""


class Judge:
    """Judges the snapshots of one stream, and makes their fixes.

    With `adapt`, `sigma_m` is only the least noise: larger residuals raise it.
    """

    def __init__(self, height_m: float | None, sigma_m: float, adapt: bool) -> None:
        require_positive(sigma_m=sigma_m)
        self._height_known, self._least_m2, self._adapt = height_m is not None, sigma_m**2, adapt
        self._pool = np.zeros(2)
        self._flag = GeometryFlag()

    def quality(self, best: Fit, spare: Ints, least_m2: Floats | float = 0.0) -> Quality:
        """`spare` counts each problem's stations beyond those that a position takes."""
        noise_m2 = np.full(len(spare), self._least_m2, dtype=np.float64)
        if self._adapt:
            seen_m2 = _pooled(self._pool, best.cost_m2.copy(), spare.astype(np.float64))
            noise_m2 = np.maximum(noise_m2, np.maximum(seen_m2, least_m2))
        information = best.information / noise_m2[:, None, None]
        information += np.diag(np.array([_WIDEST_M, _WIDEST_M, HEIGHT_SIGMA_M]) ** -2)
        axes = 2 if self._height_known else 3
        covariance_m2 = np.zeros_like(information)
        covariance_m2[:, :axes, :axes] = np.linalg.inv(information[:, :axes, :axes])
        close = best.rival_cost_m2 - best.cost_m2 < _RIVAL_CHI2 * noise_m2
        return Quality(noise_m2, covariance_m2, best.rival_m * close[:, None])

    def flagged(self, fixes: Fixes, doubt_m: Floats) -> Fixes:
        return self._flag.apply(fixes, doubt_m)


def doubts_m(
    stations_m: Floats, position_m: Floats, quality: Quality, offset_unknown: bool = False
) -> Floats:
    """The longer of two steps: to the second valley, and the one that the geometry leaves open."""
    open_m = doubt_m(
        stations_m, position_m, np.sqrt(quality.noise_m2), offset_unknown=offset_unknown
    )
    longer = np.hypot(*quality.rival_m.T) > np.hypot(*open_m.T)
    return np.where(longer[:, None], quality.rival_m, open_m)


def estimates_of(position_m: Floats, covariance_m2: Floats, stale: Bools) -> Floats:
    """Rows for `Fixes.from_estimates`."""
    variances_m2 = covariance_m2[:, [0, 1, 2, 0], [0, 1, 2, 1]]
    useless = variances_m2[:, 0] + variances_m2[:, 1] > _USELESS_M**2
    state = np.where(useless, State.SEARCHING, np.where(stale, State.COASTING, State.TRACKING))
    return np.column_stack([position_m, variances_m2, state])


def walked_m2(age_s: Floats, speed_m_s: float) -> Floats:
    """The covariance of a walk of this long in an unknown direction."""
    return np.asarray((speed_m_s * age_s[:, None, None]) ** 2 * np.diag([0.5, 0.5, 0.0]))


@kernel
def _pooled(pool: Floats, cost_m2: Floats, spare: Floats) -> Floats:
    """Each problem's variance, from its own residuals and from those of the problems before it."""
    noise_m2, kept = np.empty(len(spare)), 1 - 1 / _POOL_ROWS
    for n in range(len(spare)):
        pool[0] = kept * pool[0] + min(cost_m2[n], spare[n] * _LARGEST_POOLED_M**2)
        pool[1] = kept * pool[1] + spare[n]
        usual_m2 = pool[0] / max(pool[1], 1.0)
        noise_m2[n] = (cost_m2[n] + _POOL_COUNTS_AS * usual_m2) / (spare[n] + _POOL_COUNTS_AS)
    return noise_m2
