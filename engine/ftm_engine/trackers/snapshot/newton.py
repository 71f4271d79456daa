"""The position that minimises (ρ − d(p))ᵀ · W · (ρ − d(p)), by damped Newton steps.

ρ holds the ranges and d(p) the distances to the stations. W = I is plain least squares. A W whose
rows sum to zero ignores what all ranges share, which serves time differences and unknown clocks.
"""

import math
from dataclasses import dataclass

import numpy as np

from ftm_engine._jit import inner_kernel, kernel
from ftm_engine.arrays import Floats
from ftm_engine.measurements import MIN_STATIONS
from ftm_engine.trackers.snapshot.problems import Problems

HEIGHT_SIGMA_M = 0.7
"""How far an unknown height may be from the usual one."""

_STARTS = 5
_STEPS = 60
_HEIGHT_ROUNDS = 20
_CONVERGED_M = 1e-7
_HELD = 1e30
"""The weight that keeps the height where it is."""
_SAME_PLACE_M = 0.1
_BEYOND_M = 50.0
"""Differences fit ever better along an asymptote, so a search ends this far past the stations."""

# The columns of the table of stations, which stand relative to their centre.
_RANGE, _MISS, _DISTANCE, _UNIT = 3, 4, 5, 6
_COLUMNS = _UNIT + 3
# The rows of the sums: JᵀWJ, then half the Hessian, then half the downhill gradient.
_HESSIAN, _DOWNHILL = 3, 6


@dataclass(frozen=True, eq=False)
class Fit:
    position_m: Floats
    cost_m2: Floats
    information: Floats
    """JᵀWJ, of shape (problems, 3, 3)."""
    rival_m: Floats
    """The step in x and y to the second best valley."""
    rival_cost_m2: Floats
    """Infinite if there is only one valley."""


def fit(
    problems: Problems,
    height_m: float | Floats | None,
    weight: Floats | None = None,
    *,
    offset_unknown: bool = False,
) -> Fit:
    """`weight` has the shape (problems or 1, stations, stations). A height of None is estimated.

    By default every range weighs the same, or with `offset_unknown` every difference of two.
    """
    count, width = problems.range_m.shape
    if weight is None:
        weight = np.eye(width)[None]
        if offset_unknown:
            weight = weight - 1 / np.maximum(problems.count, 1)[:, None, None]
    out, information = np.full((count, 7), np.nan), np.full((count, 3, 3), np.nan)
    out[:, 2] = problems.usual_height_m() if height_m is None else height_m
    arrays = problems.stations_m, problems.range_m, weight
    stations_m, range_m, weight = (np.require(a, float, ["C", "W"]) for a in arrays)
    _fit(stations_m, range_m, weight, offset_unknown, height_m is None, out, information)
    out[np.isnan(out[:, 0]), 2] = np.nan
    return Fit(out[:, :3], out[:, 3], information, out[:, 4:6], out[:, 6])


@kernel
def _fit(
    stations_m: Floats,
    range_m: Floats,
    weight: Floats,
    offset_unknown: bool,
    free_height: bool,
    out: Floats,
    information: Floats,
) -> None:
    """Descend from the stations' centre and from four sides, and keep the two best valleys."""
    table, sums = np.empty((range_m.shape[1], _COLUMNS)), np.empty((7, 3))
    found = np.empty((_STARTS, 3))
    for n in range(len(range_m)):
        k, cx, cy, radius_m = _centre(stations_m[n], range_m[n], offset_unknown, table)
        if k < MIN_STATIONS:
            continue
        problem = table[:k], weight[n % len(weight)], sums
        reach_m = radius_m + _BEYOND_M if offset_unknown else math.inf
        z = usual_z = out[n, 2]
        best = 0
        for i in range(_STARTS):
            angle, away_m = 0.4 + i * math.pi / 2, radius_m * (i > 0)
            start = away_m * math.cos(angle), away_m * math.sin(angle), z
            (found[i, 0], found[i, 1], _), found[i, 2] = _descend(problem, start, z, _HELD, reach_m)
            best = i if found[i, 2] < found[best, 2] else best
        x, y, cost = found[best, 0], found[best, 1], found[best, 2]

        out[n, 4], out[n, 5], out[n, 6] = 0.0, 0.0, math.inf
        for i in range(_STARTS):
            dx, dy = found[i, 0] - x, found[i, 1] - y
            if found[i, 2] < out[n, 6] and math.hypot(dx, dy) > _SAME_PLACE_M:
                out[n, 4], out[n, 5], out[n, 6] = dx, dy, found[i, 2]

        # The usual height pulls in proportion to the noise, so exact ranges get their own way.
        spare = k - 3 - offset_unknown
        for _ in range(_HEIGHT_ROUNDS if free_height and spare > 0 else 0):
            pull, before = cost / spare / HEIGHT_SIGMA_M**2, cost
            (x, y, z), cost = _descend(problem, (x, y, z - 1e-3), usual_z, pull, reach_m)
            if cost > 0.99 * before:
                break

        out[n, 0], out[n, 1], out[n, 2] = cx + x, cy + y, z
        out[n, 3] = max(_measure(problem, (x, y, z)), 0.0)
        for a in range(3):
            for b in range(3):
                information[n, a, b] = sums[a, b]


@inner_kernel
def _centre(
    stations_m: Floats, range_m: Floats, offset_unknown: bool, table: Floats
) -> tuple[int, float, float, float]:
    """Fill the table. Gives the count of stations, their centre, and a radius for the starts."""
    k, cx, cy, mean_m, radius_m = 0, 0.0, 0.0, 0.0, 1.0
    while k < len(range_m) and not math.isnan(range_m[k]):
        cx, cy, mean_m, k = cx + stations_m[k, 0], cy + stations_m[k, 1], mean_m + range_m[k], k + 1
    if k == 0:
        return k, cx, cy, radius_m
    cx, cy, mean_m = cx / k, cy / k, mean_m / k
    for i in range(k):
        table[i, 0], table[i, 1] = stations_m[i, 0] - cx, stations_m[i, 1] - cy
        table[i, 2], table[i, _RANGE] = stations_m[i, 2], range_m[i]
        radius_m = max(radius_m, math.hypot(table[i, 0], table[i, 1]))
    return k, cx, cy, radius_m if offset_unknown else max(mean_m, 1.0)


@inner_kernel
def _descend(
    problem: tuple[Floats, Floats, Floats],
    at: tuple[float, float, float],
    usual_z: float,
    pull: float,
    reach_m: float,
) -> tuple[tuple[float, float, float], float]:
    """The nearest minimum of the cost + pull · (z − usual z)², and the cost alone there."""
    s, h, g = problem[2], _HESSIAN, _DOWNHILL
    cost, damping = _measure(problem, at), 0.0
    for _ in range(_STEPS):
        # Solve (H + damping · I) · step = downhill, as L · D · Lᵀ.
        d0 = s[h, 0] + damping
        l1, l2 = s[h + 1, 0] / d0, s[h + 2, 0] / d0
        d1 = s[h + 1, 1] + damping - l1 * l1 * d0
        l3 = (s[h + 2, 1] - l1 * l2 * d0) / d1
        d2 = s[h + 2, 2] + damping + pull - l2 * l2 * d0 - l3 * l3 * d1
        if not (d0 > 0 and d1 > 0 and d2 > 0):
            damping = 4 * damping + 0.05
            continue
        g1 = s[g, 1] - l1 * s[g, 0]
        dz = (s[g, 2] + pull * (usual_z - at[2]) - l2 * s[g, 0] - l3 * g1) / d2
        dy = g1 / d1 - l3 * dz
        dx = s[g, 0] / d0 - l1 * dy - l2 * dz
        to = at[0] + dx, at[1] + dy, at[2] + dz
        if dx * dx + dy * dy + dz * dz < _CONVERGED_M**2:
            return to, cost
        new_cost = _measure(problem, to)
        gain = cost - new_cost + pull * ((at[2] - usual_z) ** 2 - (to[2] - usual_z) ** 2)
        if gain > -1e-12 * cost and math.hypot(to[0], to[1]) <= reach_m:
            at, cost, damping = to, new_cost, damping / 8
        else:
            cost, damping = _measure(problem, at), 4 * damping + 0.05
    return at, cost


@inner_kernel
def _measure(problem: tuple[Floats, Floats, Floats], at: tuple[float, float, float]) -> float:
    """The cost at a place. Leaves its derivatives in the sums."""
    table, weight, sums = problem
    for i in range(len(table)):
        dx, dy, dz = at[0] - table[i, 0], at[1] - table[i, 1], at[2] - table[i, 2]
        distance_m = max(math.sqrt(dx * dx + dy * dy + dz * dz), 1e-9)
        table[i, _MISS], table[i, _DISTANCE] = table[i, _RANGE] - distance_m, distance_m
        table[i, _UNIT], table[i, _UNIT + 1] = dx / distance_m, dy / distance_m
        table[i, _UNIT + 2] = dz / distance_m
    for a in range(7):
        sums[a, 0] = sums[a, 1] = sums[a, 2] = 0.0
    cost = 0.0
    for i in range(len(table)):
        miss = ux = uy = uz = 0.0
        for j in range(len(table)):
            w = weight[i, j]
            if w != 0.0:
                miss, ux = miss + w * table[j, _MISS], ux + w * table[j, _UNIT]
                uy, uz = uy + w * table[j, _UNIT + 1], uz + w * table[j, _UNIT + 2]
        cost += miss * table[i, _MISS]
        weighted, bend = (ux, uy, uz), miss / table[i, _DISTANCE]
        for a in range(3):
            unit = table[i, _UNIT + a]
            sums[_DOWNHILL, a] += unit * miss
            sums[_HESSIAN + a, a] -= bend
            for b in range(3):
                sums[a, b] += unit * weighted[b]
                sums[_HESSIAN + a, b] += unit * (weighted[b] + bend * table[i, _UNIT + b])
    return cost
