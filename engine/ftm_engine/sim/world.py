"""A scenario's clocks, walks and air, put together. Whoever uses it decides who sends when."""

import numpy as np

from ftm_engine.arrays import Bools, Floats, Ints
from ftm_engine.sim.channel import Paths, Propagation, measure
from ftm_engine.sim.clocks import Clocks
from ftm_engine.sim.scenario import Scenario
from ftm_engine.sim.walk import Walk
from ftm_engine.units import M_PER_PS


class World:
    """Nodes are numbered from 0: the venue's stations in order, then the clients.

    Times are true picoseconds from 0. Every method takes arrays with one entry a frame. Memory
    stays bounded however long it runs, and it is fastest when time moves forwards.
    """

    def __init__(self, scenario: Scenario) -> None:
        venue, seed = scenario.venue, scenario.seed
        self.scenario = scenario
        self.first_client = len(venue.stations)
        self.nodes = self.first_client + scenario.clients
        self.stations_m: Floats = np.array([station.position_m for station in venue.stations])
        self.clocks = Clocks(scenario.clocks, self.nodes, seed)
        self._propagation = Propagation(scenario.channel, venue, self.nodes, seed)
        self.walls = self._propagation.walls
        self.walks = [
            Walk(scenario.walk, venue, seed, i, self.walls) for i in range(scenario.clients)
        ]

    def position_m(self, node: Ints, time_ps: Ints) -> Floats:
        """Where these nodes are; shape (frames, 3)."""
        position_m = self.stations_m.take(node, axis=0, mode="clip")
        for client in np.flatnonzero(np.bincount(node)[self.first_client :]):
            its = np.flatnonzero(node == self.first_client + client)
            position_m[its] = self.walks[client].position_m(time_ps[its])
        return position_m

    def paths(self, tx: Ints, rx: Ints, time_ps: Ints) -> Paths:
        """The paths between these nodes at these times."""
        tx_m, rx_m = self.position_m(tx, time_ps), self.position_m(rx, time_ps)
        return self._propagation.paths(tx, rx, tx_m, rx_m)

    def receive(
        self, paths: Paths, rx: Ints, sent_ps: Ints, rng: np.random.Generator
    ) -> tuple[Bools, Ints]:
        """Whether each beacon is heard, and its unwrapped ToA in its receiver's clock."""
        heard, length_m = measure(paths, self.scenario.channel.broadcast, rng)
        # Over a flight of 150 ns a drift of 25 ppm is 4 ps, or 1 mm, so the flight is not scaled.
        flight_ps = np.rint(length_m / M_PER_PS).astype(np.int64)
        return heard, self.clocks.reading_ps(rx, sent_ps) + flight_ps

    def range_m(self, paths: Paths, rng: np.random.Generator) -> tuple[Bools, Floats]:
        """Whether each two-way measurement succeeds, and its range to the millimetre."""
        answered, length_m = measure(paths, self.scenario.channel.two_way, rng)
        return answered, length_m.round(3)
