"""Keeps the stamps of several logs on disk between reading them and merging them."""

import heapq
import marshal
import operator
import os
from collections.abc import Iterator
from typing import IO

from ftm_capture.normalise.align import Stretch, align
from ftm_capture.normalise.intake import Sighting

CHUNK = 4096

_by_time = operator.itemgetter(0)


class Spool:
    def __init__(self, file: IO[bytes]) -> None:
        self.count = 0
        self._file = file
        self._chunks: dict[Stretch, list[tuple[int, int]]] = {}

    def add(self, stretch: Stretch, sightings: list[Sighting]) -> None:
        if sightings:
            stretch.mark(sightings)
            data = marshal.dumps(sorted(sightings, key=_by_time))
            self._chunks.setdefault(stretch, []).append((self._file.tell(), len(data)))
            self._file.write(data)
            self.count += len(sightings)

    def align(self) -> list[Stretch]:
        """Find the common time; returns the stretches that share no packet with the rest."""
        self._file.flush()
        return align(list(self._chunks))

    def merged(self) -> Iterator[Sighting]:
        return heapq.merge(*map(self._shifted, self._chunks), key=_by_time)

    def _shifted(self, stretch: Stretch) -> Iterator[Sighting]:
        for offset, size in self._chunks[stretch]:
            chunk = marshal.loads(os.pread(self._file.fileno(), size, offset))
            shift_ps = stretch.shift_ps(chunk[0][0])
            for time_ps, host_ns, name, node, boot, ps, wrap_ps in chunk:
                yield time_ps + shift_ps, host_ns, name, node, boot, ps, wrap_ps
