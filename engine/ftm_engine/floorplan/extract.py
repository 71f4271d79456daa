"""From a venue's image to a `FloorPlan`."""

import logging
import math

import numpy as np
from scipy import ndimage

from ftm_engine.arrays import Bools
from ftm_engine.floorplan.image import read_image
from ftm_engine.floorplan.ink import (
    darkness,
    pieces_touching,
    ruled_lines,
    strokes_and_tints,
    without_lines,
    without_specks,
)
from ftm_engine.floorplan.outline import distance_to, find_inside
from ftm_engine.floorplan.plan import FAR_M, FloorPlan
from ftm_engine.formats.floor_files import read_walkways, shapes_of
from ftm_engine.venue import Map

_log = logging.getLogger(__name__)

_FINEST_CELL_M = 0.05
_MOST_CELLS = 1_000_000
_MOST_CELLS_A_SIDE = 4096
_ROUNDING_M = 0.2
"""The outline is found in coarser cells; this much blur takes their corners off."""
_OVERSHOOT_M = 0.5
"""A line that runs this far outside the building is no wall."""
_MOST_WALL_SHARE = 0.35
"""With more of the image in walls, it is a photograph or a hatched drawing."""


def extract_floor_plan(venue_map: Map) -> FloorPlan:
    """Find the walls and the outline. What the image does not show clearly is left out."""
    if shapes := shapes_of(venue_map):
        return read_walkways(shapes, venue_map)
    pixels = read_image(venue_map.image)
    width_m, height_m = venue_map.x_m[1] - venue_map.x_m[0], venue_map.y_m[1] - venue_map.y_m[0]
    cell_m = max(
        _FINEST_CELL_M,
        min(width_m / pixels.shape[1], height_m / pixels.shape[0]),
        math.sqrt(width_m * height_m / _MOST_CELLS),
        max(width_m, height_m) / _MOST_CELLS_A_SIDE,
    )
    shape = max(round(height_m / cell_m), 2), max(round(width_m / cell_m), 2)
    walls, inside = _interpret(*strokes_and_tints(darkness(pixels, shape)[::-1], cell_m), cell_m)
    if inside is None:
        _log.warning(
            "%s shows no closed outline, so everywhere counts as inside the building.",
            venue_map.image,
        )
    clearance_m = cell_m * distance_to(walls) if walls.any() else np.full(shape, FAR_M)
    if inside is None:
        outside_m = np.full(shape, -FAR_M)
    else:
        outside_m = cell_m * np.where(inside, 0.5 - distance_to(~inside), distance_to(inside) - 0.5)
        outside_m = ndimage.gaussian_filter(outside_m, _ROUNDING_M / cell_m)
    return FloorPlan(
        venue_map.x_m[0],
        venue_map.y_m[0],
        cell_m,
        np.ascontiguousarray(clearance_m, np.float32),
        np.ascontiguousarray(outside_m, np.float32),
    )


def _interpret(strokes: Bools, tints: Bools, cell_m: float) -> tuple[Bools, Bools | None]:
    """The walls, and the inside of the building if it is clear."""
    if strokes.mean() > _MOST_WALL_SHARE:
        return np.zeros_like(strokes), None
    along_x, along_y = ruled_lines(strokes, cell_m)
    walls = without_specks(without_lines(strokes, along_x, along_y, cell_m), cell_m)
    rims = without_specks(tints, cell_m)
    inside = find_inside(walls | rims, cell_m)
    overshoot = 2 * math.ceil(_OVERSHOOT_M / cell_m) + 1
    if inside is None:
        # The ruled lines may be the outer walls themselves. If not, the outline is too wide,
        # which does no harm.
        inside = find_inside(without_specks(strokes, cell_m) | rims, cell_m)
        if inside is None:
            return walls, None
        return walls | (strokes & inside & ndimage.maximum_filter(~inside, overshoot)), inside
    far_out = ~ndimage.maximum_filter(inside, overshoot)
    along_x, along_y = pieces_touching(along_x, far_out), pieces_touching(along_y, far_out)
    return without_specks(without_lines(strokes, along_x, along_y, cell_m), cell_m), inside
