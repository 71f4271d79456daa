"""Dense indices for arbitrary station ids, which is what compiled kernels want."""

from collections.abc import Mapping

import numpy as np

from ftm_engine._jit import kernel
from ftm_engine.arrays import Floats, Ints
from ftm_engine.errors import UnsuitableError
from ftm_engine.units import CLIENT, Position

_UNKNOWN = -2


class StationIndex:
    """Numbers stations 0, 1, 2… in the order of the rows that first name them.

    That order does not depend on how a stream is cut into batches. `CLIENT` stays -1.
    """

    def __init__(self) -> None:
        self.ids: list[int] = []
        self.positions_m: Floats = np.empty((0, 3))
        self._keys = np.array([CLIENT])
        self._indices = np.array([CLIENT])

    def __len__(self) -> int:
        return len(self.ids)

    def index(self, stations: Mapping[int, Position], *columns: Ints) -> list[Ints]:
        """Translate columns of ids, taking the position of each new station from `stations`."""
        found = [np.empty_like(column) for column in columns]
        while sum(
            _look_up(self._keys, self._indices, column, out)
            for column, out in zip(columns, found, strict=True)
        ):
            unknown = np.column_stack(columns)[np.column_stack(found) == _UNKNOWN]
            new, first = np.unique(unknown, return_index=True)
            self._add(new[np.argsort(first)].tolist(), stations)
        return found

    def _add(self, new: list[int], stations: Mapping[int, Position]) -> None:
        for station in new:
            if station not in stations:
                raise UnsuitableError(f"station {station} has no position.")
        self.ids += new
        self.positions_m = np.vstack([self.positions_m, [stations[station] for station in new]])
        keys = np.array([CLIENT, *self.ids])
        order = np.argsort(keys)
        self._keys, self._indices = keys[order], order - 1


@kernel
def _look_up(keys: Ints, indices: Ints, ids: Ints, out: Ints) -> int:
    """Binary search of each id among the sorted keys; returns how many are unknown."""
    unknown = 0
    for k in range(len(ids)):
        low, span = 0, len(keys)
        while span > 1:
            half = span // 2
            low += half * (keys[low + half] <= ids[k])
            span -= half
        known = keys[low] == ids[k]
        out[k] = indices[low] if known else _UNKNOWN
        unknown += not known
    return unknown
