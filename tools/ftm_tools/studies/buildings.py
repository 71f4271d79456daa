"""A scenario's walls as the picture that a user would have of them, and walks between its rooms."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage.graph import MCP_Geometric

from ftm_engine.atomic import atomic_output
from ftm_engine.errors import UnsuitableError
from ftm_engine.floorplan.extract import extract_floor_plan
from ftm_engine.floorplan.plan import FloorPlan
from ftm_engine.sim import Scenario
from ftm_engine.venue import Map, Venue

_MARGIN_M, _PIXELS_PER_M, _LARGEST_M = 4.0, 10, 300.0
_CELL_M, _ELBOW_ROOM_M = 0.3, 0.25
_CELLS_A_LEG = 4


def with_floor_plan(scenario: Scenario, image: Path) -> Venue:
    """The venue with its own map, or else with the walls drawn into `image`, all alike."""
    return scenario.venue.model_copy(update={"map": _map_of(scenario, image)})


def _map_of(scenario: Scenario, image: Path) -> Map:
    if scenario.venue.map:
        return scenario.venue.map
    ends_m = np.array([(wall.from_m, wall.to_m) for wall in scenario.channel.walls])
    if not len(ends_m) or np.ptp(ends_m, axis=(0, 1)).max() > _LARGEST_M:
        raise UnsuitableError(f"give the venue a [map], or list walls within {_LARGEST_M:g} m.")
    x0, y0 = np.floor(ends_m.min(axis=(0, 1)) - _MARGIN_M).tolist()
    x1, y1 = np.ceil(ends_m.max(axis=(0, 1)) + _MARGIN_M).tolist()
    picture = Image.new("L", (int(x1 - x0) * _PIXELS_PER_M, int(y1 - y0) * _PIXELS_PER_M), "white")
    for wall in (ends_m - (x0, y1)) * (_PIXELS_PER_M, -_PIXELS_PER_M):
        ImageDraw.Draw(picture).line(wall.ravel().tolist(), "black", width=2)
    with atomic_output(image) as output:
        picture.save(output, "PNG")
    return Map.model_validate({"image": image, "x": (x0, x1), "y": (y0, y1)})


def floor_plan_of(scenario: Scenario, image: Path) -> FloorPlan:
    """What is extracted from that picture."""
    return extract_floor_plan(_map_of(scenario, image))


def on_errands(scenario: Scenario, plan: FloorPlan) -> Scenario:
    """The scenario with a route by the shortest ways between random places on the floor.

    Places that no door leads to are left out. The route does not depend on the stations.
    """
    stride = max(1, round(_CELL_M / plan.cell_m))
    cell_m, rng = stride * plan.cell_m, np.random.default_rng(scenario.seed)
    free = (plan.inside & (plan.clearance_m > _ELBOW_ROOM_M))[::stride, ::stride]
    if not free.any():
        raise UnsuitableError("the floor plan leaves no room to walk.")
    part, _ = ndimage.label(free, np.ones((3, 3)))
    free = part == np.bincount(part[free], minlength=2).argmax()
    places, ways = np.argwhere(free), MCP_Geometric(np.where(free, 1.0, np.inf))
    cells = [tuple(rng.choice(places))]
    while len(cells) * cell_m < scenario.duration_s * scenario.walk.speed_m_s:
        goal = tuple(rng.choice(places))
        ways.find_costs(cells[-1:], [goal])
        cells += ways.traceback(goal)
    route_m = np.array(cells[::_CELLS_A_LEG])[:, ::-1] * cell_m + (plan.x_m, plan.y_m)
    changes = {"gait": "legs", "stop_chance": 0, "route_m": tuple(map(tuple, route_m.tolist()))}
    return scenario.model_copy(update={"walk": scenario.walk.model_copy(update=changes)})
