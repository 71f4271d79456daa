"""Ranges arrive one at a time; a snapshot method wants the newest of each station at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ftm_engine._jit import kernel
from ftm_engine.arrays import Floats, Ints, Table
from ftm_engine.measurements import Ranges
from ftm_engine.trackers.stations import StationIndex
from ftm_engine.units import CLIENT, PS_PER_S


@dataclass(frozen=True, eq=False, kw_only=True)
class Epochs(Table):
    """For each row, the newest range of each station, newest first; shape (rows, width).

    Unused places come last, and hold NaN, or `CLIENT` as the station.
    """

    time_ps: Ints
    station: Ints
    stations_m: Floats
    """Shape (rows, width, 3)."""
    range_m: Floats
    age_s: Floats

    @property
    def count(self) -> Ints:
        """How many stations each row has."""
        return np.asarray(np.count_nonzero(self.station != CLIENT, axis=1))

    def of_stations(self, ids: Sequence[int] | Ints) -> Floats:
        """The ranges with one column for each of these stations; NaN where it has none."""
        range_m = np.full((len(self), len(ids)), np.nan)
        for column, station in enumerate(ids):
            rows, places = np.nonzero(self.station == station)
            range_m[rows, column] = self.range_m[rows, places]
        return range_m


class NewestRanges:
    """A window over a stream of ranges. What it gives does not depend on the batches.

    It holds up to `width` stations heard within `max_age_s`, and the last `at_least` stations
    however old they are. A row whose range is not finite adds nothing.
    """

    def __init__(self, max_age_s: float = 2.0, width: int = 16, at_least: int = 3) -> None:
        self.max_age_s, self._at_least = max_age_s, at_least
        self._stations = StationIndex()
        self._station = np.full(width, CLIENT)
        self._range_m, self._age_s = np.full(width, np.nan), np.full(width, np.nan)
        self._time_ps = np.empty(0, dtype=np.int64)

    def update(self, batch: Ranges) -> Epochs:
        """One epoch for each row. It takes about 50 bytes for each row and place."""
        (index,) = self._stations.index(batch.stations, batch.station)
        before_ps = self._time_ps if len(self._time_ps) else batch.time_ps[:1]
        times_ps = np.append(before_ps, batch.time_ps)
        self._time_ps = times_ps[-1:]
        dt_s = np.abs(np.diff(times_ps)) / PS_PER_S
        shape = len(batch), len(self._station)
        station, range_m, age_s = np.empty(shape, np.int64), np.empty(shape), np.empty(shape)
        _slide(
            (self._station, self._range_m, self._age_s),
            (index, np.ascontiguousarray(batch.range_m, dtype=np.float64), dt_s),
            float(self.max_age_s),
            self._at_least,
            (station, range_m, age_s),
        )
        return Epochs(
            row=batch.row,
            time_ps=batch.time_ps,
            station=np.array([*self._stations.ids, CLIENT])[station],
            stations_m=np.vstack([self._stations.positions_m, np.full(3, np.nan)])[station],
            range_m=range_m,
            age_s=age_s,
        )


@kernel
def _slide(
    window: tuple[Ints, Floats, Floats],
    rows: tuple[Ints, Floats, Floats],
    max_age_s: float,
    at_least: int,
    out: tuple[Ints, Floats, Floats],
) -> None:
    """Move each row's station to the front of the window, and copy the window out."""
    station, range_m, age_s = window
    heard, heard_m, dt_s = rows
    for k in range(len(heard)):
        for i in range(len(station)):
            age_s[i] += dt_s[k]
        if np.isfinite(heard_m[k]):
            at = 0
            while at < len(station) - 1 and station[at] != heard[k]:
                at += 1
            for i in range(at, 0, -1):
                station[i], range_m[i], age_s[i] = station[i - 1], range_m[i - 1], age_s[i - 1]
            station[0], range_m[0], age_s[0] = heard[k], heard_m[k], 0.0
        for i in range(len(station)):
            if i >= at_least and age_s[i] > max_age_s:
                station[i], range_m[i], age_s[i] = CLIENT, np.nan, np.nan
            out[0][k, i], out[1][k, i], out[2][k, i] = station[i], range_m[i], age_s[i]
