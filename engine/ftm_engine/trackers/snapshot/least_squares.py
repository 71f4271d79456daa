"""Linear and nonlinear least squares. See `problems` for the arrays that the functions take."""

import numpy as np
from numpy.typing import ArrayLike

from ftm_engine.arrays import Floats
from ftm_engine.trackers.snapshot.newton import Fit, fit
from ftm_engine.trackers.snapshot.problems import Problems
from ftm_engine.trackers.snapshot.tracker import Snapshots

_IN_LINE = 1e-6
"""Stations whose spread across their line is this share of their spread along it are in line."""


def nls(stations_m: ArrayLike, range_m: ArrayLike, height_m: float | None = None) -> Floats:
    """The positions that minimise the sum of the squared range errors, by Newton's method."""
    return fit(Problems.of(stations_m, range_m), height_m).position_m


def lls(stations_m: ArrayLike, range_m: ArrayLike, height_m: float | None = None) -> Floats:
    """The positions that solve the squared range equations, with x² + y² as a third unknown."""
    problems = Problems.of(stations_m, range_m)
    return _lls(problems, heights_m(problems, height_m))


def heights_m(problems: Problems, height_m: float | None) -> Floats:
    """The height at which a method of the plane works: as given, or as least squares finds it."""
    if height_m is None:
        return fit(problems, None).position_m[:, 2]
    return np.full(len(problems), float(height_m))


def _lls(problems: Problems, height_m: Floats) -> Floats:
    """The UWB paper's eq. 4 to 6. About the stations' centre the column of ones drops out."""
    position_m = np.full((len(problems), 3), np.nan)
    for at, group in problems.by_count():
        centre_m = group.stations_m[..., :2].mean(axis=1)
        places_m = group.stations_m[..., :2] - centre_m[:, None]
        known_m2 = group.level_range_m2(height_m[at]) - (places_m**2).sum(axis=2)
        known_m2 -= known_m2.mean(axis=1, keepdims=True)
        solved_m = np.linalg.pinv(-2 * places_m, rtol=_IN_LINE) @ known_m2[..., None]
        position_m[at] = np.column_stack([centre_m + solved_m[..., 0], height_m[at]])
    return position_m


class Nls(Snapshots):
    """Nonlinear least squares on the newest range of each station."""


class Lls(Snapshots):
    """Linear least squares on the newest range of each station."""

    def _position_m(self, problems: Problems, best: Fit) -> Floats:
        return _lls(problems, best.position_m[:, 2])
