"""Gathers the stations' reports into windows of event time, and each window into packets.

A packet belongs to the window of its first stamp. A window closes when every station's watermark
is `SLACK_NS` past its end. So what a window holds does not depend on how the stations' reports
were cut, repeated or interleaved.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ftm_engine.arrays import Ints
from ftm_engine.tags.layout import Layout
from ftm_engine.tags.packing import Rows, joined, pack, unpack
from ftm_engine.tags.reports import BEACON, RECEPTION, Report, hashed, tag_keys

WINDOW_NS = 250_000_000
SLACK_NS = 500_000_000
"""By how much the hosts may disagree on when a packet came."""

_AHEAD = SLACK_NS // WINDOW_NS
_FUTURE_NS = 60 * 10**9
_STATION_BITS = 12
_NEVER = -(2**62)


@dataclass(frozen=True, eq=False)
class Packets:
    """Packet `i` has the rows from `first[i]` to before `last[i]`, one a station. Oldest first."""

    rows: Rows
    station: Ints
    """Of each row, as an index of `Layout.stations`."""
    first: Ints
    last: Ints
    time_ns: Ints


@dataclass(frozen=True, eq=False)
class Window:
    start_ns: int
    beacons: Packets
    tags: Packets


class Windows:
    def __init__(self, layout: Layout) -> None:
        self.left_out: Counter[str] = Counter()
        """Receptions of tags that no window got, by reason."""
        self._layout = layout
        self._watermarks_ns = dict.fromkeys(layout.stations["id"].tolist(), _NEVER)
        self._given_up: set[int] = set()
        self._next = _NEVER // WINDOW_NS
        self._beacons = _Pending(BEACON, lambda rows: rows["sender"])
        self._tags = _Pending(RECEPTION, lambda rows: tag_keys(rows["tag"]))

    @property
    def closed_ns(self) -> int:
        """Stamps from before this time are late."""
        return self._next * WINDOW_NS

    @property
    def pending(self) -> int:
        """How many stamps wait for their window to close."""
        return self._beacons.count + self._tags.count

    @property
    def given_up(self) -> list[int]:
        return sorted(self._given_up)

    def awaited(self) -> dict[int, int]:
        """The watermarks of the stations that windows wait for."""
        return {s: ns for s, ns in self._watermarks_ns.items() if s not in self._given_up}

    def add(self, report: Report) -> None:
        station, receptions = report.station, report.receptions
        if (known_ns := self._watermarks_ns.get(station)) is None:
            self.left_out["unknown-station"] += len(receptions)
            return
        if report.given_up:
            self._given_up.add(station)
            return
        # A watermark from a host whose date was wrong must not stand for ever.
        if report.until_ns > known_ns or known_ns > self.closed_ns + _FUTURE_NS:
            self._watermarks_ns[station] = report.until_ns
        if report.until_ns >= self.closed_ns:
            self._given_up.discard(station)
        self._beacons.add(report.beacons, self._next)
        self.left_out["late"] += self._tags.add(receptions, self._next)

    def close(self, everything: bool = False) -> Iterator[Window]:
        """The windows that are complete, oldest first, but for those that hold nothing."""
        end = (min(self.awaited().values(), default=_NEVER) - SLACK_NS) // WINDOW_NS
        for index in sorted({*self._beacons.by_window, *self._tags.by_window}):
            if index >= end and not everything:
                break
            self._next = index + 1
            beacons, _ = self._beacons.take(index, self._layout)
            tags, repeats = self._tags.take(index, self._layout)
            self.left_out["duplicate"] += repeats
            if len(beacons.first) or len(tags.first):
                yield Window(index * WINDOW_NS, beacons, tags)
        self._next = max(self._next, end)

    def erase(self, tag: bytes) -> None:
        for parts in self._tags.by_window.values():
            parts[:] = [(rows[rows["tag"] != tag], ids[rows["tag"] != tag]) for rows, ids in parts]

    def to_bytes(self) -> bytes:
        return pack(
            "tag-windows",
            {"beacons": self._beacons.rows(), "tags": self._tags.rows()},
            next=self._next,
            watermarks_ns=list(self._watermarks_ns.items()),
            given_up=self.given_up,
        )

    @classmethod
    def from_bytes(cls, data: bytes, layout: Layout) -> Self:
        found, self = unpack("tag-windows", data, beacons=BEACON, tags=RECEPTION), cls(layout)
        known = self._watermarks_ns.keys()
        self._next, self._given_up = found["next"], set(found["given_up"]) & known
        self._watermarks_ns |= {s: ns for s, ns in found["watermarks_ns"] if s in known}
        for pending, rows in (self._beacons, found["beacons"]), (self._tags, found["tags"]):
            pending.add(rows[layout.index_of(rows["station"]) >= 0], self._next)
        return self


class _Pending:
    """Stamps of one kind, each with a hash of its packet's name."""

    def __init__(self, dtype: np.dtype[np.void], senders: Callable[[Rows], Ints]) -> None:
        self._dtype, self._senders = dtype, senders
        self.by_window: dict[int, list[tuple[Rows, Ints]]] = defaultdict(list)

    @property
    def count(self) -> int:
        return sum(len(rows) for parts in self.by_window.values() for rows, _ in parts)

    def rows(self) -> Rows:
        return joined([rows for parts in self.by_window.values() for rows, _ in parts], self._dtype)

    def add(self, rows: Rows, earliest: int) -> int:
        """Counts the rows that are too late."""
        if not len(rows):
            return 0
        packet = hashed(self._senders(rows), rows["boot"], rows["number"]) >> _STATION_BITS
        window = rows["time_ns"] // WINDOW_NS
        order = np.argsort(window, kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(window[order])) + 1):
            if (index := int(window[part[0]])) >= earliest:
                self.by_window[index].append((rows.take(part), packet[part]))
        return int(np.count_nonzero(window < earliest))

    def take(self, index: int, layout: Layout) -> tuple[Packets, int]:
        """The packets that begin in a window, and how many of their stamps were repeats."""
        rows, packet = self._merged(self.by_window.pop(index, []))
        parts, begun = [(rows, packet)], np.sort(packet)
        for later in range(index + 1, index + 1 + _AHEAD):
            if len(begun) and later in self.by_window:
                rows, packet = self._merged(self.by_window[later])
                ours = begun.take(np.searchsorted(begun, packet), mode="clip") == packet
                if ours.any():
                    parts.append((rows.take(np.flatnonzero(ours)), packet[ours]))
                    rows, packet = rows.take(np.flatnonzero(~ours)), packet[~ours]
                self.by_window[later] = [(rows, packet)]
        rows, packet = self._merged(parts)
        station = layout.index_of(rows["station"])
        # Of two stamps of one packet by one station, this keeps the first.
        _, kept = np.unique(packet << _STATION_BITS | station, return_index=True)
        rows, packet = rows.take(kept), packet[kept]
        edges = np.flatnonzero(np.diff(packet, prepend=packet[:1] - 1, append=packet[-1:] + 1))
        first, last = edges[:-1], edges[1:]
        time_ns = np.minimum.reduceat(rows["time_ns"], first)
        order = np.lexsort((rows["number"][first], time_ns))
        packets = Packets(rows, station[kept], first[order], last[order], time_ns[order])
        return packets, len(station) - len(kept)

    def _merged(self, parts: list[tuple[Rows, Ints]]) -> tuple[Rows, Ints]:
        if len(parts) == 1:
            return parts[0]
        packets = [np.zeros(0, np.int64), *(packet for _, packet in parts)]
        return joined([rows for rows, _ in parts], self._dtype), np.concatenate(packets)
