"""Where else the client could be, judged by each link's newest range alone."""

import math

from ftm_engine._jit import inner_kernel
from ftm_engine.floorplan.plan import FloorPlan, outside_by
from ftm_engine.trackers.twoway.state import LINKS, Bank, Link, Records

_FRESH_S = 2.0
_FRESH_ROWS = 5.0
_BEARINGS = 12
_NEAREST_M = 8.0
"""A place costs 1 more for each such distance to its nearest station."""
_SCATTER_M = 1.0
_OUTSIDE_COST_M = 2.0


@inner_kernel
def is_fresh(bank: Bank, link: Link) -> bool:
    """Whether a link's newest range still tells where the client is."""
    age_s = bank.now_s - link.heard_s
    return bool(link.station >= 0 and age_s <= _FRESH_S + _FRESH_ROWS * bank.interval_s)


@inner_kernel
def count_fresh(bank: Bank, links: Records) -> tuple[int, int]:
    """How many links are fresh, and how many of those agree with the position."""
    fresh = agreeing = 0
    for number in range(LINKS):
        if is_fresh(bank, links[number]):
            fresh += 1
            agreeing += links[number].agrees
    return fresh, agreeing


@inner_kernel
def nearest_link(bank: Bank, links: Records) -> int:
    nearest, least_m = 0, math.inf
    for number in range(LINKS):
        if is_fresh(bank, links[number]) and links[number].range_m < least_m:
            nearest, least_m = number, links[number].range_m
    return nearest


@inner_kernel
def _distance_m(link: Link, x: float, y: float, z: float) -> float:
    dx, dy, dz = x - link.position_m[0], y - link.position_m[1], z - link.position_m[2]
    return math.sqrt(dx * dx + dy * dy + dz * dz)


@inner_kernel
def fitting_offset(bank: Bank, links: Records, x: float, y: float, z: float) -> float:
    """The common offset that suits a place: a soft minimum of the errors, as detours only add."""
    least_m, total, count = math.inf, 0.0, 0
    for link in links:
        if is_fresh(bank, link):
            error_m = link.range_m - _distance_m(link, x, y, z)
            lower_m = min(least_m, error_m)
            total = total * math.exp(lower_m - least_m) + math.exp(lower_m - error_m)
            least_m, count = lower_m, count + 1
    return least_m - math.log(total / count)


@inner_kernel
def misfit(
    bank: Bank, links: Records, plan: FloorPlan, x: float, y: float, z: float, offset_m: float
) -> float:
    """A rough negative log-likelihood of a place. An offset of NaN means whichever fits."""
    if math.isnan(offset_m):
        offset_m = fitting_offset(bank, links, x, y, z)
    cost = _OUTSIDE_COST_M * min(max(outside_by(plan, x, y), 0.0), 4.0)
    nearest_m = math.inf
    for number in range(LINKS):
        link = links[number]
        if is_fresh(bank, link):
            distance_m = _distance_m(link, x, y, z)
            nearest_m = min(nearest_m, distance_m)
            error_m = link.range_m - distance_m - offset_m
            # Short ranges scatter more as they age, and long ones also with the distance.
            short_m = _SCATTER_M + 0.5 * (bank.now_s - link.heard_s)
            long_m = short_m + 0.008 * min(distance_m, 30.0) ** 2
            if error_m < 0.0:
                cost += min(0.5 * (error_m / short_m) ** 2, 5.0 - 0.05 * error_m)
            else:
                cost += math.log1p((error_m / long_m) ** 2) * 1.5
            cost += math.log(short_m + long_m)
    return cost + nearest_m / _NEAREST_M


@inner_kernel
def best_place(
    bank: Bank, links: Records, plan: FloorPlan, z: float, offset_m: float
) -> tuple[float, float, float]:
    """The x, y and misfit of the best place: try a ring round the nearest station, then descend."""
    near = links[nearest_link(bank, links)]
    reach_m = 5.0 if math.isnan(offset_m) else max(near.range_m - offset_m, 0.0)
    radius_m = math.sqrt(max(reach_m**2 - (z - near.position_m[2]) ** 2, 0.25))
    x, y, least = near.position_m[0], near.position_m[1], math.inf
    for _ in range(24):
        centre_x, centre_y = x, y
        for bearing in range(_BEARINGS):
            angle = math.tau * (bearing + 0.25) / _BEARINGS
            try_x = centre_x + radius_m * math.cos(angle)
            try_y = centre_y + radius_m * math.sin(angle)
            cost = misfit(bank, links, plan, try_x, try_y, z, offset_m)
            if cost < least:
                x, y, least = try_x, try_y, cost
        if x == centre_x and y == centre_y:
            if radius_m < 0.8:
                break
            radius_m *= 0.35
    return x, y, least


@inner_kernel
def mirror_line(bank: Bank, links: Records) -> tuple[float, float, float]:
    """A point on the line that the near stations are closest to, and the line's direction."""
    near = links[nearest_link(bank, links)]
    total = sx = sy = sxx = syy = sxy = 0.0
    for number in range(LINKS):
        link = links[number]
        if is_fresh(bank, link):
            weight = 1.0 / (link.range_m - near.range_m + 5.0) ** 3
            dx = link.position_m[0] - near.position_m[0]
            dy = link.position_m[1] - near.position_m[1]
            total, sx, sy = total + weight, sx + weight * dx, sy + weight * dy
            sxx, syy, sxy = sxx + weight * dx * dx, syy + weight * dy * dy, sxy + weight * dx * dy
    angle = 0.5 * math.atan2(2.0 * (sxy - sx * sy / total), sxx - syy - (sx**2 - sy**2) / total)
    return near.position_m[0] + sx / total, near.position_m[1] + sy / total, angle
