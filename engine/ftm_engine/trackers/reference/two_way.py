"""The EKF published with Intel's Wi-Fi FTM measurement database.

The state is x, y, z and one range bias, each a random walk.
"""

import math

import numpy as np

from ftm_engine._jit import kernel, lean_kernel
from ftm_engine.arrays import Floats, Ints
from ftm_engine.fixes import ESTIMATE_WIDTH, Fixes, State
from ftm_engine.measurements import Ranges
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.reference.start import start_of
from ftm_engine.trackers.stations import StationIndex

_START_VARIANCE = (1.0, 1.0, 0.2**2, 0.5**2)
_WALK_NOISE = (1.0, 1.0, 0.1**2, 0.01**2)
_HEIGHT_VARIANCE = 0.1**2
_SKIP_OVER_M, _DOUBT_OVER_M, _DOUBTFUL_SIGMA_M = 50.0, 30.0, 20.0


class TwoWayReference:
    def __init__(self, options: Options) -> None:
        start_m = start_of(options)
        self._height_m = start_m[2] if options.height_m is None else float(options.height_m)
        self._stations = StationIndex()
        self._x, self._p = np.array([*start_m, 0.0]), np.diag(_START_VARIANCE)
        self._time_ps: int | None = None

    def update(self, batch: Ranges) -> Fixes:
        if not len(batch):
            return Fixes.empty(batch.client_origin_s)
        if self._time_ps is None:
            self._time_ps = int(batch.time_ps[0])
        used = batch[batch.range_m <= _SKIP_OVER_M]
        (station,) = self._stations.index(used.stations, used.station)
        times_ps = np.maximum.accumulate(np.append(self._time_ps, used.time_ps))
        self._time_ps = int(times_ps[-1])
        estimates = np.full((len(used), ESTIMATE_WIDTH), float(State.TRACKING))
        rows = np.diff(times_ps) * 1e-12, station, used.range_m
        _run(self._x, self._p, self._stations.positions_m, *rows, self._height_m, estimates)
        return Fixes.from_estimates(used.row, used.time_ps, estimates, batch.client_origin_s)

    def finish(self) -> Fixes:
        return Fixes.empty()


@kernel
def _run(
    x: Floats,
    p: Floats,
    stations_m: Floats,
    dt_s: Floats,
    station: Ints,
    range_m: Floats,
    height_m: float,
    estimates: Floats,
) -> None:
    work = np.empty((4, 4))
    for k in range(len(range_m)):
        for i in range(4):
            p[i, i] += dt_s[k] * _WALK_NOISE[i]

        at = station[k]
        dx, dy, dz = x[0] - stations_m[at, 0], x[1] - stations_m[at, 1], x[2] - stations_m[at, 2]
        distance_m = max(math.sqrt(dx * dx + dy * dy + dz * dz), 1e-9)
        innovation = range_m[k] - distance_m - x[3]
        sigma_m = max(1.0, 0.4 * range_m[k] - 2)
        if range_m[k] > _DOUBT_OVER_M or _is_far_out(p, innovation, work):
            sigma_m = _DOUBTFUL_SIGMA_M
        h = dx / distance_m, dy / distance_m, dz / distance_m, 1.0
        _update(x, p, h, innovation, sigma_m**2, 3.0)
        _update(x, p, (0.0, 0.0, 1.0, 0.0), height_m - x[2], _HEIGHT_VARIANCE, math.inf)

        for i in range(3):
            estimates[k, i], estimates[k, 3 + i] = x[i], p[i, i]
        estimates[k, 6] = p[0, 1]


@lean_kernel
def _update(
    x: Floats, p: Floats, h: tuple[float, ...], innovation: float, variance: float, gate: float
) -> None:
    """The Kalman update, unless the innovation is `gate` or more of its standard deviations."""
    u = _dot(p, 0, h), _dot(p, 1, h), _dot(p, 2, h), _dot(p, 3, h)
    s = u[0] * h[0] + u[1] * h[1] + u[2] * h[2] + u[3] * h[3] + variance
    if innovation * innovation < gate * gate * s:
        inverse = 1 / s
        for i in range(4):
            x[i] += u[i] * inverse * innovation
            for j in range(4):
                p[i, j] -= u[i] * u[j] * inverse


@lean_kernel
def _dot(p: Floats, i: int, h: tuple[float, ...]) -> float:
    total: float = p[i, 0] * h[0] + p[i, 1] * h[1] + p[i, 2] * h[2] + p[i, 3] * h[3]
    return total


@lean_kernel
def _is_far_out(p: Floats, innovation: float, work: Floats) -> bool:
    """Whether |innovation| > 1 m + the root of the sum of P's three largest singular values.

    That sum is the trace less the smallest eigenvalue, so the question is whether the smallest
    exceeds a bound. It does if P − bound · I is positive definite, which elimination shows.
    """
    excess_m = abs(innovation) - 1
    bound = p[0, 0] + p[1, 1] + p[2, 2] + p[3, 3] - excess_m * excess_m
    if excess_m <= 0 or bound <= 0:
        return excess_m > 0
    for i in range(4):
        for j in range(4):
            work[i, j] = p[i, j] - bound * (i == j)
    for pivot in range(4):
        if work[pivot, pivot] <= 0:
            return False
        for i in range(pivot + 1, 4):
            for j in range(pivot + 1, 4):
                work[i, j] -= work[i, pivot] * work[pivot, j] / work[pivot, pivot]
    return True
