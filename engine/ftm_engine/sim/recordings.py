"""Whole recordings of a scenario, as the normaliser would give them: unwrapped, and with truth."""

import itertools
from collections.abc import Iterator
from typing import TypeVar

import numpy as np

from ftm_engine.arrays import Floats, Ints
from ftm_engine.measurements import Broadcasts, Measurements, Ranges
from ftm_engine.sim._random import generator
from ftm_engine.sim.channel import Paths
from ftm_engine.sim.scenario import Scenario
from ftm_engine.sim.schedule import beacon_times, ranging_times
from ftm_engine.sim.world import World
from ftm_engine.truth import Recording, Truth
from ftm_engine.units import CLIENT, PS_PER_S

_M = TypeVar("_M", Broadcasts, Ranges)

_PATHS_A_BATCH = 2**14
_LONGEST_BATCH_PS = 600 * PS_PER_S


def simulate(scenario: Scenario) -> Recording[Measurements]:
    """A recording of the scenario's kind."""
    return (simulate_broadcast if scenario.kind == "broadcast" else simulate_two_way)(scenario)


def stream(scenario: Scenario) -> Iterator[Recording[Measurements]]:
    """`simulate` in batches, in bounded memory."""
    return (stream_broadcast if scenario.kind == "broadcast" else stream_two_way)(scenario)


def simulate_broadcast(scenario: Scenario) -> Recording[Broadcasts]:
    """Every reception of a beacon, by the stations and the client, in order of sending."""
    return _joined(list(stream_broadcast(scenario)))


def simulate_two_way(scenario: Scenario) -> Recording[Ranges]:
    """Every range that the client measures. Its clock starts at 0."""
    return _joined(list(stream_two_way(scenario)))


def stream_broadcast(scenario: Scenario) -> Iterator[Recording[Broadcasts]]:
    """`simulate_broadcast` in batches, in bounded memory."""
    world, schedule, seed = World(scenario), scenario.schedule, scenario.seed
    client, stations = world.first_client, scenario.venue.positions
    ids = np.array([*stations, CLIENT], dtype=np.int64)
    links, rows = _Links(world), 0
    for rounds in _rounds(scenario, schedule.beacon_period_ps, len(links.rx)):
        packet, tx, sent_ps = beacon_times(schedule, rounds, len(stations), seed)
        beacon, rx, paths = links.of_beacons(tx, sent_ps)
        rng = generator(seed, "receptions", int(rounds[0]))
        heard, toa_ps = world.receive(paths, rx, sent_ps[beacon], rng)
        kept = np.flatnonzero(heard & (sent_ps < _end_ps(scenario))[beacon])
        beacon, row = beacon[kept], rows + np.arange(len(kept))
        rows += len(kept)
        measurements = Broadcasts(
            row=row,
            packet=packet[beacon],
            tx=ids[tx][beacon],
            rx=ids[rx[kept]],
            tod_ps=world.clocks.reading_ps(tx, sent_ps)[beacon],
            toa_ps=toa_ps[kept],
            stations=stations,
        )
        client_m = world.position_m(np.full_like(tx, client), sent_ps)
        yield Recording(measurements, Truth(row=row, position_m=client_m.take(beacon, axis=0)))


def stream_two_way(scenario: Scenario) -> Iterator[Recording[Ranges]]:
    """`simulate_two_way` in batches, in bounded memory."""
    world, schedule = World(scenario), scenario.schedule
    walk, stations = world.walks[0], scenario.venue.positions
    ids, rows = np.array(list(stations), dtype=np.int64), 0
    round_ps = schedule.round_ps(len(stations))
    for rounds in _rounds(scenario, round_ps, len(stations)):
        starts_m = walk.position_m(rounds * round_ps)
        station, time_ps = ranging_times(schedule, rounds, starts_m, world.stations_m)
        client = np.full_like(station, world.first_client)
        rng = generator(scenario.seed, "ranges", int(rounds[0]))
        answered, range_m = world.range_m(world.paths(client, station, time_ps), rng)
        kept = np.flatnonzero(answered & (time_ps < _end_ps(scenario)))
        client, time_ps, row = client[kept], time_ps[kept], rows + np.arange(len(kept))
        rows += len(kept)
        measurements = Ranges(
            row=row,
            time_ps=world.clocks.reading_ps(client, time_ps) - world.clocks.start_ps[client],
            station=ids[station[kept]],
            range_m=range_m[kept],
            stations=stations,
        )
        yield Recording(measurements, Truth(row=row, position_m=walk.position_m(time_ps)))


class _Links:
    """Who may hear each station: first the client, then the stations within reach.

    Paths between stations never change, so they are found once. That makes the work grow with
    the number of stations, and not with its square.
    """

    def __init__(self, world: World) -> None:
        self._world = world
        reach_m, listeners = world.scenario.channel.reach_m, []
        # A station is its own nearest, so the rule gives it one more.
        furthest_m = np.array([self._furthest_m(at_m[None], 1)[0] for at_m in world.stations_m])
        for tx, position_m in enumerate(world.stations_m):
            distance_m = np.linalg.norm(world.stations_m - position_m, axis=1)
            near = np.flatnonzero((distance_m < reach_m) & (distance_m <= furthest_m))
            listeners.append(np.append(world.first_client, near[near != tx]))
        self._counts = np.array([len(nodes) for nodes in listeners])
        self._firsts = np.cumsum(self._counts) - self._counts
        self.rx = np.concatenate(listeners)
        senders = np.repeat(np.arange(len(listeners)), self._counts)
        self._paths = world.paths(senders, self.rx, np.zeros_like(senders))

    def of_beacons(self, tx: Ints, sent_ps: Ints) -> tuple[Ints, Ints, Paths]:
        """Each possible reception's index among these beacons, its receiver and its path."""
        counts = self._counts[tx]
        by_client = np.cumsum(counts) - counts
        beacon = np.repeat(np.arange(len(tx)), counts)
        link = np.arange(len(beacon)) + (self._firsts[tx] - by_client)[beacon]
        rx, paths = self.rx[link], self._paths[link]
        for name, column in vars(self._world.paths(tx, rx[by_client], sent_ps)).items():
            getattr(paths, name)[by_client] = column
        if self._world.scenario.schedule.neighbours:
            furthest_m = self._furthest_m(self._world.position_m(rx[by_client], sent_ps))
            paths.audibility[by_client] *= paths.distance_m[by_client] <= furthest_m
        return beacon, rx, paths

    def _furthest_m(self, places_m: Floats, more: int = 0) -> Floats:
        """How far from each place the last station stands that the nearest-neighbour rule takes."""
        stations_m, most = self._world.stations_m, self._world.scenario.schedule.neighbours
        if most is None or most + more >= len(stations_m):
            return np.full(len(places_m), np.inf)
        distance_m = np.linalg.norm(places_m[:, None] - stations_m, axis=2)
        return np.asarray(np.sort(distance_m)[:, most + more - 1] + 1e-9)


def _rounds(scenario: Scenario, round_ps: int, paths_a_round: int) -> Iterator[Ints]:
    """Batches of round numbers. The last is made whole, so that the duration changes no draw."""
    size = max(1, min(_PATHS_A_BATCH // paths_a_round, _LONGEST_BATCH_PS // round_ps))
    for first in itertools.count(0, size):
        yield np.arange(first, first + size)
        if (first + size) * round_ps >= _end_ps(scenario):
            return


def _end_ps(scenario: Scenario) -> int:
    return round(scenario.duration_s * PS_PER_S)


def _joined(batches: list[Recording[_M]]) -> Recording[_M]:
    measurements = [batch.measurements for batch in batches]
    truth = Truth.concatenate([batch.truth for batch in batches])
    return Recording(type(measurements[0]).concatenate(measurements), truth)
