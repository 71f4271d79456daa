"""Counting the walls on a straight path."""

import math

import numpy as np

from ftm_engine._jit import kernel
from ftm_engine.arrays import Floats
from ftm_engine.floorplan.plan import FAR_M, FloorPlan, wall_clearance

ONE_WALL_M = 0.6
"""Lines nearer together than this are one wall, and one this near an end is what it hangs on."""


@kernel
def count_walls(plan: FloorPlan, from_m: Floats, to_m: Floats) -> Floats:
    """For each pair of points, by striding as far as the nearest wall allows."""
    walls = np.zeros(len(from_m))
    for path in range(len(from_m)):
        x_m, y_m = from_m[path, 0], from_m[path, 1]
        dx_m, dy_m = to_m[path, 0] - x_m, to_m[path, 1] - y_m
        length_m = math.hypot(dx_m, dy_m)
        gone_m = ONE_WALL_M / 2
        while gone_m < length_m - ONE_WALL_M / 2:
            share = gone_m / length_m
            clearance_m = wall_clearance(plan, x_m + share * dx_m, y_m + share * dy_m)
            if clearance_m == 0.0:
                walls[path] += 1
            if clearance_m == 0.0 or clearance_m >= FAR_M:
                gone_m += ONE_WALL_M
            else:
                gone_m += max(clearance_m - 1.5 * plan.cell_m, 0.5 * plan.cell_m)
    return walls
