"""The building as evidence: its outline and walls from a floor plan, and where its stations are."""

import math

import numpy as np

from ftm_engine._jit import inner_kernel
from ftm_engine.floorplan.plan import FloorPlan, outside_by, wall_clearance
from ftm_engine.trackers.twoway.gaussian import add_to_gain, correct, mean_of
from ftm_engine.trackers.twoway.state import GAITS, LINKS, Bank, Hypothesis, Records, X, Y

# Each bound has a place (signed, outwards), a blur, and a log-likelihood cost a second beyond it.
_OUTLINE_M = -1.0
_OUTLINE_BLUR_M = 1.0
_OUTLINE_COST_S = 3.0
_WALL_M = -0.4
_WALL_BLUR_M = 0.3
_WALL_COST_S = 2.5
_HULL_M = -0.5
_HULL_BLUR_M = 1.6
_HULL_COST_S = 2.3

_COMPASS = np.exp(2j * np.pi * np.arange(24) / 24)
_PROBE_M = 0.4
"""Normals come from differences over this distance to either side."""


@inner_kernel
def observe_bounds(bank: Bank, h: Hypothesis, links: Records, plan: FloorPlan, dt_s: float) -> None:
    """A client is most likely indoors, likely clear of the walls, and likely among the stations.

    The last two are for where detours mislead, so they count as far as detours are seen.
    """
    x, y, dt_s = mean_of(h, X), mean_of(h, Y), min(dt_s, 2.0)
    west, east, south, north = x - _PROBE_M, x + _PROBE_M, y - _PROBE_M, y + _PROBE_M
    nx = (outside_by(plan, east, y) - outside_by(plan, west, y)) / (2 * _PROBE_M)
    ny = (outside_by(plan, x, north) - outside_by(plan, x, south)) / (2 * _PROBE_M)
    beyond_m = outside_by(plan, x, y) - _OUTLINE_M
    _observe_inside(bank, h, beyond_m, nx, ny, _OUTLINE_BLUR_M, _OUTLINE_COST_S * dt_s)

    misled_s = bank.detours * dt_s
    nx = (_clearance(plan, west, y) - _clearance(plan, east, y)) / (2 * _PROBE_M)
    ny = (_clearance(plan, x, south) - _clearance(plan, x, north)) / (2 * _PROBE_M)
    if abs(nx) + abs(ny) < 4.0:  # Else the image ends here.
        beyond_m = -_clearance(plan, x, y) - _WALL_M
        _observe_inside(bank, h, beyond_m, nx, ny, _WALL_BLUR_M, _WALL_COST_S * misled_s)

    outside_m, nx, ny = _outside_hull(links, x, y)
    _observe_inside(bank, h, outside_m - _HULL_M, nx, ny, _HULL_BLUR_M, _HULL_COST_S * misled_s)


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
def _clearance(plan: FloorPlan, x: float, y: float) -> float:
    """Compiles the look-up once, not at each use."""
    return wall_clearance(plan, x, y)
