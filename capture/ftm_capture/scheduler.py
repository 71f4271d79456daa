"""Decides which responders to range with, and when. It reads no clock and never sleeps.

A loop needs no more than this::

    scheduler = Scheduler(venue)
    while True:
        events = scheduler.poll(radio, timeout_s=0.2)
        scheduler.position_m = ...  # The newest fix, if there is one.
"""

import heapq
import math
from dataclasses import dataclass

from pydantic import Field

from ftm_capture.events import Event, RangeResult, RangeStatus
from ftm_capture.radio import Channel, Radio, Target
from ftm_engine.errors import FtmError
from ftm_engine.units import Position
from ftm_engine.venue import Settings, Station, Venue

_NS_PER_S = 10**9
_LONGEST_RETRY_S = 300.0
"""A busy peer can ask for 31 s at most; a much larger number is a driver's fault."""
_LONGEST_ROUND_NS = 30 * _NS_PER_S
"""A round that seems longer spans a suspend or a step of the clock, and heated nothing."""
_ROUNDS_REMEMBERED = 4
"""With no answer in this many rounds, the client is lost."""
_POSITION_SLACK_M = 20.0
"""A position this much farther from a responder than the measured range is not believed."""
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class Schedule(Settings):
    """How to range. A daemon's TOML can embed it as a table."""

    samples_per_burst: int = Field(default=3, ge=1, le=31)
    period_s: float = Field(default=0.5, alias="period", ge=0.001, le=3600)
    """The least time from the start of one round to the start of the next."""
    duty_cycle: float = Field(default=0.5, ge=0.01, le=1)
    """The largest share of the time that the card spends ranging."""
    nearest: int = Field(default=6, ge=1, le=4096)
    """The most responders in a round."""
    longest_backoff_s: float = Field(default=10.0, alias="longest_backoff", ge=0, le=3600)
    """A silent responder is asked half as often after each failure, down to once in this time."""


def targets_of(venue: Venue, samples_per_burst: int = 3) -> dict[int, Target]:
    """How to reach each station, by id. A station with no `width` is asked on 20 MHz."""
    if not venue.stations:
        raise FtmError("the venue has no station to range with. Add a [[station]] for each one.")
    return {station.id: _target_of(station, samples_per_burst) for station in venue.stations}


def _target_of(station: Station, samples_per_burst: int) -> Target:
    if station.mac is None:
        raise FtmError(
            f"station {station.id} has no MAC address, and two-way ranging needs one. "
            'Add its BSSID to the venue, as in mac = "02:00:00:00:00:01".'
        )
    if station.frequency_mhz is None:
        raise FtmError(
            f"station {station.id} has no channel, and two-way ranging needs one. "
            "Add it to the venue in MHz, as in frequency = 5180 and width = 80."
        )
    channel = Channel(station.frequency_mhz, station.width_mhz or 20)
    return Target(station.mac, channel, samples_per_burst)


@dataclass(slots=True)
class _Peer:
    target: Target
    position_m: Position
    ready_ns: int = 0
    backoff_s: float = 0.0
    asked_in_round: int = 0


class Scheduler:
    """Ranges in rounds: one request to a few responders, and a rest when all have answered."""

    def __init__(self, venue: Venue, schedule: Schedule | None = None) -> None:
        self.position_m: Position | None = None
        """Where the client is thought to be. Optional: it only sharpens the choice of peers."""
        self._schedule = schedule or Schedule()
        targets = targets_of(venue, self._schedule.samples_per_burst)
        self._peers = {
            targets[station.id].mac: _Peer(targets[station.id], station.position_m)
            for station in _scattered(venue.stations)
        }
        self._pending: set[str] = set()
        self._heard: dict[str, tuple[int, float]] = {}
        """The round and the range of each recent answer."""
        self._round = self._started_ns = self._next_round_ns = self._latest_ns = 0

    def poll(self, radio: Radio, timeout_s: float) -> list[Event]:
        """Start a round if one is due, and wait at most this long for the radio's events."""
        try:
            if targets := self.due(radio.now_ns()):
                radio.measure(targets)
            events = radio.poll(min(timeout_s, self.wait_s(radio.now_ns())))
        except FtmError:
            self.abandon(radio.now_ns())
            raise
        for event in events:
            if isinstance(event, RangeResult):
                self.record(event, radio.now_ns())
        return events

    def due(self, now_ns: int) -> list[Target]:
        """The targets to measure now, often none. Give their results to `record`."""
        if self.wait_s(now_ns) > 0:
            return []
        self._round += 1
        self._started_ns = now_ns
        chosen = self._choose([peer for peer in self._peers.values() if peer.ready_ns <= now_ns])
        for peer in chosen:
            peer.asked_in_round = self._round
        self._pending = {peer.target.mac for peer in chosen}
        return [peer.target for peer in chosen]

    def wait_s(self, now_ns: int) -> float:
        """The time until the next round; infinite while one is under way."""
        self._follow_clock(now_ns)
        return math.inf if self._pending else max(0, self._next_round_ns - now_ns) / _NS_PER_S

    def record(self, result: RangeResult, now_ns: int) -> None:
        """Learn from a result. One that was not asked for is ignored."""
        if result.mac not in self._pending:
            return
        self._follow_clock(now_ns)
        if result.status is RangeStatus.SUCCESS and result.range_m is not None:
            self._heard[result.mac] = (self._round, result.range_m)
        if result.final:
            self._pace(self._peers[result.mac], result, now_ns)
            self._pending.remove(result.mac)
            if not self._pending:
                self._rest(now_ns)

    def abandon(self, now_ns: int) -> None:
        """Give up the round under way, because the radio failed or was opened again."""
        self._follow_clock(now_ns)
        if self._pending:
            self._pending.clear()
            self._rest(now_ns)

    def _choose(self, ready: list[_Peer]) -> list[_Peer]:
        """The nearest peers; or when lost, those that have waited longest."""
        count, centre = self._schedule.nearest, self._centre()
        if centre is None:
            return heapq.nsmallest(count, ready, key=lambda peer: peer.asked_in_round)
        return heapq.nsmallest(count, ready, key=lambda peer: math.dist(peer.position_m, centre))

    def _centre(self) -> Position | None:
        """The position if the ranges bear it out, or else that of the closest peer heard."""
        oldest = self._round - _ROUNDS_REMEMBERED
        self._heard = {mac: heard for mac, heard in self._heard.items() if heard[0] >= oldest}
        if not self._heard:
            return self.position_m if oldest <= 0 else None
        range_m, mac = min((range_m, mac) for mac, (_, range_m) in self._heard.items())
        closest = self._peers[mac].position_m
        if self.position_m and math.dist(self.position_m, closest) <= range_m + _POSITION_SLACK_M:
            return self.position_m
        return closest

    def _pace(self, peer: _Peer, result: RangeResult, now_ns: int) -> None:
        if self._heard.get(result.mac, (0,))[0] == self._round:
            peer.backoff_s = 0.0
        else:
            doubled_s = 2 * max(peer.backoff_s, self._schedule.period_s)
            peer.backoff_s = min(doubled_s, self._schedule.longest_backoff_s)
        peer.ready_ns = self._started_ns + round(peer.backoff_s * _NS_PER_S)
        if result.retry_after_s:
            peer.ready_ns = now_ns + round(min(result.retry_after_s, _LONGEST_RETRY_S) * _NS_PER_S)

    def _rest(self, now_ns: int) -> None:
        busy_ns = min(now_ns - self._started_ns, _LONGEST_ROUND_NS)
        self._next_round_ns = max(
            self._started_ns + round(self._schedule.period_s * _NS_PER_S),
            now_ns + round(busy_ns * (1 / self._schedule.duty_cycle - 1)),
            min(peer.ready_ns for peer in self._peers.values()),
        )

    def _follow_clock(self, now_ns: int) -> None:
        """Unix time can be set back. Move every deadline with it, or ranging would stall."""
        if (step_ns := now_ns - self._latest_ns) < 0:
            self._started_ns += step_ns
            self._next_round_ns += step_ns
            for peer in self._peers.values():
                peer.ready_ns += step_ns
        self._latest_ns = now_ns


def _scattered(stations: tuple[Station, ...]) -> list[Station]:
    """An order in which any few in a row lie far apart, so that a search covers ground fast."""
    ranked = enumerate(sorted(stations, key=lambda station: station.position_m))
    return [station for _, station in sorted(ranked, key=lambda r: r[0] * _GOLDEN_RATIO % 1)]
