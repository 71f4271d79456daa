"""Generating an hour of a six-station venue, against tracking it with the default method."""

from collections.abc import Iterator

from ftm_engine.sim import Scenario, simulate
from ftm_engine.tracking import locate
from ftm_tools.benchmarks.figures import Figure, best_seconds

_ROOMS = [
    *({"from": (x, y), "to": (x, y + 4)} for x in range(-2, 23, 4) for y in (-1, 7)),
    *({"from": (-2, y), "to": (22, y)} for y in (-1, 3, 7, 11)),
]


def figures() -> Iterator[Figure]:
    yield _figure("broadcast", Scenario(duration=3600))
    yield _figure("two-way", Scenario(duration=3600, kind="two-way"))
    traced = {"duration": 3600, "channel": {"wall": _ROOMS}}
    yield _figure(f"broadcast, through {len(_ROOMS)} walls", Scenario.model_validate(traced))


def _figure(name: str, scenario: Scenario) -> Figure:
    rows = simulate(scenario).measurements
    return Figure(
        name=f"simulate an hour: {name}",
        value=best_seconds(lambda: simulate(scenario), 3),
        unit="s",
        peer="tracking it",
        peer_value=best_seconds(lambda: locate(rows), 3),
        at_most=2,
    )
