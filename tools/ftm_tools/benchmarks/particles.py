"""The speed of the particle filters, on a simulated walk among 20 stations."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import ndimage

from ftm_engine.floorplan.plan import FAR_M, FloorPlan
from ftm_engine.measurements import Ranges
from ftm_engine.sim import Scenario, grid_venue, simulate_two_way
from ftm_engine.trackers.interface import Options
from ftm_engine.tracking import locate
from ftm_tools.benchmarks.figures import Figure, best_seconds

_WALK_S = 600.0


def figures() -> Iterator[Figure]:
    ranges: Ranges = simulate_two_way(Scenario(duration=_WALK_S, venue=grid_venue(20))).measurements
    with_plan = Options(floor_plan=_rooms())
    for name, method, options in (
        ("particle", "particle", Options()),
        ("particle, with a plan", "particle", with_plan),
        ("particle-graph, with making the graph", "particle-graph", with_plan),
    ):
        seconds = best_seconds(partial(locate, ranges, method, options), repeats=1)
        yield Figure(name=name, value=_WALK_S / seconds, unit="× real time", at_least=200)


def _rooms() -> FloorPlan:
    """One of 10 m around each station, with a door in every wall."""
    y_dm, x_dm = np.mgrid[:400, :500] % 100
    walls = ((x_dm < 3) & (y_dm < 85)) | ((y_dm < 3) & (x_dm < 85))
    clearance_m = 0.1 * ndimage.distance_transform_edt(~walls).astype(np.float32)
    return FloorPlan(-5.0, -5.0, 0.1, clearance_m, np.full_like(clearance_m, -FAR_M))
