"""A wall plan: straight walls from floor to ceiling, listed or taken from the venue's image."""

from typing import Literal

import numpy as np
from pydantic import Field

from ftm_engine._imports import load
from ftm_engine.arrays import Floats
from ftm_engine.venue import Map, Metres, Settings

MOST_WALLS = 5000

Material = Literal["drywall", "glass", "brick", "concrete", "metal"]
_MATERIALS: dict[Material, tuple[float, float, float]] = {
    "drywall": (4, 0.05, 10),
    "glass": (3, 0.02, 8),
    "brick": (10, 0.15, 9),
    "concrete": (18, 0.3, 8),
    "metal": (60, 0, 0.5),
}
"""Round figures for 5 GHz: dB lost in passing, metres gained in passing, dB lost in reflecting."""
_SMALLEST_WALL_M, _TOLERANCE_M = 0.5, 0.1


class Wall(Settings):
    from_m: tuple[Metres, Metres] = Field(alias="from")
    to_m: tuple[Metres, Metres] = Field(alias="to")
    material: Material = "drywall"


def wall_table(walls: tuple[Wall, ...]) -> Floats:
    """A row a wall: x and y of each end, and the three figures of its material."""
    rows = [(*wall.from_m, *wall.to_m, *_MATERIALS[wall.material]) for wall in walls]
    return np.array(rows, float).reshape(-1, 7)


def wall_table_of_map(venue_map: Map, material: Material) -> Floats:
    """The outlines of the floor plan's walls, as polygons. Each face counts as half a wall."""
    plan = load("ftm_engine.floorplan.extract:extract_floor_plan")(venue_map)
    simplified, faces = load("skimage.measure:approximate_polygon"), [np.empty((0, 4))]
    for outline in load("skimage.measure:find_contours")(np.pad(plan.walls, 1), 0.5):
        if np.ptp(outline, axis=0).max() * plan.cell_m >= _SMALLEST_WALL_M:
            cells = simplified(outline, max(1.0, _TOLERANCE_M / plan.cell_m))
            corners_m = (cells[:, ::-1] - 0.5) * plan.cell_m + (plan.x_m, plan.y_m)
            faces.append(np.hstack([corners_m[:-1], corners_m[1:]]))
    ends_m = np.vstack(faces)
    longest = np.argsort(-np.linalg.norm(ends_m[:, :2] - ends_m[:, 2:], axis=1), kind="stable")
    ends_m = ends_m[longest[:MOST_WALLS]]
    loss_db, slowed_m, reflection_db = _MATERIALS[material]
    face = np.tile([loss_db / 2, slowed_m / 2, reflection_db], (len(ends_m), 1))
    return np.hstack([ends_m, face])
