"""Dense indices for arbitrary station ids, which is what compiled kernels want."""

from collections.abc import Mapping

import numpy as np

from ftm_engine._jit import kernel
from ftm_engine.arrays import Floats, Ints
from ftm_engine.errors import UnsuitableError
from ftm_engine.units import CLIENT, Position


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
        """Translate columns of ids, taking the position of each new station from `stations`.

        The first column holds stations only. The others may also name the client.
        """
        if CLIENT in columns[0]:
            raise UnsuitableError(f"station id {CLIENT} stands for the client. Choose another.")
        found = [np.empty_like(column) for column in columns]
        reached = [0] * len(columns)
        while True:
            for i, column in enumerate(columns):
                reached[i] = _look_up(self._keys, self._indices, column, found[i], reached[i])
            if (row := min(reached)) == len(columns[0]):
                return found
            self._add(int(columns[reached.index(row)][row]), stations)

    def _add(self, station: int, stations: Mapping[int, Position]) -> None:
        if station not in stations:
            raise UnsuitableError(f"station {station} has no position.")
        at = np.searchsorted(self._keys, station)
        self._keys = np.insert(self._keys, at, station)
        self._indices = np.insert(self._indices, at, len(self.ids))
        self.ids.append(station)
        self.positions_m = np.vstack([self.positions_m, stations[station]])


@kernel
def _look_up(keys: Ints, indices: Ints, ids: Ints, out: Ints, start: int) -> int:
    """Binary search of ids among the sorted keys, from `start` up to the first unknown one."""
    for k in range(start, len(ids)):
        low, span = np.uint64(0), np.uint64(len(keys))
        while span > 1:
            half = span >> np.uint64(1)
            low += half * np.uint64(keys[low + half] <= ids[k])
            span -= half
        if keys[low] != ids[k]:
            return k
        out[k] = indices[low]
    return len(ids)
