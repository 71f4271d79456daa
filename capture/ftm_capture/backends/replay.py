"""A radio that plays a recording: any log that `ftm normalise` reads, at any speed."""

import heapq
import itertools
import math
import statistics
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from ftm_capture.events import Arrival, Event, RangeResult
from ftm_capture.importers.interface import Reading
from ftm_capture.importers.sources import Source, find_sources
from ftm_capture.radio import Beacon, Capabilities, Channel, RadioConfig, RadioError, Target

_BATCH = 1024


class ReplayRadio:
    """Plays `config.device`, a log or a folder; of several nodes' logs, that of `config.node`.

    Events keep their recorded times, and `now_ns` tells the recording's time.
    """

    def __init__(self, config: RadioConfig) -> None:
        if not config.speed > 0:
            raise RadioError(f"a replay cannot run at speed {config.speed}. Give more than 0.")
        if not config.device:
            raise RadioError("there is no log to replay. Give its path as the device.")
        self._speed = config.speed
        sources = find_sources([Path(config.device)])
        if len({source.node for source in sources}) > 1:
            sources = [source for source in sources if source.node == config.node]
        if not sources:
            raise RadioError(f"{config.device} has no log of node {config.node}. Name one log.")
        events = heapq.merge(*map(_events, sources), key=lambda event: event.host_ns)
        ahead = list(itertools.islice(events, _BATCH))
        self.capabilities = _capabilities(ahead)
        self._events: Iterator[Event] = itertools.chain(ahead, events)
        self._next = next(self._events, None)
        self._played_ns = self._next.host_ns if self._next else 0
        """The recording's time that was, or is, due at `_played_s` on this host."""
        self._played_s: float | None = None

    def now_ns(self) -> int:
        if self._played_s is None or math.isinf(self._speed):
            return self._played_ns
        now_ns = self._played_ns + round((time.monotonic() - self._played_s) * self._speed * 1e9)
        return min(now_ns, max(self._next.host_ns, self._played_ns)) if self._next else now_ns

    def send(self, beacon: Beacon) -> None:
        raise RadioError("a replay cannot send beacons. Use a radio or the mock.")

    def measure(self, targets: Sequence[Target]) -> None:
        """The recording decides what is measured, and when."""
        if not self.capabilities.ranges:
            raise RadioError("this recording holds no two-way ranges. Replay it as broadcast.")

    def respond(self, channel: Channel) -> None:
        raise RadioError("a replay cannot answer ranging. Use a radio or the mock.")

    def poll(self, timeout_s: float) -> list[Event]:
        if self._next is None:
            raise EOFError("the recording has ended")
        if self._played_s is None:
            self._played_s = time.monotonic()
        wait_s = self._played_s + self._gap_s(self._next) - time.monotonic()
        if wait_s > 0:
            time.sleep(max(min(wait_s, timeout_s), 0))
        now_s = time.monotonic()
        due: list[Event] = []
        while self._next and len(due) < _BATCH:
            if (due_s := self._played_s + self._gap_s(self._next)) > now_s:
                break
            self._played_s, self._played_ns = due_s, self._next.host_ns
            due.append(self._next)
            self._next = next(self._events, None)
        return due

    def close(self) -> None:
        self._next, self._events = None, iter(())

    def _gap_s(self, event: Event) -> float:
        """Where the recording host's clock was set back, the replay just goes on."""
        return max(event.host_ns - self._played_ns, 0) / 1e9 / self._speed


def _events(source: Source) -> Iterator[Event]:
    for path in source.paths:
        yield from source.importer.read(path, Reading(node=source.node))


def _capabilities(events: Sequence[Event]) -> Capabilities:
    stamps = [event.toa for event in events if isinstance(event, Arrival)]
    usual = statistics.mode((s.source, s.resolution_ps) for s in stamps) if stamps else (None, None)
    return Capabilities(
        ranges=any(isinstance(event, RangeResult) for event in events),
        hears=bool(stamps),
        stamp_source=usual[0],
        resolution_ps=usual[1],
    )
