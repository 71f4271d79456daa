"""Ray tracing by the image method: the direct ray and every single reflection, through walls.

A receiver stamps the first ray that it can detect. Rays that follow more closely than its bandwidth
can resolve merge with that one, and make it late.
"""

import math

import numpy as np

from ftm_engine._jit import inner_kernel, kernel
from ftm_engine.arrays import Floats

_SHALLOWEST_COSINE = 0.3
"""A slanting ray spends longer in a wall, but at most this many times."""


@kernel
def trace(
    walls: Floats, from_m: Floats, to_m: Floats, resolution_m: float, dynamic_range_db: float
) -> tuple[Floats, Floats]:
    """Each path's length as measured, and its strongest ray's loss in dB against 1 m of air."""
    measured_m, least_loss_db = np.empty(len(from_m)), np.empty(len(from_m))
    length_m, loss_db = np.empty(len(walls) + 1), np.empty(len(walls) + 1)
    for path in range(len(from_m)):
        ax, ay, bx, by = from_m[path, 0], from_m[path, 1], to_m[path, 0], to_m[path, 1]
        rise_m2 = (to_m[path, 2] - from_m[path, 2]) ** 2
        direct_m = math.sqrt((bx - ax) ** 2 + (by - ay) ** 2 + rise_m2)
        walls_db, slowed_m = _passing(walls, -1, ax, ay, bx, by)
        length_m[0], loss_db[0] = direct_m + slowed_m, _spreading_db(direct_m) + walls_db
        rays, least_db = 1, loss_db[0]
        for wall in range(len(walls)):
            x, y = _reflection_point(walls, wall, ax, ay, bx, by)
            if math.isnan(x):
                continue
            flat_m = math.sqrt((x - ax) ** 2 + (y - ay) ** 2) + math.sqrt(
                (x - bx) ** 2 + (y - by) ** 2
            )
            bent_m = math.sqrt(flat_m**2 + rise_m2)
            ray_db = _spreading_db(bent_m) + walls[wall, 6]
            if ray_db <= least_db + dynamic_range_db:
                there_db, there_m = _passing(walls, wall, ax, ay, x, y)
                back_db, back_m = _passing(walls, wall, x, y, bx, by)
                length_m[rays], loss_db[rays] = (
                    bent_m + there_m + back_m,
                    ray_db + there_db + back_db,
                )
                rays, least_db = rays + 1, min(least_db, loss_db[rays])
        faintest_db = least_db + dynamic_range_db
        measured_m[path] = _first_arrival_m(length_m, loss_db, rays, faintest_db, resolution_m)
        least_loss_db[path] = least_db
    return measured_m, least_loss_db


@inner_kernel
def _spreading_db(length_m: float) -> float:
    return 20 * math.log10(max(length_m, 1.0))


@inner_kernel
def _passing(
    walls: Floats, skipped: int, ax: float, ay: float, bx: float, by: float
) -> tuple[float, float]:
    """What the walls between two points cost a ray, in dB and in metres."""
    loss_db = slowed_m = 0.0
    dx, dy = bx - ax, by - ay
    for wall in range(len(walls)):
        px, py = walls[wall, 0] - ax, walls[wall, 1] - ay
        wx, wy = walls[wall, 2] - walls[wall, 0], walls[wall, 3] - walls[wall, 1]
        side, slant = dx * py - dy * px, dx * wy - dy * wx
        if (side > 0) != (side + slant > 0) and wall != skipped:
            along = (px * wy - py * wx) / slant
            if 1e-9 < along < 1 - 1e-9:
                cosine = abs(slant) / math.sqrt((dx * dx + dy * dy) * (wx * wx + wy * wy))
                loss_db += walls[wall, 4]
                slowed_m += walls[wall, 5] / max(cosine, _SHALLOWEST_COSINE)
    return loss_db, slowed_m


@inner_kernel
def _reflection_point(
    walls: Floats, wall: int, ax: float, ay: float, bx: float, by: float
) -> tuple[float, float]:
    """Where the line from a to the image of b meets the wall; NaN if it does not."""
    x, y = walls[wall, 0], walls[wall, 1]
    wx, wy = walls[wall, 2] - x, walls[wall, 3] - y
    a_off, b_off = wx * (ay - y) - wy * (ax - x), wx * (by - y) - wy * (bx - x)
    if a_off * b_off > 0:
        a_on, b_on = wx * (ax - x) + wy * (ay - y), wx * (bx - x) + wy * (by - y)
        share = (a_on * b_off + b_on * a_off) / ((a_off + b_off) * (wx * wx + wy * wy))
        if 0 <= share < 1:
            return x + share * wx, y + share * wy
    return math.nan, math.nan


@inner_kernel
def _first_arrival_m(
    length_m: Floats, loss_db: Floats, rays: int, faintest_db: float, resolution_m: float
) -> float:
    """The mean length, weighted by power, of the first detectable ray and those just after it."""
    first_m = math.inf
    for ray in range(rays):
        if loss_db[ray] <= faintest_db:
            first_m = min(first_m, length_m[ray])
    power = moment_m = 0.0
    for ray in range(rays):
        if loss_db[ray] <= faintest_db and length_m[ray] <= first_m + resolution_m:
            share = math.exp(0.1 * math.log(10) * (faintest_db - loss_db[ray]))
            power, moment_m = power + share, moment_m + share * length_m[ray]
    return moment_m / power
