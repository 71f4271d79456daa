"""Link quality and clock drift between stations, from the stamps in the logs as they come in.

This is for a health display. Trackers estimate the clocks for themselves.
"""

import statistics
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from ftm_capture.events import Arrival, Departure, Event, RangeResult, RangeStatus, Stamp
from ftm_engine.units import CLIENT, MAX_STATIONS
from ftmd.messages import Link

_WINDOW = 50
"""How many of a station's last beacons a link is judged on."""
_FRESH_S = 30.0
_MAX_LINKS = 20_000
_COARSEST_PPM = 0.5
_LARGEST_DRIFT_PPM = 1000


class _Heard(NamedTuple):
    number: int
    toa: Stamp
    rssi_dbm: float | None


@dataclass
class _Sender:
    boot: int
    departures: dict[int, Stamp] = field(default_factory=dict)


@dataclass
class _Path:
    boots: tuple[int, int]
    updated_s: float = 0.0
    heard: deque[_Heard] = field(default_factory=lambda: deque(maxlen=_WINDOW))


class Network:
    def __init__(self) -> None:
        self._senders: dict[int, _Sender] = {}
        self._paths: dict[tuple[int, int], _Path] = {}
        self.heard_s: dict[int | str, float] = {}
        """When a frame last came from each station, by its id or, in ranging, its MAC address."""

    def feed(self, events: Iterable[Event], now_s: float) -> None:
        for event in events:
            if isinstance(event, Arrival):
                self._hear(event.packet.station, now_s)
                if event.receiver != CLIENT:
                    self._arrive(event, now_s)
            elif isinstance(event, Departure):
                self._depart(event)
            elif isinstance(event, RangeResult) and event.status is RangeStatus.SUCCESS:
                self._hear(event.mac.lower(), now_s)

    def links(self, now_s: float) -> list[Link]:
        """Those that have carried a beacon lately."""
        self._paths = {k: p for k, p in self._paths.items() if now_s - p.updated_s < _FRESH_S}
        return [self._link(*pair, path) for pair, path in sorted(self._paths.items())]

    def _hear(self, station: int | str, now_s: float) -> None:
        if station in self.heard_s or len(self.heard_s) < 2 * MAX_STATIONS:
            self.heard_s[station] = now_s

    def _depart(self, event: Departure) -> None:
        packet = event.packet
        sender = self._senders.get(packet.station)
        if sender is None and len(self._senders) >= MAX_STATIONS:
            return
        if sender is None or sender.boot != packet.boot:
            sender = self._senders[packet.station] = _Sender(packet.boot)
        sender.departures[packet.number] = event.tod
        if len(sender.departures) > 2 * _WINDOW:
            del sender.departures[next(iter(sender.departures))]

    def _arrive(self, event: Arrival, now_s: float) -> None:
        pair, number = (event.packet.station, event.receiver), event.packet.number
        boots = event.packet.boot, event.receiver_boot
        path = self._paths.get(pair)
        if path is None and len(self._paths) >= _MAX_LINKS:
            return
        if path is None or path.boots != boots or now_s - path.updated_s >= _FRESH_S:
            path = self._paths[pair] = _Path(boots)
        if not path.heard or number > path.heard[-1].number:  # Else another log had it first.
            path.heard.append(_Heard(number, event.toa, event.rssi_dbm))
            path.updated_s = now_s

    def _link(self, sender: int, receiver: int, path: _Path) -> Link:
        newest = path.heard[-1].number
        heard = [h for h in path.heard if h.number > newest - _WINDOW]
        levels = [h.rssi_dbm for h in heard if h.rssi_dbm is not None]
        source = self._senders.get(sender)
        departures = source.departures if source and source.boot == path.boots[0] else {}
        stamps = [(departures[h.number], h.toa) for h in heard if h.number in departures]
        return Link(
            sender=sender,
            receiver=receiver,
            delivery=len(heard) / min(_WINDOW, newest - path.heard[0].number + 1),
            rssi_dbm=statistics.fmean(levels) if levels else None,
            drift_ppm=_drift_ppm(stamps),
        )


def station_drifts_ppm(links: Iterable[Link]) -> dict[int, float]:
    """Each station's drift against the mean of those that it is linked with, directly or not."""
    neighbours: dict[int, dict[int, float]] = defaultdict(dict)
    for link in links:
        if link.drift_ppm is not None:
            neighbours[link.sender][link.receiver] = link.drift_ppm
            neighbours[link.receiver][link.sender] = -link.drift_ppm
    drifts: dict[int, float] = {}
    for root in neighbours:
        if root in drifts:
            continue
        group, queue = {root: 0.0}, [root]
        for station in queue:
            for other, step_ppm in neighbours[station].items():
                if other not in group:
                    group[other] = group[station] + step_ppm
                    queue.append(other)
        mean = statistics.fmean(group.values())
        drifts |= {station: drift - mean for station, drift in group.items()}
    return drifts


def _drift_ppm(stamps: list[tuple[Stamp, Stamp]]) -> float | None:
    """The median rate over quarters of the window, which one clock step barely moves."""
    rates = []
    stride = max(1, len(stamps) // 4)
    for first in range(stride):
        for (tod_0, toa_0), (tod_1, toa_1) in pairwise(stamps[first::stride]):
            sent_ps, received_ps = _elapsed_ps(tod_0, tod_1), _elapsed_ps(toa_0, toa_1)
            step_ps = max(tod_1.resolution_ps, toa_1.resolution_ps)
            fine = step_ps * int(1e6 / _COARSEST_PPM) <= sent_ps
            if fine and abs(received_ps - sent_ps) * 10**6 < _LARGEST_DRIFT_PPM * sent_ps:
                rates.append((received_ps - sent_ps) / sent_ps * 1e6)
    return statistics.median(rates) if rates else None


def _elapsed_ps(earlier: Stamp, later: Stamp) -> int:
    elapsed = later.ps - earlier.ps
    return elapsed % later.wrap_ps if later.wrap_ps else elapsed
