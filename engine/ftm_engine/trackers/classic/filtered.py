"""What both Kalman trackers share: their start, their range update, and their way back.

The state is x, y and their velocities. The height and the noise come from each row's snapshot.
"""

import math
from typing import Any

import numpy as np

from ftm_engine._jit import inner_kernel
from ftm_engine.arrays import Floats
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.kalman import correct, restart
from ftm_engine.trackers.snapshot.epochs import Epochs
from ftm_engine.trackers.snapshot.newton import Fit
from ftm_engine.trackers.snapshot.problems import Problems
from ftm_engine.trackers.snapshot.quality import Quality, doubts_m, walked_m2
from ftm_engine.trackers.snapshot.tracker import Snapshots
from ftm_engine.units import PS_PER_S

STATES = 4
# The columns of a row that goes into a filter.
DT, _STATION, _RANGE, _NOISE, _SNAPSHOT, _SNAPSHOT_M2, _SURE = 0, 1, 4, 5, 6, 9, 10

_START_M2 = 2.0**2
_GROSS_M = 30.0
_ASTRAY_M, _ASTRAY_SIGMAS, _ASTRAY_ROWS = 3.0, 4.0, 10
_LOST_M2 = 20.0**2


class Filtered(Snapshots):
    """Takes each range once, at its own time. `settings` are for `Snapshots`."""

    def __init__(self, options: Options, sigma_m: float, **settings: Any) -> None:
        super().__init__(options, sigma_m=sigma_m, **settings)
        self._own_m2 = sigma_m**2
        self._x, self._p = np.zeros(STATES), np.diag([math.inf, math.inf, 0.0, 0.0])
        self._astray_rows = np.zeros(1)
        self._time_ps = np.empty(0, dtype=np.int64)
        if options.start_m is not None:
            self._x[:2] = options.start_m[:2]
            self._p[0, 0] = self._p[1, 1] = _START_M2

    def _follow(self, rows: Floats, out: Floats) -> None:
        """Filter the rows, and write x, y and the variances xx, yy and xy after each."""
        raise NotImplementedError

    def _estimate(
        self, epochs: Epochs, problems: Problems, best: Fit, quality: Quality
    ) -> tuple[Floats, Floats]:
        before_ps = self._time_ps if len(self._time_ps) else epochs.time_ps[:1]
        dt_s = np.maximum(np.diff(epochs.time_ps, prepend=before_ps), 0) / PS_PER_S
        self._time_ps = epochs.time_ps[-1:]
        snapshot_m2 = quality.covariance_m2 + walked_m2(
            np.nanmean(epochs.age_s, axis=1), self._speed_m_s
        )
        rows = np.column_stack(
            [
                dt_s,
                epochs.stations_m[:, 0],
                np.where(epochs.age_s[:, 0] == 0, epochs.range_m[:, 0], np.nan),
                quality.noise_m2,
                best.position_m,
                snapshot_m2[:, 0, 0] + snapshot_m2[:, 1, 1],
                ~doubts_m(problems.stations_m, best.position_m, quality).any(axis=1),
            ]
        )
        out = np.empty((len(rows), 5))
        self._follow(np.ascontiguousarray(rows), out)
        # Noise beyond the radio's own is multipath, which lasts and so does not average out.
        covariance_m2 = quality.covariance_m2.copy()
        covariance_m2[:, :2, :2] *= (1 - self._own_m2 / quality.noise_m2)[:, None, None]
        covariance_m2[:, :2, :2] += out[:, [2, 4, 4, 3]].reshape(-1, 2, 2)
        return np.column_stack([out[:, :2], best.position_m[:, 2]]), covariance_m2


@inner_kernel
def restart_if_lost(x: Floats, p: Floats, astray_rows: Floats, row: Floats) -> bool:
    """Start from the snapshot: at first, after a long gap, or when sure ones keep disagreeing."""
    gap_m = math.hypot(x[0] - row[_SNAPSHOT], x[1] - row[_SNAPSHOT + 1])
    if row[_SURE]:
        far = gap_m > _ASTRAY_M + _ASTRAY_SIGMAS * math.sqrt(row[_SNAPSHOT_M2])
        astray_rows[0] = astray_rows[0] + 1 if far else 0
    vague = not p[0, 0] + p[1, 1] < max(_LOST_M2, 4 * row[_SNAPSHOT_M2])
    if not vague and astray_rows[0] < _ASTRAY_ROWS:
        return False
    astray_rows[0] = 0
    for axis in range(2):
        restart(x, p, axis, row[_SNAPSHOT + axis], row[_SNAPSHOT_M2])
        restart(x, p, 2 + axis, 0.0, 0.0)
    return True


@inner_kernel
def observe(x: Floats, p: Floats, row: Floats, ph: Floats) -> None:
    """The update for one range, linearised at the state (the UWB paper's eq. 8 and 13)."""
    dx, dy = x[0] - row[_STATION], x[1] - row[_STATION + 1]
    dz = row[_SNAPSHOT + 2] - row[_STATION + 2]
    distance_m = max(math.sqrt(dx * dx + dy * dy + dz * dz), 1e-9)
    for i in range(STATES):
        ph[i] = (p[i, 0] * dx + p[i, 1] * dy) / distance_m
    innovation_m = row[_RANGE] - distance_m
    if abs(innovation_m) < _GROSS_M:
        variance_m2 = (ph[0] * dx + ph[1] * dy) / distance_m + row[_NOISE]
        correct(x, p, STATES, ph, innovation_m, variance_m2)


@inner_kernel
def write_fix(x: Floats, p: Floats, out: Floats) -> None:
    out[0], out[1], out[2], out[3], out[4] = x[0], x[1], p[0, 0], p[1, 1], p[0, 1]
