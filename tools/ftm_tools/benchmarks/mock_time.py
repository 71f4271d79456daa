"""Runs a real daemon in this process, on a mock medium's time: as fast as it can go."""

import functools
from collections.abc import Callable, Collection

from ftm_capture.backends.mock import Medium
from ftm_capture.beaconing import Beaconer
from ftm_capture.radio import Radio, RadioConfig
from ftm_engine.sim import Scenario
from ftmd.service import Service


class MockTime(Service):
    """Calls `each_turn` from the daemon's loop, and stops the daemon at `end_s`."""

    def __init__(self, medium: Medium, end_s: float, each_turn: Callable[[], object]) -> None:
        super().__init__()
        self._medium, self._end_s, self._each_turn = medium, end_s, each_turn

    def sleep(self, duration_s: float) -> None:
        self._medium.advance(duration_s)

    def feed(self) -> None:
        self._each_turn()
        self.stop_asked |= self._medium.elapsed_s >= self._end_s


def beaconing_medium(scenario: Scenario, without: Collection[int] = ()) -> Medium:
    """The scenario's air, with all the other stations beaconing on it."""
    medium, period_s = Medium(scenario), 1 / scenario.schedule.beacon_hz
    for station in (s for s in scenario.venue.stations if s.id not in without):
        radio = medium.open(RadioConfig(node=station.id, boot=1))
        beaconer = Beaconer(station.id, 1, station.position_m, period_s)
        medium.run_beside(functools.partial(_beacon, radio, beaconer))
    return medium


def _beacon(radio: Radio, beaconer: Beaconer) -> float:
    beaconer.poll(radio, 0)
    return beaconer.wait_s(radio.now_ns())
