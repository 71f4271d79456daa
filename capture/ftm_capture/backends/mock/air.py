"""The physics of the mock: the simulator's world, asked about one frame at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ftm_capture.events import RangeStatus
from ftm_engine.sim import Scenario, World
from ftm_engine.units import COUNTER_WRAP_PS

_BUSY_CHANCE = 0.003


class Reception(NamedTuple):
    node: int
    counter_ps: int
    rssi_dbm: float


class Burst(NamedTuple):
    status: RangeStatus
    range_m: float | None = None
    rssi_dbm: float | None = None


class Air:
    """Nodes and times are those of `World`. Counters wrap, and count in whole steps."""

    def __init__(self, scenario: Scenario, resolution_ps: int) -> None:
        if not 1 <= resolution_ps < COUNTER_WRAP_PS:
            raise ValueError(f"a counter cannot count in steps of {resolution_ps} ps")
        self.world, self.resolution_ps = World(scenario), resolution_ps
        self._rng = np.random.default_rng(scenario.seed)
        self._zero_ps = [0] * self.world.nodes

    def broadcast(
        self, sender: int, listeners: Sequence[int], time_ps: int
    ) -> tuple[int, list[Reception]]:
        """The sender's counter as a frame leaves, and the listeners that hear it."""
        rx = np.array(listeners, dtype=np.int64)
        sent_ps = np.full_like(rx, time_ps)
        paths = self.world.paths(np.full_like(rx, sender), rx, sent_ps)
        heard, toa_ps = self.world.receive(paths, rx, sent_ps, self._rng)
        columns = (column[heard].tolist() for column in (rx, toa_ps, paths.rssi_dbm.round()))
        return self._counter_ps(sender, self._reading_ps(sender, time_ps)), [
            Reception(node, self._counter_ps(node, reading_ps), rssi_dbm)
            for node, reading_ps, rssi_dbm in zip(*columns, strict=True)
        ]

    def burst(self, initiator: int, responder: int, time_ps: int) -> Burst:
        """One two-way measurement."""
        path = self.world.paths(np.array([initiator]), np.array([responder]), np.array([time_ps]))
        answered, range_m = self.world.range_m(path, self._rng)
        if not answered[0]:
            return Burst(RangeStatus.NO_RESPONSE)
        # A channel that loses nothing has no busy responders either.
        if self._rng.random() < min(_BUSY_CHANCE, self.world.scenario.channel.two_way.loss):
            return Burst(RangeStatus.PEER_BUSY)
        return Burst(RangeStatus.SUCCESS, float(range_m[0]), float(path.rssi_dbm[0].round()))

    def reset_counter(self, node: int, time_ps: int) -> None:
        """The counter starts again from 0. Its crystal, and so its drift, stays the same."""
        self._zero_ps[node] = self._reading_ps(node, time_ps)

    def _reading_ps(self, node: int, time_ps: int) -> int:
        return int(self.world.clocks.reading_ps(np.array([node]), np.array([time_ps]))[0])

    def _counter_ps(self, node: int, reading_ps: int) -> int:
        counter_ps = (reading_ps - self._zero_ps[node]) % COUNTER_WRAP_PS
        return counter_ps - counter_ps % self.resolution_ps
