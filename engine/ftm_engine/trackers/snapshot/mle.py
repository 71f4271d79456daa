"""The maximum-likelihood positions of Banin et al., section III-A, for broadcast timing."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ftm_engine.arrays import Floats
from ftm_engine.errors import UnsuitableError
from ftm_engine.fixes import Fixes
from ftm_engine.measurements import MIN_STATIONS, Broadcasts
from ftm_engine.trackers.interface import Options, require_positive
from ftm_engine.trackers.snapshot.epochs import Epochs
from ftm_engine.trackers.snapshot.first_fix import (
    CLIENT_SIGMA_M,
    CLOCK_SIGMA_M,
    LINK_SIGMA_M,
    FirstFixes,
)
from ftm_engine.trackers.snapshot.newton import Fit, fit
from ftm_engine.trackers.snapshot.problems import Problems
from ftm_engine.trackers.snapshot.quality import Quality, estimates_of, walked_m2
from ftm_engine.trackers.snapshot.tracked_clocks import TrackedClocks
from ftm_engine.trackers.snapshot.tracker import ROWS_AT_ONCE, Snapshots
from ftm_engine.units import CLIENT, PS_PER_S

_SHARED_CLOCK_M = 5.0
"""How far tracked clocks stray together where the geometry does not show it."""


def first_fix(
    stations_m: ArrayLike,
    tx: ArrayLike,
    rx: ArrayLike,
    flight_m: ArrayLike,
    height_m: float | None = None,
    *,
    sigma_m: float = CLIENT_SIGMA_M,
    link_sigma_m: float = LINK_SIGMA_M,
) -> tuple[Floats, Floats]:
    """Positions (eq. 21) and the stations' clock offsets in metres (eq. 19), if no clock drifts.

    `tx` and `rx` index `stations_m`, or `rx` is `CLIENT`. `flight_m` is c · (ToA − ToD), with one
    row a problem and one column for each pair of `tx` and `rx`.
    """
    require_positive(sigma_m=sigma_m, link_sigma_m=link_sigma_m)
    places_m, tx, rx = np.asarray(stations_m, float), np.asarray(tx), np.asarray(rx)
    flights_m = np.atleast_2d(np.asarray(flight_m, float))
    if not tx.shape == rx.shape == flights_m.shape[1:]:
        raise UnsuitableError("give one sender and one receiver for each column of flights.")
    own, unit = rx == CLIENT, np.eye(len(places_m))
    if not np.isin(np.append(tx, rx[~own]), range(len(places_m))).all():
        raise UnsuitableError(f"tx and rx must count the {len(places_m)} stations from 0.")
    heard = np.unique(tx[own])
    scale = np.where(own, 1.0, sigma_m / link_sigma_m)[:, None]
    clocks = scale * (unit[rx] * ~own[:, None] - unit[tx])  # E of eq. 14, whitened
    distances = (unit[tx] * own[:, None])[:, heard]
    baselines_m = np.linalg.norm(places_m[tx] - places_m[rx], axis=1) * ~own
    measured_m = scale * (flights_m - baselines_m).T

    to_clocks = np.linalg.pinv(clocks)
    left = distances - clocks @ (to_clocks @ distances)  # eq. 20
    weight = left.T @ left
    if np.linalg.matrix_rank(weight, tol=1e-9) < MIN_STATIONS - 1:
        raise UnsuitableError(
            f"the client must hear {MIN_STATIONS} stations that also hear each other."
        )
    unexplained_m = measured_m - clocks @ (to_clocks @ measured_m)
    range_m = np.linalg.pinv(weight, rtol=1e-10) @ (left.T @ unexplained_m)
    problems = Problems.of(places_m[heard], range_m.T)
    position_m = fit(problems, height_m, weight[None], offset_unknown=True).position_m
    distance_m = np.linalg.norm(position_m[:, None] - places_m[heard], axis=2)
    return position_m, (to_clocks @ (measured_m - distances @ distance_m.T)).T


def tracking_fix(
    stations_m: ArrayLike, flight_m: ArrayLike, offset_m: ArrayLike, height_m: float | None = None
) -> Floats:
    """Positions from the client's c · (ToA − ToD) for each station, and known offsets (eq. 25)."""
    return fit(Problems.of(stations_m, np.add(flight_m, offset_m)), height_m).position_m


class MleFirstFix:
    """Solves the last `window_s` of beacons afresh for each of the client's rows.

    `sigma_m` is the noise at the client, and `link_sigma_m` that between stations; with `adapt`
    the residuals can raise both. Where a window has no answer, the last position coasts.
    """

    def __init__(
        self,
        options: Options,
        *,
        sigma_m: float = CLIENT_SIGMA_M,
        link_sigma_m: float = LINK_SIGMA_M,
        adapt: bool = True,
        window_s: float = 1.0,
        speed_m_s: float = 1.0,
    ) -> None:
        self._windows = FirstFixes(
            options.height_m, sigma_m, link_sigma_m, adapt, window_s, speed_m_s
        )
        self._speed_m_s = speed_m_s
        self._last: tuple[Floats, ...] = np.empty((0, 3)), np.empty((0, 3, 3)), np.empty((0, 2))
        self._last_ps = np.empty(0, dtype=np.int64)

    def update(self, batch: Broadcasts) -> Fixes:
        parts = (batch[at : at + ROWS_AT_ONCE] for at in range(0, len(batch), ROWS_AT_ONCE))
        return Fixes.concatenate([Fixes.empty(batch.client_origin_s), *map(self._fixes, parts)])

    def finish(self) -> Fixes:
        return self._windows.finish()

    def _fixes(self, batch: Broadcasts) -> Fixes:
        self._windows.take(batch)
        if not len(own := np.flatnonzero(batch.by_client)):
            return Fixes.empty(batch.client_origin_s)
        found = self._windows.solve(own)
        newest = np.searchsorted(found.at, own, side="right") + len(self._last_ps) - 1
        own, newest = own[newest >= 0], newest[newest >= 0]
        new = found.position_m, found.covariance_m2, found.doubt_m
        position_m, covariance_m2, doubt_m = (
            np.concatenate(pair)[newest] for pair in zip(self._last, new, strict=True)
        )
        solved_ps = np.append(self._last_ps, batch.toa_ps[found.at])[newest]
        self._last = position_m[-1:], covariance_m2[-1:], doubt_m[-1:]
        self._last_ps = solved_ps[-1:]
        coasted_m2 = walked_m2((batch.toa_ps[own] - solved_ps) / PS_PER_S, self._speed_m_s)
        estimates = estimates_of(position_m, covariance_m2 + coasted_m2, ~np.isin(own, found.at))
        fixes = Fixes.from_estimates(
            batch.row[own], batch.toa_ps[own], estimates, batch.client_origin_s
        )
        return self._windows.judge.flagged(fixes, doubt_m)


class _OnTrackedClocks(Snapshots):
    unknowns = 3
    """The client's clock follows whatever its ranges share, which hides that from the residuals."""

    def _estimate(
        self, epochs: Epochs, problems: Problems, best: Fit, quality: Quality
    ) -> tuple[Floats, Floats]:
        """Outside the stations, an error that all clocks share looks like a step away from them."""
        position_m, covariance_m2 = super()._estimate(epochs, problems, best, quality)
        away_m = np.nan_to_num(position_m[:, None] - problems.stations_m)
        units = away_m / np.maximum(np.linalg.norm(away_m, axis=2, keepdims=True), 1e-9)
        total = units.sum(axis=1)[..., None]
        shift = quality.covariance_m2 @ total / quality.noise_m2[:, None, None]
        seen = (problems.count - (total * shift).sum(axis=(1, 2))) / quality.noise_m2
        shared_m2 = 1 / (np.maximum(seen, 0.0) + _SHARED_CLOCK_M**-2)
        return position_m, covariance_m2 + shared_m2[:, None, None] * shift * shift.mT


class MleTracking:
    """Least squares on each station's newest beacon, less its tracked clock.

    `clock_sigma_m` is the error left in a tracked clock. `settings` are for `Snapshots`.
    """

    solver: type[Snapshots] = _OnTrackedClocks

    def __init__(
        self,
        options: Options,
        *,
        sigma_m: float = CLIENT_SIGMA_M,
        clock_sigma_m: float = CLOCK_SIGMA_M,
        **settings: Any,
    ) -> None:
        self._clocks = TrackedClocks(options.height_m)
        noise_m = float(np.hypot(sigma_m, clock_sigma_m))  # eq. 24
        self._snapshots = self.solver(options, sigma_m=noise_m, near_m=np.inf, **settings)

    def update(self, batch: Broadcasts) -> Fixes:
        parts = [Fixes.empty(batch.client_origin_s)]
        for at in range(0, len(batch), 8 * ROWS_AT_ONCE):
            ranges = self._clocks.update(batch[at : at + 8 * ROWS_AT_ONCE])
            parts.append(self._snapshots.update(ranges))
        return Fixes.concatenate(parts)

    def finish(self) -> Fixes:
        return self._clocks.first_fixes.finish()
