"""What the methods that work on the newest range of each station have in common."""

from dataclasses import replace

import numpy as np

from ftm_engine.arrays import Bools, Floats
from ftm_engine.errors import UnsuitableError
from ftm_engine.fixes import Fixes
from ftm_engine.measurements import MIN_STATIONS, Ranges
from ftm_engine.trackers.interface import Options, require_positive
from ftm_engine.trackers.snapshot.epochs import Epochs, NewestRanges
from ftm_engine.trackers.snapshot.newton import Fit, fit
from ftm_engine.trackers.snapshot.problems import Problems
from ftm_engine.trackers.snapshot.quality import Judge, Quality, doubts_m, estimates_of, walked_m2

ROWS_AT_ONCE = 2**12
"""Longer batches are cut, which bounds the working memory."""


class Snapshots:
    """For each row, the least-squares position from the newest ranges. Subclasses go on from it.

    `sigma_m` is a range's noise; with `adapt` the residuals can raise it. Ranges count for
    `max_age_s`, and `speed_m_s` says how fast they go stale. Walls lengthen long ranges by many
    metres, so those beyond `near_m` count only if they are among the `nearest` shortest, or if
    all the ranges agree with one position to within `agree_m`.
    """

    offset_unknown = False
    unknowns = 2
    """How many ranges a position uses up. Only the rest show the noise."""

    def __init__(
        self,
        options: Options,
        *,
        sigma_m: float = 0.84,
        adapt: bool = True,
        max_age_s: float = 3.0,
        speed_m_s: float = 1.0,
        near_m: float = 15.0,
        nearest: int = 3,
        agree_m: float = 0.5,
    ) -> None:
        require_positive(max_age_s=max_age_s)
        if nearest < MIN_STATIONS:
            raise UnsuitableError(f"nearest must be at least {MIN_STATIONS}, not {nearest}.")
        self._near_m, self._nearest, self._agree_m = near_m, nearest, agree_m
        self._height_m, self._speed_m_s = options.height_m, speed_m_s
        self._window = NewestRanges(max_age_s, at_least=MIN_STATIONS)
        self._judge = Judge(options.height_m, sigma_m, adapt)

    def update(self, batch: Ranges) -> Fixes:
        parts = [Fixes.empty(batch.client_origin_s)]
        for first in range(0, len(batch), ROWS_AT_ONCE):
            epochs = self._window.update(batch[first : first + ROWS_AT_ONCE])
            if len(epochs := epochs[epochs.count >= MIN_STATIONS]):
                parts.append(self._fixes(epochs, batch.client_origin_s))
        return Fixes.concatenate(parts)

    def finish(self) -> Fixes:
        return Fixes.empty()

    def _fixes(self, epochs: Epochs, origin_s: int) -> Fixes:
        range_m, age_s = np.where(self._used(epochs), [epochs.range_m, epochs.age_s], np.nan)
        epochs = replace(epochs, range_m=range_m, age_s=age_s)
        problems = Problems.of(epochs.stations_m, range_m)
        best = fit(problems, self._height_m, offset_unknown=self.offset_unknown)
        quality = self._judge.quality(best, problems.count - self.unknowns)
        position_m, covariance_m2 = self._estimate(epochs, problems, best, quality)
        stale = np.nanmax(epochs.age_s, axis=1) > self._window.max_age_s
        estimates = estimates_of(position_m, covariance_m2, stale)
        return self._judge.flagged(
            Fixes.from_estimates(epochs.row, epochs.time_ps, estimates, origin_s),
            doubts_m(problems.stations_m, position_m, quality, self.offset_unknown),
        )

    def _used(self, epochs: Epochs) -> Bools:
        rank = epochs.range_m.argsort(axis=1, kind="stable").argsort(axis=1)
        used = (epochs.range_m <= self._near_m) | (rank < self._nearest)
        at = np.flatnonzero(used.sum(axis=1) < epochs.count)
        whole = fit(Problems(epochs.stations_m[at], epochs.range_m[at]), self._height_m)
        used[at[whole.cost_m2 < self._agree_m**2 * (epochs.count[at] - 2)]] = True
        return np.asarray(used)

    def _estimate(
        self, epochs: Epochs, problems: Problems, best: Fit, quality: Quality
    ) -> tuple[Floats, Floats]:
        """Each row's position and covariance.

        Least squares is efficient, so its error is uncorrelated with its gap to another method,
        whose mean squared error is then the sum of the two.
        """
        position_m = self._position_m(problems, best)
        gap_m = position_m - best.position_m
        stale_m2 = walked_m2(np.nanmean(epochs.age_s, axis=1), self._speed_m_s)
        return position_m, quality.covariance_m2 + stale_m2 + gap_m[:, None] * gap_m[..., None]

    def _position_m(self, problems: Problems, best: Fit) -> Floats:
        return best.position_m
