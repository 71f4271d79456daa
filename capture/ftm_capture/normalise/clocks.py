"""Turns each node's wrapping, restarting counter into one clock that runs on.

A free-running clock's zero means nothing, so after a restart it is chosen such that the clock
goes on as if it had never stopped. Trackers then keep what they have learned of it.
"""

from dataclasses import dataclass
from typing import Any

from ftm_capture.normalise.intake import MOST_DRIFT, nearest
from ftm_capture.normalise.packets import SLACK_PS, Gathered
from ftm_capture.normalise.report import Reason, Report, node_name
from ftm_engine.units import PS_PER_S

_BASELINE_PS = 2 * PS_PER_S
_RAN_ON_PS = 10**8
_MOST_NODES = 10_000
_MOST_LINKS = 100_000


@dataclass(slots=True)
class _Run:
    """A counter between two restarts, and its newest reading."""

    boot: int
    count_ps: int
    time_ps: int
    shift_ps: int = 0
    """What is added to the count to give the clock."""

    def advance(self, ps: int, wrap_ps: int | None, time_ps: int) -> bool:
        """Take a stamp, unless this counter cannot have shown it at that time."""
        elapsed_ps = time_ps - self.time_ps
        expected_ps = self.count_ps + elapsed_ps
        count_ps = nearest(ps, wrap_ps, expected_ps)
        if abs(count_ps - expected_ps) > SLACK_PS + elapsed_ps // MOST_DRIFT:
            return False
        self.count_ps, self.time_ps = count_ps, time_ps
        return True


class Clocks:
    def __init__(self, report: Report) -> None:
        self._report = report
        self._runs: dict[int, _Run] = {}
        self._suspects: dict[int, _Run] = {}
        self._links: dict[tuple[int, int], list[tuple[int, int]]] = {}
        """By sender and receiver, three (ToD, ToA): an old one, a younger one and the newest."""

    def read(self, packet: Gathered) -> dict[int, int]:
        """Each node's clock at the packet. Packets must come in order."""
        readings: dict[int, int] = {}
        restarted: dict[int, _Run] = {}
        time_ps, sender = packet.time_ps, packet.name[0]
        for _, _, _, node, boot, ps, wrap_ps in packet.stamps.values():
            run = self._runs.get(node)
            if run is None:
                _make_room(self._runs, _MOST_NODES)
                self._runs[node] = _Run(boot, ps, time_ps)
                readings[node] = ps
            elif run.boot != boot and run.boot and boot:
                restarted[node] = _Run(boot, ps, time_ps)
            elif run.advance(ps, wrap_ps, time_ps):
                readings[node] = run.count_ps + run.shift_ps
                if self._suspects:
                    self._suspects.pop(node, None)
            elif (suspect := self._suspects.get(node)) and suspect.advance(ps, wrap_ps, time_ps):
                restarted[node] = suspect
            else:  # One wild stamp is a glitch. It takes two that agree to show a restart.
                _make_room(self._suspects, _MOST_NODES)
                self._suspects[node] = _Run(boot, ps, time_ps)
                self._report.leave_out(Reason.JUMP, node_name(node))
        if sender in readings or sender in restarted:
            for node in sorted(restarted, key=lambda node: node != sender):
                readings[node] = self._splice(node, restarted[node], packet, readings)
            self._remember(sender, readings)
        return readings

    def _splice(self, node: int, new: _Run, packet: Gathered, readings: dict[int, int]) -> int:
        old = self._runs[node]
        reading_ps = self._foretold_ps(node, packet.name[0], readings)
        if reading_ps is None:
            reading_ps = old.count_ps + old.shift_ps + new.time_ps - old.time_ps
        ran_on_ps = nearest(new.count_ps + old.shift_ps, packet.stamps[node][6], reading_ps)
        if abs(ran_on_ps - reading_ps) < _RAN_ON_PS:  # Only the daemon restarted, not the radio.
            reading_ps = ran_on_ps
        new.shift_ps = reading_ps - new.count_ps
        self._runs[node] = new
        self._suspects.pop(node, None)
        self._report.restarted(node)
        return reading_ps

    def _foretold_ps(self, node: int, sender: int, readings: dict[int, int]) -> int | None:
        """What a node's old clock would read now, from the clocks that it shared links with."""
        if node != sender:
            link = self._links.get((sender, node))
            return _extrapolate(link[0], link[2], readings[sender]) if link else None
        guesses = sorted(
            _extrapolate(link[0][::-1], link[2][::-1], toa_ps)
            for receiver, toa_ps in readings.items()
            if (link := self._links.get((sender, receiver)))
        )
        return guesses[len(guesses) // 2] if guesses else None

    def _remember(self, sender: int, readings: dict[int, int]) -> None:
        tod_ps = readings[sender]
        for receiver, toa_ps in readings.items():
            point = tod_ps, toa_ps
            link = self._links.get((sender, receiver))
            if link is None:
                _make_room(self._links, _MOST_LINKS)
                self._links[sender, receiver] = [point] * 3
            elif tod_ps - link[1][0] >= _BASELINE_PS:
                link[:] = link[1], point, point
            else:
                link[2] = point


def _extrapolate(old: tuple[int, int], new: tuple[int, int], x: int) -> int:
    if new[0] == old[0]:
        return new[1] + x - new[0]
    return new[1] + (x - new[0]) * (new[1] - old[1]) // (new[0] - old[0])


def _make_room(table: dict[Any, Any], most: int) -> None:
    if len(table) >= most:
        del table[next(iter(table))]
