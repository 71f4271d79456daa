"""The client's clock and its distance to each station, filtered with no regard to geometry.

This filter is linear, so it cannot settle in a wrong place. It tells the search what the latest
beacons say by themselves. Only differences between its ranges mean anything.
"""

import math

from ftm_engine._jit import inner_kernel
from ftm_engine.trackers.broadcast.models import (
    CLIENT_RATE_WALK_M2_S5,
    distrust,
    predict_clock,
    restart_clock,
)
from ftm_engine.trackers.broadcast.roster import HEARD_S
from ftm_engine.trackers.broadcast.state import OFFSET, SLOTS, Record
from ftm_engine.trackers.kalman import correct, restart

_FIRST = 3
"""Where the ranges begin in the state."""
_RANGE_M2 = 100.0**2
_RANGE_WALK_M2_S = 1.0
_MISFIT_M, _MISFIT_SIGMAS = 2.0, 3.5
_RANGE_TAIL = 0.25
_STATION_MISSES = 3
_CLOCK_MISSES = 5
_KNOWN_M2 = 4.0**2
_LASTING_M2 = 1.0**2
"""The variance of errors that last too long for this filter to average out."""


@inner_kernel
def observe_range(ranges: Record, members: Record, slots: int, step: Record) -> bool:
    """Update with one beacon. False if nothing fits any more."""
    slot, time_s, pseudorange_m = step.slot, step.time_s, step.pseudorange_m
    noise_m2 = step.noise_m2 + step.clock_m2
    x, p, n, at, member = ranges.x, ranges.p, _FIRST + slots, _FIRST + slot, members[slot]
    if not ranges.started:
        ranges.started, ranges.misses = True, 0
        ranges.time_s = ranges.started_s = time_s
        restart_clock(x, p, 0, pseudorange_m)
        for other in range(SLOTS):
            members[other].ranged = False
    dt = time_s - ranges.time_s
    if dt > 0.0:
        predict_clock(x, p, n, 0, dt, CLIENT_RATE_WALK_M2_S5)
        for k in range(_FIRST, n):
            p[k, k] += _RANGE_WALK_M2_S * dt
        ranges.time_s = time_s
    if not member.ranged:
        restart(x, p, at, pseudorange_m - x[OFFSET] if p[OFFSET, OFFSET] < 1e5 else 0.0, _RANGE_M2)
        member.ranged, member.misses = True, 0

    for k in range(n):
        ranges.ph[k] = p[OFFSET, k] + p[at, k]
    state_m2 = ranges.ph[OFFSET] + ranges.ph[at]
    innovation_m = pseudorange_m - x[OFFSET] - x[at]

    if abs(innovation_m) < _MISFIT_M + _MISFIT_SIGMAS * math.sqrt(state_m2 + noise_m2):
        noise_m2 *= distrust(innovation_m, state_m2 + noise_m2, _RANGE_TAIL)
        correct(x, p, n, ranges.ph, innovation_m, state_m2 + noise_m2)
        ranges.misses = member.misses = 0
        member.used_s = time_s
    else:
        ranges.misses += 1
        member.misses += 1
        member.ranged = member.misses < _STATION_MISSES
    return bool(ranges.misses < _CLOCK_MISSES)


@inner_kernel
def publish_ranges(ranges: Record, members: Record, now_s: float) -> int:
    """Give each member its range and the weight of that, if it is known; returns how many are."""
    anchor, anchor_m2 = 0, math.inf
    for slot in range(SLOTS):
        member = members[slot]
        member.fresh = ranges.started and member.ranged and now_s - member.used_s < HEARD_S
    for slot in range(SLOTS):
        total_m2 = 0.0
        for other in range(SLOTS):
            if members[other].fresh:
                total_m2 += min(_difference_m2(ranges, slot, other), 2 * _KNOWN_M2)
        if members[slot].fresh and total_m2 < anchor_m2:
            anchor, anchor_m2 = slot, total_m2
    known, least_m2 = 0, math.inf
    for slot in range(SLOTS):
        if members[slot].fresh and slot != anchor:
            least_m2 = min(least_m2, _difference_m2(ranges, slot, anchor))
    for slot in range(SLOTS):
        member = members[slot]
        own_m2 = max(_difference_m2(ranges, slot, anchor), least_m2) - least_m2 / 2
        member.fresh = member.fresh and own_m2 < _KNOWN_M2
        member.range_m = ranges.x[_FIRST + slot] - ranges.x[_FIRST + anchor]
        member.weight = 1 / (own_m2 + _LASTING_M2) if member.fresh else 0.0
        known += member.fresh
    return known


@inner_kernel
def _difference_m2(ranges: Record, slot: int, other: int) -> float:
    i, j = _FIRST + slot, _FIRST + other
    variance_m2: float = ranges.p[i, i] + ranges.p[j, j] - 2 * ranges.p[i, j]
    return variance_m2
