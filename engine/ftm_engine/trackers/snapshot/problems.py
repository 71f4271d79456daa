"""The arrays that every batch solver takes.

`range_m` has one row a problem and one column a station, with NaN where a station was not heard.
`stations_m` has the shape (stations, 3), or (problems, stations, 3). A solver gives positions of
shape (problems, 3), and NaN for a problem with fewer than three stations.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ftm_engine.arrays import Bools, Floats, Ints
from ftm_engine.errors import UnsuitableError
from ftm_engine.heights import usual_height_m
from ftm_engine.measurements import MIN_STATIONS


@dataclass(frozen=True, eq=False)
class Problems:
    """Each problem's stations come first, and the unused places after them hold NaN."""

    stations_m: Floats
    range_m: Floats

    @classmethod
    def of(cls, stations_m: ArrayLike, range_m: ArrayLike) -> "Problems":
        stations, ranges = np.asarray(stations_m, float), np.atleast_2d(np.asarray(range_m, float))
        if ranges.ndim != 2 or stations.shape not in ((*ranges.shape, 3), (ranges.shape[1], 3)):
            raise UnsuitableError(
                f"ranges of shape {ranges.shape} do not go with stations of shape "
                f"{stations.shape}. Give each column of ranges a station's x, y and z."
            )
        if ranges.shape[1] < MIN_STATIONS:
            raise UnsuitableError(
                f"a fix needs at least {MIN_STATIONS} stations, not {ranges.shape[1]}."
            )
        heard = np.isfinite(ranges) & np.isfinite(stations).all(axis=-1)
        order = np.arange(len(ranges))[:, None], np.argsort(~heard, axis=1, kind="stable")
        return cls(
            np.where(heard[..., None], stations, np.nan)[order],
            np.where(heard, ranges, np.nan)[order],
        )

    def __len__(self) -> int:
        return len(self.range_m)

    @property
    def heard(self) -> Bools:
        return np.isfinite(self.range_m)

    @property
    def count(self) -> Ints:
        return np.asarray(np.count_nonzero(self.heard, axis=1))

    def usual_height_m(self) -> Floats:
        """Each problem's, going by its lowest station."""
        return usual_height_m(np.fmin.reduce(self.stations_m[..., 2], axis=1))

    def by_count(self) -> list[tuple[Ints, "Problems"]]:
        """The solvable problems in groups that have no unused places, each with its indices."""
        count, groups = self.count, []
        for size in np.unique(count[count >= MIN_STATIONS]):
            at = np.flatnonzero(count == size)
            groups.append((at, Problems(self.stations_m[at, :size], self.range_m[at, :size])))
        return groups

    def level_range_m2(self, height_m: Floats) -> Floats:
        """The square of each range's horizontal part. Noise can make it negative."""
        rise_m = self.stations_m[..., 2] - height_m[:, None]
        return np.asarray(np.maximum(self.range_m, 0.0) ** 2 - rise_m**2)
