"""Ranges from the cycles of a card's clock between a data frame and its ACK.

After the Liaison paper's section III.B. One cycle at 44 MHz is 3.4 m of range, so a range is the
mean of a burst of some 300 counts. `counts` has one row a burst, and NaN for a lost frame.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from ftm_engine.arrays import Floats
from ftm_engine.errors import UnsuitableError
from ftm_engine.measurements import Ranges
from ftm_engine.round_trips.rows import ranges_of
from ftm_engine.units import SPEED_OF_LIGHT_M_S, Position

_CLOCK_HZ = 44e6
_INVALID_S = 0.5e-6
"""A round trip this far from its burst's median (75 m of range) timed some other frame."""


@dataclass(frozen=True)
class DataAckCalibration:
    zero_count: float
    """The mean count at no distance: the time that the station takes to answer."""
    coefficient: float = 1.0
    """True distance over measured distance. The paper found 0.694 in its building."""
    clock_hz: float = _CLOCK_HZ

    def range_m(self, counts: ArrayLike) -> Floats:
        """One range a burst (eq. 5); NaN for a burst with no count."""
        flight_s = (_mean_counts(counts, self.clock_hz) - self.zero_count) / (2 * self.clock_hz)
        return self.coefficient * SPEED_OF_LIGHT_M_S * flight_s


def calibrate_data_ack(
    counts: ArrayLike, distance_m: ArrayLike, clock_hz: float = _CLOCK_HZ
) -> DataAckCalibration:
    """Calibrate from bursts at known distances, of which at least one is 0 m.

    Those at 0 m give the zero count. The others, if there are any, give the coefficient, by
    regression through the origin.
    """
    means, true_m = _mean_counts(counts, clock_hz), np.atleast_1d(np.asarray(distance_m, float))
    if true_m.shape != means.shape or not np.all(np.isfinite(true_m) & (true_m >= 0)):
        raise UnsuitableError(f"give one distance of 0 m or more for each of {len(means)} bursts.")
    touching, apart = np.isfinite(means) & (true_m == 0), np.isfinite(means) & (true_m > 0)
    if not touching.any():
        raise UnsuitableError(
            "a calibration needs a burst at 0 m, with the two cards side by side."
        )
    plain = DataAckCalibration(float(means[touching].mean()), 1.0, clock_hz)
    if not apart.any():
        return plain
    slope = plain.range_m(counts)[apart] @ true_m[apart] / (true_m[apart] @ true_m[apart])
    if not slope > 0:
        raise UnsuitableError("the counts do not grow with the distance. Check the distances.")
    return DataAckCalibration(plain.zero_count, float(1 / slope), clock_hz)


def data_ack_ranges(
    counts: ArrayLike,
    station: ArrayLike,
    stations: Mapping[int, Position],
    *,
    time_ps: ArrayLike,
    calibrations: Mapping[int, DataAckCalibration],
) -> Ranges:
    """One range for each burst that has a count. Each station answers in its own time."""
    bursts = np.atleast_2d(np.asarray(counts, float))
    ids = ranges_of(time_ps, station, np.zeros(len(bursts)), stations).station
    range_m = np.empty(len(bursts))
    for one in np.unique(ids).tolist():
        if one not in calibrations:
            raise UnsuitableError(f"station {one} has no calibration. Use calibrate_data_ack.")
        range_m[ids == one] = calibrations[one].range_m(bursts[ids == one])
    return ranges_of(time_ps, ids, range_m, stations)


def samples_needed(sigma_counts: float, width_counts: float = 0.5, confidence: float = 0.95) -> int:
    """How many counts bring the mean's confidence interval down to this width (eq. 1)."""
    if not (0 <= sigma_counts < math.inf and width_counts > 0 and 0 < confidence < 1):
        raise UnsuitableError("sigma and width must be positive, and confidence between 0 and 1.")
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    return max(math.ceil((2 * z * sigma_counts / width_counts) ** 2), 1)


def _mean_counts(counts: ArrayLike, clock_hz: float) -> Floats:
    bursts = np.atleast_2d(np.asarray(counts, float))
    if bursts.ndim != 2 or not 0 < clock_hz < math.inf:
        raise UnsuitableError("give one row of counts a burst, and a clock rate above 0 Hz.")
    means = np.full(len(bursts), np.nan)
    for row, burst in enumerate(bursts):
        if len(counted := np.sort(burst[np.isfinite(burst)])):
            off_s = np.abs(counted - counted[len(counted) // 2]) / clock_hz
            means[row] = counted[off_s <= _INVALID_S].mean()
    return means
