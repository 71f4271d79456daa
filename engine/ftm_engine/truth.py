"""Ground truth. Only evaluation, survey and calibration take it; no estimator does."""

from dataclasses import dataclass
from typing import Generic, Self, TypeVar

import numpy as np

from ftm_engine.arrays import Bools, Floats, Ints, Table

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

    def at(self, row: Ints) -> Self:
        """The truth of these rows of the input, all of which it must hold."""
        return self if np.array_equal(row, self.row) else self[np.searchsorted(self.row, row)]


@dataclass(frozen=True)
class Recording(Generic[M_co]):
    """What an input file holds: measurements, and beside them the truth, row for row.

    The measurements may have lost rows since, as by `without`. `Truth.at` gives theirs.
    """

    measurements: M_co
    truth: Truth
