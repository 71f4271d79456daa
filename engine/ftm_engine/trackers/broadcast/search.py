"""Try every place near the stations against the latest ranges (Banin et al., equation 21).

Costs are −2·log(likelihood), with the part that all ranges have in common solved at each place.
"""

import math

from ftm_engine._jit import inner_kernel
from ftm_engine.floorplan.plan import FloorPlan, outside_by
from ftm_engine.trackers.broadcast.state import GRID, SLOTS, Record, X, Y, Z

_MARGIN_M = 12.0
_STRAYS_M = 6.0
"""Clients are mostly among the stations, and stray beyond them by about this much."""
OUTLINE_M = 0.5
"""How well a floor plan's outline is known."""
_LOYALTY = 10.0
"""How much better another place must fit than where the client is believed to be."""
_ELSEWHERE_M = 5.0
_COLLINEAR_M = 0.5


@inner_kernel
def _lay_grid(search: Record, members: Record) -> tuple[float, float, float, float]:
    """Spread the grid over the stations. Returns the middle and half the size of their box."""
    left = bottom = math.inf
    right = top = -math.inf
    for slot in range(SLOTS):
        if members[slot].fresh:
            x_m, y_m = members[slot].place_m[0], members[slot].place_m[1]
            left, right = min(left, x_m), max(right, x_m)
            bottom, top = min(bottom, y_m), max(top, y_m)
    x_m, y_m, wide_m, high_m = (left + right) / 2, (bottom + top) / 2, right - left, top - bottom
    search.cell_m = (max(wide_m, high_m) + 2 * _MARGIN_M) / GRID
    for i in range(GRID):
        search.x_m[i] = x_m + (i - (GRID - 1) / 2) * search.cell_m
        search.y_m[i] = y_m + (i - (GRID - 1) / 2) * search.cell_m
    return x_m, y_m, wide_m / 2, high_m / 2


@inner_kernel
def scan(search: Record, members: Record, height_m: float, plan: FloorPlan) -> None:
    """Fill in the cost of each place."""
    middle_x, middle_y, half_wide_m, half_high_m = _lay_grid(search, members)
    sums, coarse_m2 = search.sums, search.cell_m**2 / 6
    has_plan = plan.outside_m.size > 4
    for j in range(GRID):
        y_m, total = search.y_m[j], 0.0
        for i in range(GRID):
            sums[0, i] = sums[1, i] = 0.0
        for slot in range(SLOTS):
            member = members[slot]
            if member.fresh:
                weight = member.weight / (1 + member.weight * coarse_m2)
                across_m2 = (y_m - member.place_m[1]) ** 2 + (height_m - member.place_m[2]) ** 2
                station_x, range_m = member.place_m[0], member.range_m
                total += weight
                for i in range(GRID):
                    error_m = range_m - math.sqrt((search.x_m[i] - station_x) ** 2 + across_m2)
                    sums[0, i] += weight * error_m
                    sums[1, i] += weight * error_m * error_m
        beyond_y = max(abs(y_m - middle_y) - half_high_m, 0.0)
        for i in range(GRID):
            beyond_x = max(abs(search.x_m[i] - middle_x) - half_wide_m, 0.0)
            search.cost[j, i] = sums[1, i] - sums[0, i] ** 2 / total
            search.cost[j, i] += (beyond_x**2 + beyond_y**2) / _STRAYS_M**2
        for i in range(GRID if has_plan else 0):
            outside_m = max(outside_by(plan, search.x_m[i], y_m), 0.0)
            search.cost[j, i] += min(outside_m**2 / (OUTLINE_M**2 + coarse_m2), 2 * _LOYALTY)


@inner_kernel
def best_place(search: Record, client: Record) -> tuple[float, float]:
    """The place that fits best, with a liking for where the client is believed to be."""
    loyalty = _LOYALTY if client.placed else 0.0
    belief_m2 = max(client.p[X, X], client.p[Y, Y]) + 1.0 + search.cell_m**2 / 4
    least, best_x, best_y = math.inf, 0.0, 0.0
    for j in range(GRID):
        for i in range(GRID):
            x_m, y_m = search.x_m[i], search.y_m[j]
            away_m2 = (x_m - client.x[X]) ** 2 + (y_m - client.x[Y]) ** 2
            cost = search.cost[j, i] + min(away_m2 / belief_m2, loyalty)
            if cost < least:
                least, best_x, best_y = cost, x_m, y_m
    return best_x, best_y


@inner_kernel
def best_rival(search: Record, client: Record) -> tuple[float, float, float]:
    """The way to the best place well away from the client, and how much more that costs."""
    here = there = math.inf
    way_x = way_y = 0.0
    radius_m2 = max(_ELSEWHERE_M, 2 * search.cell_m) ** 2
    for j in range(GRID):
        for i in range(GRID):
            dx_m, dy_m = search.x_m[i] - client.x[X], search.y_m[j] - client.x[Y]
            if dx_m**2 + dy_m**2 < radius_m2:
                here = min(here, search.cost[j, i])
            elif search.cost[j, i] < there:
                there, way_x, way_y = search.cost[j, i], dx_m, dy_m
    return way_x, way_y, there - here


@inner_kernel
def spread(members: Record, client: Record) -> tuple[float, float, float, float, float, float]:
    """The count of ranged stations, the way to their middle, and their covariance (xx, yy, xy)."""
    count = x = y = xx = yy = xy = 0.0
    for slot in range(SLOTS):
        if members[slot].fresh:
            dx, dy = members[slot].place_m[0] - client.x[X], members[slot].place_m[1] - client.x[Y]
            count, x, y = count + 1, x + dx, y + dy
            xx, yy, xy = xx + dx * dx, yy + dy * dy, xy + dx * dy
    x, y = x / count, y / count
    return count, x, y, xx / count - x * x, yy / count - y * y, xy / count - x * y


@inner_kernel
def mirror_image(members: Record, client: Record) -> tuple[bool, float, float]:
    """Whether the stations stand in a line, and the way to the client's image behind it."""
    _, x, y, xx, yy, xy = spread(members, client)
    across_m2 = (xx + yy) / 2 - math.sqrt(((xx - yy) / 2) ** 2 + xy * xy)
    angle = math.atan2(2 * xy, xx - yy) / 2
    normal_x, normal_y = -math.sin(angle), math.cos(angle)
    way_m = 2 * (x * normal_x + y * normal_y)
    return across_m2 < _COLLINEAR_M**2, way_m * normal_x, way_m * normal_y


@inner_kernel
def dilution(members: Record, client: Record) -> tuple[float, float, float]:
    """The position's covariance (xx, yy, xy) for errors of 1 m² on the ranges, as far as it is
    finite."""
    count = x = y = xy = 0.0
    xx = yy = 0.1
    for slot in range(SLOTS):
        if members[slot].fresh:
            place_m = members[slot].place_m
            dx, dy, dz = (
                client.x[X] - place_m[0],
                client.x[Y] - place_m[1],
                client.x[Z] - place_m[2],
            )
            length_m = math.sqrt(dx * dx + dy * dy + dz * dz + 1e-6)
            dx, dy = dx / length_m, dy / length_m
            count, x, y = count + 1, x + dx, y + dy
            xx, yy, xy = xx + dx * dx, yy + dy * dy, xy + dx * dy
    xx, yy, xy = xx - x * x / count, yy - y * y / count, xy - x * y / count
    determinant = xx * yy - xy * xy
    return yy / determinant, xx / determinant, -xy / determinant
