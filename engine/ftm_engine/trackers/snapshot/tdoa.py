"""Least squares on time differences of arrival, as in the Liaison paper's section IV.A."""

import numpy as np
from numpy.typing import ArrayLike

from ftm_engine.arrays import Floats
from ftm_engine.trackers.snapshot.mle import MleTracking
from ftm_engine.trackers.snapshot.newton import fit
from ftm_engine.trackers.snapshot.problems import Problems
from ftm_engine.trackers.snapshot.tracker import Snapshots


def tdoa(stations_m: ArrayLike, arrival_m: ArrayLike, height_m: float | None = None) -> Floats:
    """The positions that best fit the differences between every two arrivals.

    `arrival_m` is c times each station's time of arrival, in one clock with any origin. Its shape
    is that of the ranges in `problems`.
    """
    given = Problems.of(stations_m, arrival_m)
    problems = Problems(given.stations_m, np.subtract(given.range_m, given.range_m[:, :1]))
    return fit(problems, height_m, offset_unknown=True).position_m


class _Differences(Snapshots):
    offset_unknown, unknowns = True, 3


class Tdoa(MleTracking):
    """Takes differences once the tracked clocks have put all beacons on one time scale."""

    solver = _Differences
