"""A floor plan as rasters, and what a tracker's compiled kernel can ask of it.

A plan is evidence, not law: drawings are out of date, doors are drawn shut, and text looks like
a wall. A tracker should make a step through a wall unlikely, never impossible.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftm_engine._jit import inline_kernel, inner_kernel
from ftm_engine.arrays import Bools

FAR_M = 1000.0
"""The distance to a wall or an outline where there is none."""


class FloorPlan(NamedTuple):
    """Rasters of square cells, indexed [y, x] from the smallest y and x. Kernels take it whole."""

    x_m: float
    """The smallest x that the rasters cover."""
    y_m: float
    cell_m: float
    clearance_m: NDArray[np.float32]
    """The distance to the nearest wall; 0 in a wall."""
    outside_m: NDArray[np.float32]
    """The signed distance to the outline, negative inside; `-FAR_M` if no outline was found."""

    @property
    def walls(self) -> Bools:
        return np.equal(self.clearance_m, 0)

    @property
    def inside(self) -> Bools:
        return np.less_equal(self.outside_m, 0)

    @property
    def has_outline(self) -> bool:
        return not self.inside.all()


NO_PLAN = FloorPlan(
    0.0, 0.0, 1.0, np.full((2, 2), FAR_M, np.float32), np.full((2, 2), -FAR_M, np.float32)
)
"""Everywhere is inside and free, so one kernel serves with and without a plan."""


@inline_kernel
def distance_outside(plan: FloorPlan, x_m: float, y_m: float) -> float:
    """How far outside the building a point lies; negative inside. Continuous in x and y.

    A building that the image's edge cuts off is taken to go on beyond it.
    """
    raster = plan.outside_m
    free_u = (x_m - plan.x_m) / plan.cell_m - 0.5
    free_v = (y_m - plan.y_m) / plan.cell_m - 0.5
    u, v = _clamped(free_u, raster.shape[1] - 1.001), _clamped(free_v, raster.shape[0] - 1.001)
    i, j = int(u), int(v)
    low = raster[j, i] + (u - i) * (raster[j, i + 1] - raster[j, i])
    high = raster[j + 1, i] + (u - i) * (raster[j + 1, i + 1] - raster[j + 1, i])
    outside_m: float = low + (v - j) * (high - low)
    if outside_m > 0.0:
        outside_m += plan.cell_m * math.sqrt((free_u - u) ** 2 + (free_v - v) ** 2)
    return outside_m


@inner_kernel
def outside_by(plan: FloorPlan, x_m: float, y_m: float) -> float:
    """`distance_outside` for other kernels only, compiled once and not at each use."""
    return distance_outside(plan, x_m, y_m)


@inline_kernel
def wall_clearance(plan: FloorPlan, x_m: float, y_m: float) -> float:
    """The distance to the nearest wall, to within a cell: 0 in a wall, `FAR_M` off the image."""
    u, v = (x_m - plan.x_m) / plan.cell_m, (y_m - plan.y_m) / plan.cell_m
    clearance_m = FAR_M
    if 0.0 <= u < plan.clearance_m.shape[1] and 0.0 <= v < plan.clearance_m.shape[0]:
        clearance_m = plan.clearance_m[int(v), int(u)]
    return clearance_m


@inline_kernel
def crosses_wall(plan: FloorPlan, x0_m: float, y0_m: float, x1_m: float, y1_m: float) -> bool:
    """Whether a straight step from a point on the image touches a wall.

    It strides by the clearance, so a step in the open costs one look-up.
    """
    length_m = math.sqrt((x1_m - x0_m) ** 2 + (y1_m - y0_m) ** 2) + 1e-9
    across_m = plan.cell_m * (plan.clearance_m.shape[0] + plan.clearance_m.shape[1])
    gone_m, clearance_m = 0.0, FAR_M
    while clearance_m > 0.0 and gone_m < min(length_m, across_m) + 0.5 * plan.cell_m:
        share = min(gone_m / length_m, 1.0)
        x_m, y_m = x0_m + share * (x1_m - x0_m), y0_m + share * (y1_m - y0_m)
        clearance_m = wall_clearance(plan, x_m, y_m)
        if clearance_m >= FAR_M:
            break
        gone_m += max(clearance_m - 1.5 * plan.cell_m, 0.5 * plan.cell_m)
    return clearance_m == 0.0


@inline_kernel
def _clamped(value: float, most: float) -> float:
    """Into 0..most; NaN becomes 0, so that it cannot index outside an array."""
    return min(value, most) if value > 0.0 else 0.0
