"""Entries and exits, with hysteresis in time and in space.

A tag enters with its second fix in a row inside a zone, and leaves with its second in a row that
is more than the zone's margin outside. Only fixes in the state `tracking` count.
"""

import numpy as np

from ftm_engine._jit import inner_kernel, lean_kernel
from ftm_engine.arrays import Floats, Ints
from ftm_engine.tags.clock_filter import Record
from ftm_engine.tags.reports import TRACKING


@inner_kernel
def _outside_m2(zone: Record, corners_m: Floats, x: float, y: float) -> float:
    """The squared distance from a zone; 0 within it, by the even-odd rule."""
    if not (zone.low_m[0] <= x <= zone.high_m[0] and zone.low_m[1] <= y <= zone.high_m[1]):
        return np.inf
    inside, nearest_m2, before = False, np.inf, zone.last - 1
    for corner in range(zone.first, zone.last):
        ax, ay = corners_m[before, 0] - x, corners_m[before, 1] - y
        bx, by = corners_m[corner, 0] - x, corners_m[corner, 1] - y
        dx, dy, before = bx - ax, by - ay, corner
        if (ay > 0) != (by > 0) and ax - ay * dx / dy > 0:
            inside = not inside
        along = min(max(-(ax * dx + ay * dy) / (dx * dx + dy * dy + 1e-18), 0.0), 1.0)
        nearest_m2 = min(nearest_m2, (ax + along * dx) ** 2 + (ay + along * dy) ** 2)
    return 0.0 if inside else nearest_m2


@lean_kernel
def cross_zones(
    tags: Record, slots: Ints, fixes: Record, zones: Record, corners_m: Floats, crossed: Record
) -> None:
    """Set a bit in `crossed[fix, 0]` for each zone left, and in `[fix, 1]` for each entered."""
    for k in range(len(fixes)):
        tag, fix = tags[slots[k]], fixes[k]
        for index in range(len(zones) if fix.state == TRACKING else 0):
            zone, word, bit = zones[index], index // 64, np.uint64(1) << np.uint64(index % 64)
            here = zone.floor == fix.floor
            outside_m2 = _outside_m2(zone, corners_m, fix.x_m, fix.y_m) if here else np.inf
            was_inside = tag.inside[word] & bit != 0
            if not (outside_m2 > zone.margin_m**2 if was_inside else outside_m2 == 0):
                tag.wavering[word] &= ~bit
                continue
            if tag.wavering[word] & bit:
                tag.inside[word] ^= bit
                crossed[k, 0 if was_inside else 1, word] |= bit
            tag.wavering[word] ^= bit
