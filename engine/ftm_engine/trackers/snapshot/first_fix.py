"""First fixes from a stream of beacons: each from its own window, with no memory of the clocks."""

from dataclasses import dataclass, replace

import numpy as np

from ftm_engine.arrays import Floats, Ints
from ftm_engine.fixes import Fixes, Notice
from ftm_engine.measurements import MIN_STATIONS, Broadcasts
from ftm_engine.trackers.interface import require_positive
from ftm_engine.trackers.snapshot.newton import fit
from ftm_engine.trackers.snapshot.problems import Problems
from ftm_engine.trackers.snapshot.quality import Judge, doubts_m, walked_m2
from ftm_engine.trackers.snapshot.unknown_clocks import LOOK_BACK_ROWS, reduce_windows
from ftm_engine.trackers.stations import StationIndex

CLIENT_SIGMA_M, LINK_SIGMA_M, CLOCK_SIGMA_M = 0.6, 1.2, 0.3
"""The noise in Banin et al., section IV: at the client, between stations, and of tracked clocks."""

_LEAST_WEIGHT = 0.01
"""A station counts if its distance is known about a tenth as well as one beacon would give it."""
_BROKEN_SIGMAS = 15.0
"""Residuals as large as this mean that a clock stepped within the window."""
_NO_FIX = (
    f"The clocks were never found. The client must hear a few beacons each of {MIN_STATIONS} "
    "stations that also hear each other. Record for longer, and keep the stations' own rows."
)


@dataclass(frozen=True, eq=False)
class Found:
    at: Ints
    """Which rows of the batch have a position."""
    position_m: Floats
    covariance_m2: Floats
    doubt_m: Floats


class FirstFixes:
    """Keeps the newest rows, and solves the windows that end at chosen ones."""

    def __init__(
        self,
        height_m: float | None,
        sigma_m: float = CLIENT_SIGMA_M,
        link_sigma_m: float = LINK_SIGMA_M,
        adapt: bool = True,
        window_s: float = 1.0,
        speed_m_s: float = 1.0,
    ) -> None:
        require_positive(link_sigma_m=link_sigma_m, window_s=window_s)
        self.stations, self.judge = StationIndex(), Judge(height_m, sigma_m, adapt)
        self._height_m, self._window_s, self._speed_m_s = height_m, window_s, speed_m_s
        self._link_weight = (sigma_m / link_sigma_m) ** 2
        self._rows, self._batch_from = np.empty((0, 4), dtype=np.int64), 0
        self._broken_m2 = (_BROKEN_SIGMAS * sigma_m) ** 2
        self._found = False
        self._last_row: int | None = None

    def take(self, batch: Broadcasts) -> Ints:
        """Add one or more rows. Gives them as tx, rx, ToD and ToA, with indices for ids."""
        tx, rx = self.stations.index(batch.stations, batch.tx, batch.rx)
        self._last_row = int(batch.row[-1])
        kept, rows = self._rows[-LOOK_BACK_ROWS:], np.stack([tx, rx, batch.tod_ps, batch.toa_ps], 1)
        self._rows, self._batch_from = np.concatenate([kept, rows]), len(kept)
        return self._rows[self._batch_from :]

    def solve(self, at: Ints) -> Found:
        """The first fixes at these rows of the last batch, which must be the client's."""
        ends, stations_m = at + self._batch_from, self.stations.positions_m
        windows = reduce_windows(self._rows, ends, stations_m, self._window_s, self._link_weight)
        tied = np.diagonal(windows.weight, axis1=1, axis2=2) > _LEAST_WEIGHT
        good = (tied.sum(axis=1) >= MIN_STATIONS) & (np.abs(windows.noise_m2) < self._broken_m2)
        problems, tied = Problems(windows.stations_m[good], windows.range_m[good]), tied[good]
        best = fit(problems, self._height_m, windows.weight[good], offset_unknown=True)
        quality = self.judge.quality(best, tied.sum(axis=1) - 3, windows.noise_m2[good])
        self._found |= bool(good.any())
        tied_m = np.where(tied[..., None], problems.stations_m, np.nan)
        return Found(
            at[good],
            best.position_m,
            quality.covariance_m2 + walked_m2(windows.age_s[good], self._speed_m_s),
            doubts_m(tied_m, best.position_m, quality, offset_unknown=True),
        )

    def finish(self) -> Fixes:
        """No fixes, and the reason if the stream gave no position at all."""
        if self._last_row is None or self._found:
            return Fixes.empty()
        return replace(Fixes.empty(), notices=(Notice(self._last_row, "no-fix", _NO_FIX),))
