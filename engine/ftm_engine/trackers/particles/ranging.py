"""The likelihood of a two-way range: a direct path, a detour, or nonsense."""

import math
from dataclasses import dataclass

import numpy as np

from ftm_engine._jit import kernel
from ftm_engine.arrays import Floats
from ftm_engine.errors import UnsuitableError

_STRAY_PER_M = 2e-4
"""The density of ranges that mean nothing."""
_LASTING_SHARE = 0.4
_MOST_DETOURS = 0.9
_SHORTEST_DETOUR_M = 1.0
_DETOUR_PER_M = 0.15
"""A detour's mean length grows by this much for each metre of distance."""


@dataclass(frozen=True)
class RangeModel:
    """How ranges err."""

    sigma_m: float = 0.7
    """The noise of a direct path."""
    detour_onset_m: float = 11.0
    """The distance at which about half of the paths are detours. Infinity means none."""
    memory_s: float = 2.0
    """A link's error lasts this long, so ranges that come faster count for less. 0 means that
    each is independent."""

    def __post_init__(self) -> None:
        if not (0 < self.sigma_m < math.inf and self.detour_onset_m > 0 and self.memory_s >= 0):
            raise UnsuitableError(
                "sigma_m and detour_onset_m must be over 0, and memory_s at least 0."
            )

    def density(
        self, xy_m: Floats, z_m: Floats, slack_m2: Floats, station_m: Floats, range_m: float
    ) -> Floats:
        """Of the range, at each particle. `slack_m2` adds to the noise."""
        noise_m2, onset_m = float(self.sigma_m) ** 2, float(self.detour_onset_m)
        return _density(xy_m, z_m, slack_m2, station_m, range_m, noise_m2, onset_m)

    @property
    def lasting_m2(self) -> float:
        """The variance that errors which never average out add to a fix."""
        return (_LASTING_SHARE * self.sigma_m) ** 2 if self.memory_s else 0.0

    def novelty(self, waited_s: float) -> float:
        """The power to raise a range's density to, this long after the link's previous one."""
        return min(waited_s / self.memory_s, 1.0) if self.memory_s else 1.0


@kernel
def _density(
    xy_m: Floats,
    z_m: Floats,
    slack_m2: Floats,
    station_m: Floats,
    range_m: float,
    noise_m2: float,
    onset_m: float,
) -> Floats:
    density = np.empty(len(z_m))
    for i in range(len(z_m)):
        dx, dy, dz = xy_m[0, i] - station_m[0], xy_m[1, i] - station_m[1], z_m[i] - station_m[2]
        distance_m = math.sqrt(dx * dx + dy * dy + dz * dz)
        excess_m, variance_m2 = range_m - distance_m, noise_m2 + slack_m2[i]
        sigma_m = math.sqrt(variance_m2)
        direct = math.exp(-0.5 * min(excess_m**2 / variance_m2, 60.0)) / math.sqrt(math.tau)
        # An exponential excess. The noise blurs its edge at 0, here into a logistic curve.
        mean_m = _SHORTEST_DETOUR_M + _DETOUR_PER_M * distance_m + 0.5 * sigma_m
        edge = 1.0 + math.exp(min(-2.2 * excess_m / sigma_m, 60.0))
        detour = math.exp(-max(excess_m, 0.0) / mean_m) / (mean_m * edge)
        reach = (distance_m / onset_m) ** 4
        share = _MOST_DETOURS * reach / (1.0 + reach)
        density[i] = (1.0 - share) * direct / sigma_m + share * detour + _STRAY_PER_M
    return density
