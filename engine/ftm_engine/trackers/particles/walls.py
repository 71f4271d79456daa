"""What a floor plan says of many particles at once. Points have the shape (2, particles)."""

import numpy as np

from ftm_engine._jit import kernel
from ftm_engine.arrays import Bools, Floats
from ftm_engine.floorplan.plan import FloorPlan, crosses_wall, distance_outside, wall_clearance


@kernel
def enters_wall(plan: FloorPlan, from_m: Floats, to_m: Floats) -> Bools:
    """Whether each step runs from the open into or through a wall, so a wall counts once."""
    enters = np.empty(from_m.shape[1], np.bool_)
    for i in range(len(enters)):
        x_m, y_m = from_m[0, i], from_m[1, i]
        through = crosses_wall(plan, x_m, y_m, to_m[0, i], to_m[1, i])
        enters[i] = through and wall_clearance(plan, x_m, y_m) > 0.0
    return enters


@kernel
def outside_m(plan: FloorPlan, xy_m: Floats) -> Floats:
    """How far outside the building each point lies; negative inside."""
    distance_m = np.empty(xy_m.shape[1])
    for i in range(len(distance_m)):
        distance_m[i] = distance_outside(plan, xy_m[0, i], xy_m[1, i])
    return distance_m
