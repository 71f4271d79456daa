"""Keeps the stamps of several logs on disk between reading them and merging them."""

import heapq
import marshal
import operator
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ftm_capture.normalise.align import Stretch, align
from ftm_capture.normalise.intake import Sighting
from ftm_capture.normalise.report import Report

CHUNK = 4096

_by_time = operator.itemgetter(0)


class Relays:
    """Refuses relayed stamps that an earlier log has given. It keeps one bit a stamp."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._bits: dict[tuple[int, int, int, int], int] = {}

    def wanted(self, logger: int, node: int, station: int, boot: int, number: int) -> bool:
        if not boot:  # The packet's number may have been used before.
            return True
        key, bit = (node, station, boot, number >> 8), 1 << (number & 255)
        bits = self._bits.get(key, 0)
        if bits & bit and node != logger:
            self._report.duplicates += 1
            return False
        self._bits[key] = bits | bit
        return True


class Spool:
    def __init__(self, file: IO[bytes]) -> None:
        self.count = 0
        self._file = file
        self._chunks: dict[Stretch, list[tuple[int, int]]] = {}

    def add(self, stretch: Stretch, sightings: list[Sighting]) -> None:
        if sightings:
            stretch.mark(sightings)
            data = marshal.dumps(sorted(sightings, key=_by_time), 2)  # Later versions are slower.
            self._chunks.setdefault(stretch, []).append((self._file.tell(), len(data)))
            self._file.write(data)
            self.count += len(sightings)

    def align(self, first: Path) -> list[Stretch]:
        """Take this log's time for all; returns the stretches that share no packet with others."""
        self._file.flush()
        return align(sorted(self._chunks, key=lambda stretch: stretch.log != first))

    def merged(self) -> Iterator[Sighting]:
        return heapq.merge(*map(self._shifted, self._chunks), key=_by_time)

    def _shifted(self, stretch: Stretch) -> Iterator[Sighting]:
        for offset, size in self._chunks[stretch]:
            chunk = marshal.loads(os.pread(self._file.fileno(), size, offset))
            shift_ps = stretch.shift_ps(chunk[0][0])
            for time_ps, host_ns, name, node, boot, ps, wrap_ps in chunk:
                yield time_ps + shift_ps, host_ns, name, node, boot, ps, wrap_ps
