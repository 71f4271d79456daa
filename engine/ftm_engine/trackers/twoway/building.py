"""The building as evidence: its outline and walls from a floor plan, and where its stations are."""

import math

import numpy as np

from ftm_engine._jit import inner_kernel
from ftm_engine.floorplan.plan import FAR_M, FloorPlan, wall_clearance
from ftm_engine.trackers.twoway.gaussian import add_to_gain, correct, mean_of
from ftm_engine.trackers.twoway.search import outside_by
from ftm_engine.trackers.twoway.state import GAITS, LINKS, Bank, Hypothesis, Link, Records, X, Y

_OUTLINE_SIGMA_M = 1.1
_OUTLINE_MARGIN_M = -1.3
_OUTDOORS_COST_S = 3.0
_HULL_SIGMA_M = 1.6
_HULL_MARGIN_M = -0.5
_HULL_COST_S = 2.3
_COMPASS = np.exp(2j * np.pi * np.arange(24) / 24)
_WALL_POWER = 0.12
_WALLS_PER_M = 0.25


@inner_kernel
def observe_bounds(bank: Bank, h: Hypothesis, links: Records, plan: FloorPlan, dt_s: float) -> None:
    """A client is most likely indoors, and somewhat likely to be among the stations."""
    x, y, dt_s = mean_of(h, X), mean_of(h, Y), min(dt_s, 2.0)
    nx = outside_by(plan, x + 0.5, y) - outside_by(plan, x - 0.5, y)
    ny = outside_by(plan, x, y + 0.5) - outside_by(plan, x, y - 0.5)
    outside_m = outside_by(plan, x, y) - _OUTLINE_MARGIN_M
    _observe_inside(bank, h, outside_m, nx, ny, _OUTLINE_SIGMA_M, _OUTDOORS_COST_S * dt_s)
    outside_m, nx, ny = _outside_hull(links, x, y)
    cost = _HULL_COST_S * dt_s * bank.detours
    _observe_inside(bank, h, outside_m - _HULL_MARGIN_M, nx, ny, _HULL_SIGMA_M, cost)


@inner_kernel
def _outside_hull(links: Records, x: float, y: float) -> tuple[float, float, float]:
    """The signed distance to the linked stations' convex hull, and the direction away from it."""
    outside_m, normal = -math.inf, _COMPASS[0]
    for direction in _COMPASS:
        beyond_m = math.inf
        for number in range(LINKS):
            if links[number].station >= 0:
                dx, dy = x - links[number].position_m[0], y - links[number].position_m[1]
                beyond_m = min(beyond_m, dx * direction.real + dy * direction.imag)
        if beyond_m > outside_m:
            outside_m, normal = beyond_m, direction
    return outside_m, normal.real, normal.imag


@inner_kernel
def _observe_inside(
    bank: Bank, h: Hypothesis, outside_m: float, nx: float, ny: float, blur_m: float, cost: float
) -> None:
    """Update with a likelihood that falls by exp(-cost) across a blurred edge with normal n.

    It never reaches 0, so ranges that insist on the far side win.
    """
    if outside_m < -6.0:
        return
    x, y, step, evidence = mean_of(h, X), mean_of(h, Y), -math.expm1(-cost), 0.0
    for gait in range(GAITS):
        add_to_gain(bank, h, gait, X, nx)
        add_to_gain(bank, h, gait, Y, ny)
        sigma_m = math.sqrt(nx * bank.gain[X] + ny * bank.gain[Y] + blur_m**2)
        z = (outside_m + nx * (h.mean[gait, X] - x) + ny * (h.mean[gait, Y] - y)) / sigma_m
        chance = 1.0 - step * 0.5 * math.erfc(-z / math.sqrt(2.0))
        ratio = step * math.exp(-0.5 * z * z) / math.sqrt(math.tau) / chance
        correct(bank, h, gait, -ratio / sigma_m, max(ratio * (ratio - z), 0.0) / sigma_m**2)
        h.gait[gait] *= chance
        evidence += h.gait[gait]
    for gait in range(GAITS):
        h.gait[gait] /= evidence
    h.log_weight += math.log(evidence)


@inner_kernel
def log_walls(h: Hypothesis, link: Link, plan: FloorPlan) -> float:
    """The log-odds of a detour, from the walls on the straight path against their usual number."""
    x, y = mean_of(h, X), mean_of(h, Y)
    dx, dy = link.position_m[0] - x, link.position_m[1] - y
    length_m = math.sqrt(dx * dx + dy * dy)
    walls, gone_m = 0, 0.5
    while gone_m < length_m - 0.5:
        clearance_m = wall_clearance(plan, x + dx * gone_m / length_m, y + dy * gone_m / length_m)
        if clearance_m >= FAR_M:
            return 0.0
        walls += clearance_m == 0.0
        gone_m += 0.5 if clearance_m == 0.0 else max(clearance_m - plan.cell_m, 0.5 * plan.cell_m)
    return _WALL_POWER * math.log((1.0 + walls) / (1.0 + _WALLS_PER_M * length_m))
