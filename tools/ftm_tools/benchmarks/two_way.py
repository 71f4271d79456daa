"""The speed of the default two-way tracker, on simulated walks."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from ftm_engine.floorplan.extract import extract_floor_plan
from ftm_engine.floorplan.plan import FloorPlan
from ftm_engine.measurements import Ranges
from ftm_engine.sim import Scenario, grid_venue, simulate_two_way
from ftm_engine.survey.learn import learn_survey
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.twoway.tracker import TwoWayEkf
from ftm_engine.truth import Recording
from ftm_engine.venue import Map
from ftm_tools.benchmarks.figures import Figure, tracking_seconds

_WALK_S = 300.0


def figures() -> Iterator[Figure]:
    ranges = _walk(stations=20).measurements
    heaviest = Options(
        survey=learn_survey([_walk(stations=20, seed=1)]), floor_plan=_floor_plan(), lag_s=30.0
    )
    rows = [ranges[i : i + 1] for i in range(len(ranges))]
    for name, batches in (("in one batch", [ranges]), ("row by row", rows)):
        yield Figure(
            name=f"two-way, survey, plan and 30 s lag, {name}",
            value=_WALK_S / _seconds(heaviest, batches),
            unit="× real time",
            at_least=200,
        )
    large = _walk(stations=600).measurements
    yield Figure(
        name="two-way, a row with 600 stations",
        value=1e6 * _seconds(Options(), [large]) / len(large),
        unit="µs",
        peer="with 20",
        peer_value=1e6 * _seconds(Options(), [ranges]) / len(ranges),
        at_most=2,
    )
    yield Figure(
        name="two-way, a call with one row",
        value=1e6 * _seconds(Options(), rows) / len(rows),
        unit="µs",
        at_most=1000,
    )


def _seconds(options: Options, batches: Sequence[Ranges]) -> float:
    return tracking_seconds(lambda: TwoWayEkf(options), batches)


def _walk(stations: int, seed: int = 0) -> Recording[Ranges]:
    return simulate_two_way(Scenario(seed=seed, duration=_WALK_S, venue=grid_venue(stations)))


def _floor_plan() -> FloorPlan:
    """Rooms of 10 m, one around each of 20 stations, with a door in every inner wall."""
    y_dm, x_dm = np.mgrid[-20:420, -20:520]
    building = (x_dm >= 0) & (x_dm < 503) & (y_dm >= 0) & (y_dm < 403)
    inner = (x_dm > 3) & (x_dm < 500) & (y_dm > 3) & (y_dm < 400)
    wall = (x_dm % 100 < 3) | (y_dm % 100 < 3)
    door = (x_dm % 100 > 85) | (y_dm % 100 > 85)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rooms.png"
        Image.fromarray(~(building & wall & ~(inner & door))).convert("L").save(path)
        return extract_floor_plan(Map(image=path, x=(-7.0, 47.0), y=(-7.0, 37.0)))
