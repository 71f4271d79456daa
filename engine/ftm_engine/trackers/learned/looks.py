"""Every kind of input as a stream of fingerprints."""

from collections.abc import Iterator, Sequence

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.measurements import Ranges
from ftm_engine.signals import Fingerprints, PhoneWalk, Sensor
from ftm_engine.trackers.snapshot.epochs import NewestRanges

_ROWS_AT_ONCE = {"phone": 20_000}
_OLDEST_S = 12.0
"""Android repeats an access point from its cache for 30 s, by when the walker is far away."""


class Looks:
    """A table's rows, a phone's scans, or the newest ranges. Independent of the batches."""

    def __init__(self) -> None:
        self._window = NewestRanges()
        self._open_scan: list[PhoneWalk] = []

    def update(self, batch: Fingerprints | PhoneWalk | Ranges) -> Iterator[Fingerprints]:
        """In pieces small enough to compare with a whole radio map at once."""
        size = _ROWS_AT_ONCE.get(batch.kind, 500)
        for start in range(0, len(batch), size):
            piece = batch[start : start + size]
            if isinstance(piece, PhoneWalk):
                yield from self._scans(piece[piece.sensor == Sensor.WIFI])
            else:
                yield self._ranges(piece) if isinstance(piece, Ranges) else piece

    def _ranges(self, batch: Ranges) -> Fingerprints:
        epochs = self._window.update(batch)
        ids = np.unique(epochs.station[np.isfinite(epochs.range_m)])
        range_m = epochs.of_stations(ids)
        return _fingerprints(batch, [str(i) for i in ids], np.full_like(range_m, np.nan), range_m)

    def _scans(self, readings: PhoneWalk) -> Iterator[Fingerprints]:
        self._open_scan.append(readings)
        if not readings.ends_scan.any():
            return
        readings = PhoneWalk.concatenate(self._open_scan)
        whole = np.flatnonzero(readings.ends_scan)[-1] + 1
        readings, self._open_scan = readings[:whole], [readings[whole:]]
        scan = readings.scan
        ids, column = np.unique(readings.bssid, return_inverse=True)
        rss_dbm = np.full((scan[-1] + 1, len(ids)), np.nan)
        age_s = readings.values[:, 2]
        youngest_s = np.minimum.reduceat(age_s, np.searchsorted(scan, np.arange(len(rss_dbm))))
        fresh = age_s <= youngest_s[scan] + _OLDEST_S
        rss_dbm[scan[fresh], column[fresh]] = readings.values[fresh, 0]
        names, ends = [f"{i:012x}" for i in ids.tolist()], readings[readings.ends_scan]
        for start in range(0, len(ends), 200):
            some = rss_dbm[start : start + 200]
            yield _fingerprints(ends[start : start + 200], names, some, np.full_like(some, np.nan))


def joined(parts: Sequence[Fingerprints]) -> Fingerprints:
    """One table of all the parts' rows and access points, without their times."""
    names = sorted({name for part in parts for name in part.access_points})
    number = {name: column for column, name in enumerate(names)}
    ends = np.cumsum([0, *map(len, parts)])
    rss_dbm, range_m = np.full((2, ends[-1], len(names)), np.nan, dtype=np.float32)
    for part, end in zip(parts, ends[1:], strict=True):
        rows, columns = slice(end - len(part), end), [number[name] for name in part.access_points]
        rss_dbm[rows, columns], range_m[rows, columns] = part.rss_dbm, part.range_m
    return Fingerprints(
        row=np.arange(ends[-1]),
        time_ps=np.zeros(ends[-1], np.int64),
        access_points=number,
        rss_dbm=rss_dbm,
        range_m=range_m,
    )


def _fingerprints(
    rows: PhoneWalk | Ranges, names: list[str], rss_dbm: Floats, range_m: Floats
) -> Fingerprints:
    return Fingerprints(
        row=rows.row,
        time_ps=rows.time_ps,
        client_origin_s=rows.client_origin_s,
        access_points={name: column for column, name in enumerate(names)},
        rss_dbm=rss_dbm,
        range_m=range_m,
    )
