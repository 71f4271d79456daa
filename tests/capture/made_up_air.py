"""Noise-free events of a small venue, with the true time of each packet, to normalise."""

import random
from dataclasses import dataclass, field

from msgspec.structs import replace

from ftm_capture.events import Announcement, Arrival, Departure, Packet, Stamp, StampSource
from ftm_capture.rawlog import LogWriter
from ftm_engine.units import CLIENT, COUNTER_WRAP_PS, PS_PER_S
from ftm_engine.venue import Venue

START_NS = 1_800_000_000 * 10**9


def venue_of(stations):
    return Venue.model_validate(
        {
            "station": [
                {"id": i, "position": (i * 3.1, i * i % 7, 2.2), "mac": f"02:00:00:00:00:{i:02x}"}
                for i in stations
            ]
        }
    )


@dataclass
class Air:
    """Stations send in turn. With `relay`, each beacon repeats its sender's last few stamps."""

    seconds: float = 20
    seed: int = 0
    stations: tuple = (1, 2, 3, 4)
    period_s: float = 0.5
    wrap_ps: int | None = COUNTER_WRAP_PS
    loss: float = 0.0
    relay: bool = False
    known_boots: bool = True
    silent: dict = field(default_factory=dict)
    """By node, (from, to) in seconds."""
    restarts: tuple = ()
    """The nodes whose silence is a restart."""
    asleep: float = 0.0
    """The part of each second that the client sleeps."""

    def __post_init__(self):
        self.random = random.Random(self.seed)
        nodes = [*self.stations, CLIENT]
        self.venue = venue_of(self.stations)
        self.zero_ps = {n: self.random.randrange(self.wrap_ps or 10**21) for n in nodes}
        self.drift = {n: self.random.randint(-25_000, 25_000) for n in nodes}
        self.logs = {node: [] for node in nodes}
        self.receptions = []
        """(sender, number, receiver, true time in ps), as the rows should be."""
        self._own = {node: [] for node in nodes}
        self._numbers = {}
        for turn in range(round(self.seconds / self.period_s)):
            for slot, sender in enumerate(self.stations):
                part = (slot + self.random.random()) / len(self.stations)
                self._send(sender, round((turn + part) * self.period_s * PS_PER_S))

    def clock_ps(self, node, time_ps):
        """The clock as it would read had it neither wrapped nor restarted."""
        return self.zero_ps[node] + time_ps + time_ps * self.drift[node] // 10**9

    def write(self, folder, logs=None):
        paths = []
        for node, events in (logs or self.logs).items():
            paths.append(folder / f"node{node}.jsonl")
            with LogWriter(paths[-1], node) as log:
                log.write(events)
        return paths

    def _restarted(self, node, time_ps):
        return node in self.restarts and time_ps >= self.silent[node][1] * PS_PER_S

    def _boot(self, node, time_ps):
        return 7 + self._restarted(node, time_ps) if self.known_boots else 0

    def _is_up(self, node, time_ps):
        start, end = self.silent.get(node, (0, 0))
        sleeping = node == CLIENT and time_ps % PS_PER_S < self.asleep * PS_PER_S
        return not (sleeping or start * PS_PER_S <= time_ps < end * PS_PER_S)

    def _stamp(self, node, time_ps):
        ps = self.clock_ps(node, time_ps)
        if self._restarted(node, time_ps):
            ps -= self.clock_ps(node, round(self.silent[node][1] * PS_PER_S))
        return Stamp(ps % self.wrap_ps if self.wrap_ps else ps, StampSource.MOCK, 100, self.wrap_ps)

    def _send(self, sender, time_ps):
        if not self._is_up(sender, time_ps):
            return
        run = sender, self._restarted(sender, time_ps)
        number = self._numbers[run] = self._numbers.get(run, -1) + 1
        packet = Packet(sender, self._boot(sender, time_ps), number)
        sent_ns = START_NS + time_ps // 1000
        report = [
            event
            for at_ps, event in self._own[sender][
                -round(1.2 / self.period_s * len(self.stations)) :
            ]
            if self.relay and time_ps - at_ps < 1.5 * PS_PER_S
            if self._restarted(sender, at_ps) == run[1]
        ]
        for node, log in self.logs.items():
            host_ns = sent_ns + self.random.randrange(100_000, 3_000_000)
            if node == sender:
                event = Departure(host_ns, packet, self._stamp(node, time_ps))
            elif self._is_up(node, time_ps) and self.random.random() >= self.loss:
                if self.relay:
                    place = self.venue.positions[sender]
                    log.append(Announcement(host_ns, sender, place, self.period_s))
                    log += [replace(event, host_ns=host_ns) for event in report]
                boot = self._boot(node, time_ps)
                event = Arrival(host_ns, packet, node, boot, self._stamp(node, time_ps))
                self.receptions.append((sender, number, node, time_ps))
            else:
                continue
            log.append(event)
            self._own[node].append((time_ps, event))


def shifted(events, by_s, after_s=-1):
    """As a host would have logged them whose clock was set wrongly, or stepped at some time."""
    after_ns, by_ns = START_NS + after_s * 10**9, round(by_s * 10**9)
    return [replace(e, host_ns=e.host_ns + by_ns) if e.host_ns > after_ns else e for e in events]
