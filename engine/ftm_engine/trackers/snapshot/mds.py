"""A client's position by multidimensional scaling, coarse and fine.

Equation numbers are those of the paper on FTM with weighted MDS. See `problems` for the arrays
that the functions take.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ftm_engine._jit import inner_kernel, kernel
from ftm_engine.arrays import Floats
from ftm_engine.errors import UnsuitableError
from ftm_engine.robust import SIGMA_PER_MEDIAN
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.snapshot.least_squares import heights_m
from ftm_engine.trackers.snapshot.newton import Fit
from ftm_engine.trackers.snapshot.problems import Problems
from ftm_engine.trackers.snapshot.scaling import HUBER_K, LEAST_SIGMA_M, align, classical_scaling
from ftm_engine.trackers.snapshot.tracker import Snapshots

_STEPS = 500
_CONVERGED_M = 1e-6


def mds(stations_m: ArrayLike, range_m: ArrayLike, height_m: float | None = None) -> Floats:
    """Scale the stations and the client together, then lay the result over the stations."""
    problems = Problems.of(stations_m, range_m)
    return _coarse(problems, heights_m(problems, height_m))


def mds_smacof(
    stations_m: ArrayLike,
    range_m: ArrayLike,
    height_m: float | None = None,
    *,
    huber_k: float = HUBER_K,
) -> Floats:
    """`mds`, refined by SMACOF. A residual beyond `huber_k` sigmas counts for less."""
    problems = Problems.of(stations_m, range_m)
    return _fine(problems, heights_m(problems, height_m), huber_k)


def _coarse(problems: Problems, height_m: Floats) -> Floats:
    position_m = np.full((len(problems), 3), np.nan)
    for at, group in problems.by_count():
        places_m, size = group.stations_m[..., :2], group.range_m.shape[1]
        places = places_m @ (1, 1j)
        distance_m = np.zeros((len(at), size + 1, size + 1))
        distance_m[:, :-1, :-1] = np.abs(places[:, None] - places[..., None])
        level_m = np.sqrt(np.maximum(group.level_range_m2(height_m[at]), 0.0))
        distance_m[:, -1, :-1] = distance_m[:, :-1, -1] = level_m
        client_m = align(classical_scaling(distance_m), places_m)[:, -1]
        position_m[at] = np.column_stack([client_m, height_m[at]])
    return position_m


def _fine(problems: Problems, height_m: Floats, huber_k: float) -> Floats:
    if not huber_k > 0:
        raise UnsuitableError(f"huber_k must be above zero, not {huber_k}.")
    position_m = _coarse(problems, height_m)
    for at, group in problems.by_count():
        offsets_m = np.ascontiguousarray(group.stations_m - position_m[at, None])
        range_m = np.ascontiguousarray(np.maximum(group.range_m, 0.0))
        position_m[at, :2] += _majorise(offsets_m, range_m, float(huber_k))
    return position_m


@kernel
def _majorise(stations_m: Floats, range_m: Floats, huber_k: float) -> Floats:
    """Algorithm 1, from the origin and with the stations held still."""
    count, size = range_m.shape
    position_m, distance_m, sorted_m = np.empty((count, 2)), np.empty(size), np.empty(size)
    for n in range(count):
        q, x, y = stations_m[n], 0.0, 0.0
        for _ in range(_STEPS):
            for i in range(size):
                squared_m2 = (x - q[i, 0]) ** 2 + (y - q[i, 1]) ** 2 + q[i, 2] ** 2
                distance_m[i] = max(math.sqrt(squared_m2), 1e-9)
                _insert(sorted_m, i, abs(range_m[n, i] - distance_m[i]))
            median_m = (sorted_m[(size - 1) // 2] + sorted_m[size // 2]) / 2
            limit_m = huber_k * max(SIGMA_PER_MEDIAN * median_m, LEAST_SIGMA_M)
            total = dx = dy = 0.0
            for i in range(size):
                miss_m = range_m[n, i] - distance_m[i]
                weight = 1.0 if abs(miss_m) <= limit_m else limit_m / abs(miss_m)  # eq. 18, 19
                push = weight * miss_m / distance_m[i]  # eq. 27, 28
                total, dx, dy = total + weight, dx + push * (x - q[i, 0]), dy + push * (y - q[i, 1])
            x, y = x + dx / total, y + dy / total
            if dx * dx + dy * dy < (total * _CONVERGED_M) ** 2:
                break
        position_m[n, 0], position_m[n, 1] = x, y
    return position_m


@inner_kernel
def _insert(values: Floats, count: int, value: float) -> None:
    """Add a value to the first `count`, which are sorted and stay so."""
    while count > 0 and values[count - 1] > value:
        values[count] = values[count - 1]
        count -= 1
    values[count] = value


class Mds(Snapshots):
    """Classical scaling on the newest range of each station."""

    def _position_m(self, problems: Problems, best: Fit) -> Floats:
        return _coarse(problems, best.position_m[:, 2])


class MdsSmacof(Snapshots):
    """Scaling by SMACOF on the newest range of each station. `settings` are for `Snapshots`."""

    def __init__(self, options: Options, *, huber_k: float = HUBER_K, **settings: Any) -> None:
        super().__init__(options, **settings)
        self._huber_k = huber_k

    def _position_m(self, problems: Problems, best: Fit) -> Floats:
        return _fine(problems, best.position_m[:, 2], self._huber_k)
