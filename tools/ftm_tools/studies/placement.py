"""`ftm plan --place` against corners and a regular grid, scored by tracking ray-traced walks.

The planner sees only the picture of the floor, and keeps its defaults.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.errors import UnsuitableError
from ftm_engine.floorplan.plan import FloorPlan
from ftm_engine.formats.venue_file import write_venue
from ftm_engine.planning.placement import place, spots_anywhere, with_stations
from ftm_engine.planning.site import Site
from ftm_engine.sim import Scenario, simulate
from ftm_engine.trackers.registry import make_tracker
from ftm_tools.studies.buildings import on_errands, with_floor_plan
from ftm_tools.studies.study import Figures, Finding, Materials, errors_m, known_height, percentiles

_BUILDINGS = ("square", "slab", "wings")
_COUNTS = (6, 12)
_VERDICTS = {
    ("square", 6): "It beats the corners, and ties with the grid.",
    ("square", 12): "A tie.",
    ("slab", 6): "It beats both.",
    ("slab", 12): "A tie.",
    ("wings", 6): "It beats the grid, and is close to the corners.",
    ("wings", 12): "It loses at 95%, on the busiest routes.",
}


def findings(materials: Materials) -> Iterator[Finding]:
    for name in _BUILDINGS:
        yield from in_building(materials, name)


def in_building(materials: Materials, name: str) -> Iterator[Finding]:
    scenarios = materials.scenarios(name, "two-way")
    venue = with_floor_plan(scenarios[0], materials.folder / f"{name}.png")
    site, corners_m = Site.of(venue), np.array(list(venue.positions.values()))
    assert site.plan is not None
    walks, height_m = [on_errands(one, site.plan) for one in scenarios], corners_m[0, 2]
    for count in _COUNTS:
        layouts = {
            "planned": place(site, spots_anywhere(site, height_m), count),
            "corners": _along_outline(corners_m, count),
            "grid": _grid(site.plan, count, height_m),
        }
        planned = with_stations(venue, layouts["planned"], keep=False)
        write_venue(materials.folder / f"{name}-planned-{count}.toml", planned)
        yield Finding(
            case=f"{name}, {count} stations, m at 67% / 95%",
            ours={key: _tracked(walks, site.plan, at_m) for key, at_m in layouts.items()},
            gap=_VERDICTS[name, count],
        )


def _tracked(scenarios: Sequence[Scenario], plan: FloorPlan, stations_m: Floats) -> Figures:
    errors = []
    for scenario in scenarios:
        venue = with_stations(scenario.venue, stations_m, keep=False)
        walk = simulate(scenario.model_copy(update={"venue": venue}))
        tracker = make_tracker(scenario.kind, None, replace(known_height(walk), floor_plan=plan))
        errors.append(errors_m(tracker, walk))
    return percentiles(errors, 67, 95)


def _along_outline(corners_m: Floats, count: int) -> Floats:
    """The corners, and the rest evenly along the sides with the widest gaps."""
    sides_m, shares = np.roll(corners_m, -1, axis=0) - corners_m, np.ones(len(corners_m), int)
    while shares.sum() < count:
        shares[(np.linalg.norm(sides_m, axis=1) / shares).argmax()] += 1
    sides = zip(corners_m, sides_m, shares, strict=True)
    return np.array([at_m + side_m * k / n for at_m, side_m, n in sides for k in range(n)][:count])


def _grid(plan: FloorPlan, count: int, height_m: float) -> Floats:
    """The centres of the squarest cells of which so many lie indoors. One row would be unfair."""
    indoors = np.argwhere(plan.inside)
    low, span = indoors.min(axis=0), np.ptp(indoors, axis=0)
    shapes = itertools.product(range(2, count + 1), repeat=2)
    for shape in sorted(shapes, key=lambda n: abs(math.log(span[0] * n[1] / (span[1] * n[0])))):
        cells = low + (np.argwhere(np.ones(shape)) + 0.5) * span / shape
        cells = cells[plan.outside_m[*cells.astype(int).T] < -1]
        if len(cells) == count:
            at_m = (cells[:, ::-1] + 0.5) * plan.cell_m + (plan.x_m, plan.y_m)
            return np.column_stack([at_m, np.full(count, height_m)])
    raise UnsuitableError(f"no regular grid has {count} stations indoors.")
