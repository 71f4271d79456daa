"""Self-positioning on a broadcast database whose stated positions are right."""

import itertools
import math
import statistics
from collections.abc import Iterator
from pathlib import Path

from ftm_engine.anchors.layout import locate_stations
from ftm_engine.anchors.links import Link, beacon_ranges, links_of
from ftm_engine.errors import InputError
from ftm_engine.formats.database import read_database
from ftm_engine.measurements import Broadcasts
from ftm_engine.units import Position
from ftm_tools.benchmarks.figures import Figure

_MOST_STATIONS = 8


def figures(path: Path) -> Iterator[Figure]:
    rows = read_database(path).measurements
    if not isinstance(rows, Broadcasts) or not 4 <= len(rows.stations) <= _MOST_STATIONS:
        cause = f"this is not a broadcast database of 4 to {_MOST_STATIONS} stations"
        raise InputError(path, cause, "Give one such as RD.csv.")
    links, true_m = links_of(beacon_ranges(rows)), dict(rows.stations)
    stations = locate_stations(links, true_m).stations.values()
    off_m = [at.off_m for at in stations if at.off_m is not None]
    yield from _errors("tied to the stated positions", off_m)
    yield from _tied_to_threes(links, true_m)
    for moved_m in (3, 5, 8):
        yield from _moved(links, true_m, moved_m)


def _errors(name: str, errors_m: list[float]) -> Iterator[Figure]:
    if errors_m:
        yield Figure(name=f"{name}: median", value=statistics.median(errors_m), unit="m")
        yield Figure(name=f"{name}: largest", value=max(errors_m), unit="m")


def _tied_to_threes(links: list[Link], true_m: dict[int, Position]) -> Iterator[Figure]:
    heights = {i: (0.0, 0.0, z_m) for i, (_, _, z_m) in true_m.items()}
    errors_m: dict[bool, list[float]] = {False: [], True: []}
    for three in itertools.combinations(true_m, 3):
        for i, at in locate_stations(
            links, heights, {i: true_m[i] for i in three}
        ).stations.items():
            if at.position_m and i not in three:
                errors_m[at.ambiguous].append(math.dist(at.position_m, true_m[i]))
    name, count = "tied to each three known", sum(map(len, errors_m.values()))
    yield Figure(name=f"{name}: called ambiguous", value=len(errors_m[True]), unit=f"of {count}")
    yield from _errors(f"{name}, the ambiguous", errors_m[True])
    yield from _errors(f"{name}, the rest", errors_m[False])


def _moved(links: list[Link], true_m: dict[int, Position], moved_m: float) -> Iterator[Figure]:
    """Each stated position in turn, in each of eight directions."""
    right = wrong = 0
    for (station, (x_m, y_m, z_m)), eighth in itertools.product(true_m.items(), range(8)):
        angle = math.tau * eighth / 8
        stated_m = x_m + moved_m * math.cos(angle), y_m + moved_m * math.sin(angle), z_m
        stations = locate_stations(links, true_m | {station: stated_m}).stations
        flagged = {i for i, at in stations.items() if at.status == "disagrees"}
        right, wrong = right + (flagged == {station}), wrong + bool(flagged - {station})
    name, unit = f"one moved by {moved_m} m", f"of {8 * len(true_m)}"
    yield Figure(name=f"{name}: it alone is flagged", value=right, unit=unit)
    yield Figure(name=f"{name}: another is flagged", value=wrong, unit=unit)
