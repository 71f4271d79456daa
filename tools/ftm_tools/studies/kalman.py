"""Newton's method against the Liaison paper's Kalman tracker, in its 50 m square."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.measurements import Ranges
from ftm_engine.metrics import position_errors
from ftm_engine.sim import Scenario, World
from ftm_engine.sim.schedule import ranging_times
from ftm_engine.trackers.classic.liaison import LiaisonKalman
from ftm_engine.trackers.snapshot.least_squares import Nls
from ftm_engine.truth import Recording, Truth
from ftm_engine.units import PS_PER_S
from ftm_tools.studies.study import Figures, Finding, Materials, fixes_of, known_height, percentiles

_METHODS = {"Newton": Nls, "Kalman": LiaisonKalman}
_EDGE_M = 5


def findings(materials: Materials) -> Iterator[Finding]:
    stated = _errors(materials.scenarios("kalman", "two-way"))
    yield Finding(
        case="whole square, m at 66% / 90%",
        paper="Newton 1.2 / 1.8; Kalman 0.9 / 1.4",
        ours=_summary(stated),
        gap="The ranges' bias of 1.12 m costs most at the edges, where our walker also turns back. "
        "The paper does not say where its routes run.",
    )
    yield Finding(
        case=f"over {_EDGE_M} m from the edges, m at 66% / 90%",
        ours=_summary(stated, _EDGE_M),
        gap="Newton agrees. Kalman stays a little worse; the paper gives no process noise.",
    )
    unbiased = materials.scenarios("kalman", "two-way", {"channel.two_way.offset_m": 0})
    yield Finding(
        case="whole square without the bias, m at 66% / 90%",
        ours=_summary(_errors(unbiased)),
        gap="The paper's figures lie between these and those with the bias.",
    )


def _summary(errors: Mapping[str, Floats], edge_m: float = -math.inf) -> dict[str, Figures]:
    return {
        name: percentiles([error_m[inside_m > edge_m]], 66, 90)
        for name, (error_m, inside_m) in errors.items()
    }


def _errors(scenarios: Sequence[Scenario]) -> dict[str, Floats]:
    """Each method's error at the end of each round, and how far inside the stations it was made."""
    found: dict[str, list[Floats]] = {name: [] for name in _METHODS}
    for walk in map(_in_rounds, scenarios):
        corners_m = np.array(list(walk.measurements.stations.values()))
        for name, method in _METHODS.items():
            tracker = method(known_height(walk), near_m=math.inf, adapt=False, max_age_s=1e-3)
            fixes = fixes_of(tracker, walk)
            fixes = fixes[np.diff(fixes.time_ps, append=-1) != 0]
            miss_m = position_errors(fixes, walk.truth)
            true_m = fixes.position_m - miss_m
            inside_m = np.minimum(true_m - corners_m.min(axis=0), corners_m.max(axis=0) - true_m)
            found[name].append(np.array([np.hypot(*miss_m.T[:2]), inside_m[:, :2].min(axis=1)]))
    return {name: np.hstack(parts) for name, parts in found.items()}


def _in_rounds(scenario: Scenario) -> Recording[Ranges]:
    """The scenario's recording, but with all the ranges of a round at its start."""
    world, stations = World(scenario), scenario.venue.positions
    walk, round_ps = world.walks[0], scenario.schedule.round_ps(len(stations))
    rounds = np.arange(math.ceil(scenario.duration_s * PS_PER_S / round_ps))
    starts_m = walk.position_m(rounds * round_ps)
    station, time_ps = ranging_times(scenario.schedule, rounds, starts_m, world.stations_m)
    time_ps -= time_ps % round_ps
    paths = world.paths(np.full_like(station, world.first_client), station, time_ps)
    heard, range_m = world.range_m(paths, np.random.default_rng(scenario.seed))
    row, ids = np.arange(len(station)), np.array(list(stations))
    ranges = Ranges(
        row=row, time_ps=time_ps, station=ids[station], range_m=range_m, stations=stations
    )
    truth = Truth(row=row, position_m=starts_m[time_ps // round_ps])
    return Recording(ranges[heard], truth[heard])
