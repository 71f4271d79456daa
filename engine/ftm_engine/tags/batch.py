"""A window's packets through their tags' filters: which stamps to use, and the fixes."""

import math

from ftm_engine._jit import inner_kernel, lean_kernel
from ftm_engine.arrays import Floats, Ints
from ftm_engine.tags.clock_filter import Record, group_time_m, since_anchor_ps
from ftm_engine.tags.reports import COASTING, SEARCHING, TRACKING
from ftm_engine.tags.tag_filter import covariance_m2, predict, update

FIXED, STALE, UNPLACED = range(3)
"""What became of a packet."""

MOST_RANGES = 12
"""Of more receptions, the loudest are used."""
_STALE_NS = 10 * 10**9
_WORST_CLOCK_M2 = 10.0**2
_WILD_M = 100.0
"""No obstacle makes a path this much longer than the stations' spacing allows."""
_UNKNOWN_DBM = -100.0
_FLOOR_DOUBTS = 3
_SETTLED_UPDATES = 3
_VAGUE_M2 = 8.0**2


@inner_kernel
def _level_dbm(row: Record) -> float:
    return _UNKNOWN_DBM if math.isnan(row.rssi_dbm) else float(row.rssi_dbm)


@inner_kernel
def _choose_floor(tag: Record, rows: Record, index: Ints, span: Record, stations: Record) -> None:
    """The floor that receives the most power, once it has done so several times in a row."""
    loudest, most_mw = tag.floor, 0.0
    mixed = False
    for i in range(span[0], span[1]):
        mixed |= stations[index[i]].floor != tag.floor
    for i in range(span[0], span[1] if mixed else 0):
        floor, power_mw = stations[index[i]].floor, 0.0
        for j in range(span[0], span[1]):
            if stations[index[j]].floor == floor:
                power_mw += 10 ** (_level_dbm(rows[j]) / 10)
        if power_mw > most_mw:
            loudest, most_mw = floor, power_mw
    tag.floor_doubts = tag.floor_doubts + 1 if loudest != tag.floor else 0
    if tag.floor_doubts >= (_FLOOR_DOUBTS if tag.placed else 1):
        tag.floor, tag.floor_doubts, tag.placed, tag.updates = loudest, 0, False, 0


@inner_kernel
def _gather(
    floor: int,
    rows: Record,
    index: Ints,
    span: Record,
    stations: Record,
    solved: Record,
    ranges: Record,
) -> int:
    """Fill `ranges` from the receptions on a floor, by its largest group of known clocks."""
    clocks, x, clock_m2 = solved
    group = votes = n = 0
    for counting in True, False:
        for i in range(span[0], span[1]):
            station, clock = stations[index[i]], clocks[index[i]]
            known = clock.group and clock_m2[index[i], station.member] < _WORST_CLOCK_M2
            if not (known and station.floor == floor and clock.boot == rows[i].clock_boot):
                continue
            if counting:  # Boyer and Moore's majority vote.
                group = clock.group if votes == 0 else group
                votes += 1 if clock.group == group else -1
                continue
            at = n
            if n == MOST_RANGES:
                at = 0
                for other in range(n):
                    at = other if ranges[other].level_dbm < ranges[at].level_dbm else at
            if clock.group == group and (at == n or ranges[at].level_dbm < _level_dbm(rows[i])):
                r, n = ranges[at], max(n, at + 1)
                r.station, r.level_dbm = index[i], _level_dbm(rows[i])
                r.x_m, r.y_m = station.place_m[0], station.place_m[1]
                r.dz_m = station.place_m[2] - station.tag_height_m
                r.range_m = group_time_m(x, index[i], since_anchor_ps(clock, rows[i].stamp_ps))
    return n


@inner_kernel
def _without_wild(ranges: Record, n: int) -> int:
    """Drop stamps that no place could reconcile with most others, as after a clock's step."""
    for i in range(n):
        r = ranges[i]
        r.weight = 0.0
        for j in range(n):
            apart_m = abs(r.x_m - ranges[j].x_m) + abs(r.y_m - ranges[j].y_m)
            r.weight += abs(r.range_m - ranges[j].range_m) < apart_m + _WILD_M
    kept = 0
    for i in range(n):
        if 2 * ranges[i].weight > n:
            ranges[kept], kept = ranges[i], kept + 1
    return kept


@inner_kernel
def _add_clock_errors(ranges: Record, n: int, stations: Record, clock_m2: Floats) -> None:
    """The variance of each clock against the best known of them: what they share cancels."""
    best = ranges[0].station
    for i in range(n):
        at = ranges[i].station
        best = (
            at
            if clock_m2[at, stations[at].member] < clock_m2[best, stations[best].member]
            else best
        )
    of_best, least_m2 = stations[best].member, math.inf
    for i in range(n):
        at = ranges[i].station
        apart_m2 = (
            clock_m2[at, stations[at].member] + clock_m2[best, of_best] - 2 * clock_m2[at, of_best]
        )
        ranges[i].clock_m2 = apart_m2
        least_m2 = min(least_m2, apart_m2) if at != best else least_m2
    for i in range(n):  # The best clock has its own share in each of those differences.
        ranges[i].clock_m2 = max(ranges[i].clock_m2 - least_m2 / 2, least_m2 / 2, 0.0)


@inner_kernel
def _describe(tag: Record, n: int, fix: Record) -> None:
    xx, yy, xy = covariance_m2(tag)
    fix.x_m, fix.y_m, fix.floor, fix.stations = tag.x[0], tag.x[1], tag.floor, n
    fix.sigma_x_m, fix.sigma_y_m = math.sqrt(xx), math.sqrt(yy)
    fix.rho_xy = xy / math.sqrt(xx * yy)
    if tag.updates < _SETTLED_UPDATES or tag.doubts > 1 or xx + yy > _VAGUE_M2:
        fix.state = SEARCHING
    else:
        fix.state = TRACKING if n else COASTING


@lean_kernel
def track_packets(
    tags: Record,
    slots: Ints,
    packets: Record,
    stations: Record,
    solved: Record,
    ranges: Record,
    ph: Floats,
    fixes: Record,
    outcomes: Ints,
) -> None:
    """`fixes` come with their keys and times. `ranges` and `ph` are room to work in."""
    rows, index, first, last = packets
    for k in range(len(slots)):
        tag, fix, span = tags[slots[k]], fixes[k], (first[k], last[k])
        since_ns = fix.time_ns - tag.heard_ns
        if fix.boot == tag.boot and fix.number <= tag.number and since_ns < _STALE_NS:
            outcomes[k] = STALE
            continue
        tag.boot, tag.number, tag.heard_ns = fix.boot, fix.number, fix.time_ns
        _choose_floor(tag, rows, index, span, stations)
        if tag.placed:
            predict(tag, max(since_ns, 0) / 1e9)
        n = _without_wild(ranges, _gather(tag.floor, rows, index, span, stations, solved, ranges))
        if n >= 3:
            _add_clock_errors(ranges, n, stations, solved[2])
            update(tag, ranges, n, ph)
        outcomes[k] = FIXED if tag.placed else UNPLACED
        if tag.placed:
            _describe(tag, n if n >= 3 else 0, fix)
