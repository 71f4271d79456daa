"""Ground truth. Only evaluation, survey and calibration take it; no estimator does."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ftm_engine.arrays import Bools, Floats, Table

M_co = TypeVar("M_co", bound=Table, covariant=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class Truth(Table):
    """Where the client really was at each row."""

    position_m: Floats
    """Shape (rows, 3); NaN where unknown."""

    @property
    def known(self) -> Bools:
        """Which rows have a horizontal position."""
        return np.isfinite(self.position_m[:, 0] + self.position_m[:, 1])


@dataclass(frozen=True)
class Recording(Generic[M_co]):
    """What an input file holds: measurements, and beside them the truth, row for row."""

    measurements: M_co
    truth: Truth
