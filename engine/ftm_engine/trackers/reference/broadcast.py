"""The broadcast reference engine as a tracker."""

import numpy as np

from ftm_engine._simd import padded_zeros
from ftm_engine.errors import UnsuitableError
from ftm_engine.fixes import ESTIMATE_WIDTH, Fixes, State
from ftm_engine.measurements import Broadcasts
from ftm_engine.trackers.interface import ClockEstimate, Options
from ftm_engine.trackers.reference.broadcast_filter import (
    CLOCK_VARIANCE,
    POSITION_VARIANCE,
    Filter,
    run,
)
from ftm_engine.trackers.reference.start import start_of
from ftm_engine.trackers.stations import StationIndex

MAX_STATIONS = 256
"""Every clock stays in the state, so a row's cost grows with the square of their number."""


class BroadcastReference:
    def __init__(self, options: Options) -> None:
        self._clock_tracking = options.clock_tracking
        self._stations = StationIndex()
        self._filter = Filter(
            x=np.array(start_of(options)),
            p=np.diag(POSITION_VARIANCE),
            gain=np.empty(0),
            unset=np.array([CLOCK_VARIANCE[0], 0.0, CLOCK_VARIANCE[1]]),
            slots=np.empty(0, dtype=np.int64),
            counts=np.array([3, 0, -1, options.seed % 2**63]),
            time_s=np.zeros(1),
        )

    def update(self, batch: Broadcasts) -> Fixes:
        tx, rx = self._stations.index(batch.stations, batch.tx, batch.rx)
        if len(self._stations) > len(self._filter.slots):
            self._filter = _with_room(self._filter, len(self._stations))
        most = np.count_nonzero(batch.by_client)
        fixed, estimates = np.empty(most, dtype=np.int64), np.empty((most, ESTIMATE_WIDTH))
        rows = batch.packet, tx, rx, batch.tod_ps, batch.toa_ps
        count = run(
            self._filter, self._stations.positions_m, *rows, self._clock_tracking, fixed, estimates
        )
        fixed, estimates = fixed[:count], estimates[:count]
        estimates[:, -1] = State.TRACKING
        return Fixes.from_estimates(
            batch.row[fixed], batch.toa_ps[fixed], estimates, batch.client_origin_s
        )

    def finish(self) -> Fixes:
        return Fixes.empty()

    def clocks(self) -> dict[int, ClockEstimate]:
        x = self._filter.x
        return {
            station: ClockEstimate(offset_s=float(x[slot]), drift_ppm=float(x[slot + 1]) * 1e6)
            for station, slot in zip(self._stations.ids, self._filter.slots, strict=True)
            if slot >= 0
        }


def _with_room(old: Filter, stations: int) -> Filter:
    if stations > MAX_STATIONS:
        raise UnsuitableError(
            f"the reference engine takes at most {MAX_STATIONS} stations. Use --method ekf."
        )
    size = 3 + 2 * stations
    x, p = padded_zeros(size), padded_zeros(size, rows=size)
    x[: len(old.x)] = old.x
    p[: old.p.shape[0], : old.p.shape[1]] = old.p
    slots = np.pad(old.slots, (0, stations - len(old.slots)), constant_values=-1)
    return old._replace(x=x, p=p, gain=padded_zeros(size), slots=slots)
