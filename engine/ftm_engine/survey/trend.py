"""What all stations' errors have in common: their skew, and how they grow with distance."""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.robust import centre_and_spread

LEAST_SPREAD_M = 0.1
_SAMPLES_A_BAND = 300
_MOST_BANDS = 12
_KNEES = (0.3, 0.5, 1.0, 2.0, 8.0)


@dataclass(frozen=True)
class Trend:
    """Turns errors into scores that are roughly standard normal at every distance, and back.

    Where a reflection makes ranges long, it also makes them scatter. The inverse hyperbolic sine
    (Johnson's S_U transform) evens that out, so one noise model fits clear and shadowed places.
    """

    anchor_m: float
    knee_m: float
    """Errors within this of the anchor keep their scale; larger ones are compressed."""
    distance_m: Floats
    centre: Floats
    spread: Floats

    @classmethod
    def fit(cls, distance_m: Floats, error_m: Floats) -> Self:
        """The transform that makes the errors most normal, then medians in bands of distance."""
        anchor_m, knee_m = _most_normal(np.quantile(error_m, np.linspace(0.005, 0.995, 400)))
        bent = np.arcsinh((error_m - anchor_m) / knee_m)
        count = min(max(len(error_m) // _SAMPLES_A_BAND, 1), _MOST_BANDS)
        bands = np.array_split(np.argsort(distance_m), count)
        rows = [(np.median(distance_m[b]), *centre_and_spread(bent[b], 0.01)) for b in bands]
        return cls(anchor_m, knee_m, *np.array(rows).T)

    def score(self, distance_m: Floats, error_m: Floats) -> Floats:
        centre, spread = self._at(distance_m)
        return (np.arcsinh((error_m - self.anchor_m) / self.knee_m) - centre) / spread

    def error(self, distance_m: Floats, score: Floats) -> tuple[Floats, Floats]:
        """The error in metres that has this score, and the metres that a unit of score is there."""
        centre, spread = self._at(distance_m)
        bent = centre + spread * score
        return self.anchor_m + self.knee_m * np.sinh(bent), self.knee_m * spread * np.cosh(bent)

    def _at(self, distance_m: Floats) -> tuple[Floats, Floats]:
        return (
            np.interp(distance_m, self.distance_m, self.centre),
            np.interp(distance_m, self.distance_m, self.spread),
        )


def _most_normal(error_m: Floats) -> tuple[float, float]:
    """The anchor and knee of the highest likelihood."""

    def log_likelihood(anchor_m: float, knee_m: float) -> float:
        bent = np.arcsinh((error_m - anchor_m) / knee_m)
        return -float(
            np.log(bent.std() + 1e-9) + np.log(np.hypot(knee_m, error_m - anchor_m)).mean()
        )

    _, spread_m = centre_and_spread(error_m, LEAST_SPREAD_M)
    anchors_m: list[float] = np.quantile(error_m, [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98]).tolist()
    choices = itertools.product(anchors_m, [knee * spread_m for knee in _KNEES])
    return max(choices, key=lambda choice: log_likelihood(*choice))
