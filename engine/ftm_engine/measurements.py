"""The two kinds of timing measurement. Neither holds any ground truth.

Times are int64 picoseconds since an origin in whole seconds, which lets a clock count Unix time
without losing a digit. A clock keeps its origin through all the batches of one stream.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal, Self, TypeAlias

import numpy as np

from ftm_engine.arrays import Bools, Floats, Ints, Table
from ftm_engine.units import CLIENT, Position

Kind: TypeAlias = Literal["broadcast", "two-way"]

MIN_STATIONS = 3
"""A position in the plane takes this many, with either kind."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Broadcasts(Table):
    """One row a reception: a beacon's ToD in its sender's clock and ToA in its receiver's."""

    kind: ClassVar[Kind] = "broadcast"

    packet: Ints
    tx: Ints
    rx: Ints
    """A station's id, or `CLIENT`."""
    tod_ps: Ints
    toa_ps: Ints
    stations: Mapping[int, Position]
    """Where each station stands. Covers at least the stations in these rows."""
    origins_s: Mapping[int, int] = field(default_factory=dict)
    """The origin of each clock, by station id or `CLIENT`. Missing means 0."""

    @property
    def by_client(self) -> Bools:
        """Which rows the client measured."""
        return np.equal(self.rx, CLIENT)

    @property
    def client_origin_s(self) -> int:
        return self.origins_s.get(CLIENT, 0)

    def without(self, excluded: Collection[int]) -> Self:
        """Drop these stations, and every row that they send or receive."""
        ids = list(excluded)
        kept = self[~(np.isin(self.tx, ids) | np.isin(self.rx, ids))]
        return replace(kept, stations={i: p for i, p in self.stations.items() if i not in ids})


@dataclass(frozen=True, eq=False, kw_only=True)
class Ranges(Table):
    """One row a two-way range from the client to a station. A negative range is data."""

    kind: ClassVar[Kind] = "two-way"

    time_ps: Ints
    station: Ints
    range_m: Floats
    stations: Mapping[int, Position]
    """Where each station stands. Covers at least the stations in these rows."""
    client_origin_s: int = 0

    @property
    def by_client(self) -> Bools:
        """Which rows the client measured: all of them."""
        return np.ones(len(self), dtype=np.bool_)

    def without(self, excluded: Collection[int]) -> Self:
        """Drop these stations, and every range to them."""
        ids = list(excluded)
        kept = self[~np.isin(self.station, ids)]
        return replace(kept, stations={i: p for i, p in self.stations.items() if i not in ids})


Measurements: TypeAlias = Broadcasts | Ranges
