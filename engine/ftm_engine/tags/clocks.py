"""The stations' clocks, solved once from their beacons for all the tags."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ftm_engine.arrays import Floats, Ints
from ftm_engine.errors import UnsuitableError
from ftm_engine.tags.clock_filter import CLOCK, LINK, observe_beacons
from ftm_engine.tags.layout import MAX_FLOOR_STATIONS, STATION, Layout
from ftm_engine.tags.packing import Rows, joined, pack, record, unpack
from ftm_engine.tags.windows import WINDOW_NS, Packets
from ftm_engine.trackers.broadcast.models import STATION_RATE_WALK_M2_S5

_UNLINKED_NS = 30 * 10**9
"""A clock that no link has confirmed for this long is forgotten."""
_VALUE = record(value=float)


@dataclass(frozen=True, eq=False)
class Solution:
    """The clocks during one window, in the order of `Layout.stations`."""

    clocks: Rows
    x: Floats
    """Three a station: its offset in metres at its anchor, its drift, and the rate of that."""
    covariance_m2: Floats
    """Of the offsets during the window: each station's with each member of its floor."""

    def to_bytes(self) -> bytes:
        numbers = {"x": self.x.view(_VALUE), "covariance": self.covariance_m2.view(_VALUE)}
        return pack("tag-clock-solution", {"clocks": self.clocks, **numbers})

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        found = unpack("tag-clock-solution", data, clocks=CLOCK, x=_VALUE, covariance=_VALUE)
        covariance_m2 = found["covariance"].view(float).reshape(len(found["clocks"]), -1)
        return cls(found["clocks"], found["x"].view(float), covariance_m2)


class ClockSolver:
    """Each floor has its own filter. Links between floors are not used."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        floors = layout.stations["floor"]
        self._floors = {f: _Floor(layout.stations[floors == f]) for f in np.unique(floors).tolist()}

    def update(self, beacons: Packets, start_ns: int) -> None:
        """Take the beacons of the window that starts then. A window without any changes nothing."""
        if not len(beacons.first):
            return
        heard = _links(beacons)
        ends = self._layout.stations.take(beacons.station[heard[:, 2:4]])
        heard[:, :2] = ends["member"]
        for number, floor in self._floors.items():
            floor.update(beacons.rows, heard[(ends["floor"] == number).all(1)], start_ns)

    def solution(self, start_ns: int) -> Solution:
        floors = self._floors.values()
        covariance_m2 = np.zeros((len(self._layout.stations), max(len(f.clocks) for f in floors)))
        for number, floor in self._floors.items():
            its = self._layout.stations["floor"] == number
            covariance_m2[its, : len(floor.clocks)] = floor.covariance_m2(start_ns)
        clocks = joined([floor.clocks for floor in floors], CLOCK)
        return Solution(clocks, np.concatenate([floor.x for floor in floors]), covariance_m2)

    def to_bytes(self) -> bytes:
        floors = [(number, floor.to_bytes()) for number, floor in self._floors.items()]
        return pack("tag-clocks", {}, floors=floors)

    @classmethod
    def from_bytes(cls, data: bytes, layout: Layout) -> Self:
        """A floor whose stations have changed starts afresh."""
        self = cls(layout)
        for number, saved in unpack("tag-clocks", data)["floors"]:
            if number in self._floors:
                self._floors[number].restore(saved)
        return self


def _links(beacons: Packets) -> Ints:
    """A line for each ToA whose ToD is known: two spare columns, their rows, and the time."""
    counts = beacons.last - beacons.first
    packet = np.repeat(np.arange(len(counts)), counts)
    row = np.arange(len(packet)) + (beacons.last - np.cumsum(counts))[packet]
    is_tod = (beacons.rows["sender"] == beacons.rows["station"])[row]
    tod_row = np.full(len(counts), -1)
    tod_row[packet[is_tod]] = row[is_tod]
    lines: Ints = np.column_stack([packet, packet, tod_row[packet], row, beacons.time_ns[packet]])
    return lines.compress(~is_tod & (tod_row[packet] >= 0), axis=0)


class _Floor:
    def __init__(self, stations: Rows) -> None:
        count = len(stations)
        if count > MAX_FLOOR_STATIONS:
            cause = f"tags are tracked among up to {MAX_FLOOR_STATIONS} stations a floor"
            raise UnsuitableError(f"{cause}, not {count}. Divide it into files with two `floor`s.")
        self._stations, self._links = stations, np.zeros((count, count), LINK)
        self.clocks, self.x = np.zeros(count, CLOCK), np.zeros(3 * count)
        self._p, self._ph = np.zeros((3 * count, 3 * count)), np.zeros(3 * count)

    def update(self, rows: Rows, heard: Ints, now_ns: int) -> None:
        state = self.clocks, self._links, self.x, self._p, self._ph
        observe_beacons(*state, self._stations, rows, heard, now_ns - _UNLINKED_NS)
        self._centre()

    def covariance_m2(self, start_ns: int) -> Floats:
        """At the end of the window that is farther from the filter's time."""
        count, ahead_s = len(self.clocks), (start_ns - self.clocks["anchor_ns"]) / 1e9
        dt = np.where(ahead_s > -WINDOW_NS / 2e9, ahead_s + WINDOW_NS / 1e9, ahead_s)
        h = np.column_stack([np.ones(count), dt, dt * dt / 2])
        known_m2 = np.einsum("ai,aibj,bj->ab", h, self._p.reshape(count, 3, count, 3), h)
        return np.asarray(known_m2 + np.diag(STATION_RATE_WALK_M2_S5 * abs(dt) ** 5 / 20))

    def to_bytes(self) -> bytes:
        tables = {"stations": self._stations, "clocks": self.clocks, "links": self._links}
        return pack("tag-floor", tables | {"x": self.x.view(_VALUE), "p": self._p.view(_VALUE)})

    def restore(self, data: bytes) -> None:
        tables = {"stations": STATION, "clocks": CLOCK, "links": LINK, "x": _VALUE, "p": _VALUE}
        found = unpack("tag-floor", data, **tables)
        if all(np.array_equal(found["stations"][k], self._stations[k]) for k in ("id", "place_m")):
            self.clocks, self._links = found["clocks"], found["links"].reshape(self._links.shape)
            self.x, self._p = found["x"].view(float), found["p"].view(float).reshape(self._p.shape)

    def _centre(self) -> None:
        """Express each group's errors against its weighted mean: P ← T·P·Tᵀ, with T = I − 1·wᵀ.

        No link sees what a group's clocks have in common, so its variance would grow without end.
        So would their common drift, until a restarted clock could no longer join them.
        """
        count, group = len(self.clocks), self.clocks["group"]
        weights = ((group[:, None] == group) & (group > 0)) / (1 + self._p.diagonal()[::3])
        centring = np.eye(count) - weights / np.maximum(weights.sum(1, keepdims=True), 1e-300)
        half = (centring @ self._p.reshape(count, -1)).reshape(self._p.shape)
        whole = (centring @ half.T.reshape(count, -1)).reshape(self._p.shape)
        self._p[:] = (whole + whole.T) / 2
        paces = self.x.reshape(count, 3)[:, 1:]
        paces[:] = centring @ paces
