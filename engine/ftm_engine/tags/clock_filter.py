"""One floor's clocks in one Kalman filter: an offset, a drift and its rate for each station.

Clocks that links join form a group, which has a time of its own. Each clock has an anchor: what
it read at its group's last step. Stamps count from there, modulo the counter's wrap, so no number
grows however long the filter runs. Offsets are in metres.
"""

from typing import Any, TypeAlias

from ftm_engine._jit import inner_kernel, lean_kernel
from ftm_engine.arrays import Floats, Ints
from ftm_engine.tags.packing import record
from ftm_engine.trackers.broadcast.links import expected_flight, learn_round_trip
from ftm_engine.trackers.broadcast.models import (
    STATION_RATE_WALK_M2_S5,
    distance_m,
    distrust,
    predict_clock,
    restart_clock,
    wander_m2,
)
from ftm_engine.trackers.kalman import correct, restart
from ftm_engine.units import M_PER_PS, PS_PER_S

Record: TypeAlias = Any
"""One item of a structured array, or such an array. Only numba checks the fields."""

CLOCK = record(
    group=int,  # 0 while it is in none
    boot=int,
    wrap_ps=int,
    anchor_ps=int,
    anchor_ns=int,  # the event time of the anchor
    linked_ns=int,  # and of its last link that fitted
    strikes=int,  # beacons in a row whose links did not fit
    struck_ps=int,  # the ToD of the last of them
)
LINK = record(
    waiting=bool,  # whether its last reception still lacks one in the other direction
    time_ns=int,
    tod_ps=int,
    toa_ps=int,
    trips=float,
    length_m=float,
    noise_m2=float,
)

_STEP_S = 0.2
_FARTHEST_S = 35.0
_LONGEST_TRIP_NS = 2 * 10**9
_TAIL = 0.25
_MISFIT_M, _MISFIT_SIGMAS = 1.5, 4.0
_STRIKES = 4


@inner_kernel
def since_anchor_ps(clock: Record, stamp_ps: int) -> int:
    half_ps = clock.wrap_ps // 2
    since_ps: int = (stamp_ps - clock.anchor_ps + half_ps) % clock.wrap_ps - half_ps
    return since_ps


@inner_kernel
def group_time_m(x: Floats, member: int, since_ps: int) -> float:
    """How long after its group's last step a clock read this, as a distance at light's speed."""
    read_m = time_m = since_ps * M_PER_PS
    for _ in range(3):  # The offset is a function of the time that is sought.
        dt = time_m / M_PER_PS / PS_PER_S
        time_m = read_m - x[3 * member] - dt * (x[3 * member + 1] + dt / 2 * x[3 * member + 2])
    return time_m


@inner_kernel
def _forget(clocks: Record, links: Record, x: Floats, p: Floats, member: int) -> None:
    clocks[member].group = clocks[member].strikes = 0
    for at in range(3 * member, 3 * member + 3):
        restart(x, p, at, 0.0, 0.0)
    for other in range(len(clocks)):
        links[member, other].waiting = links[other, member].waiting = False


@inner_kernel
def _connect(clocks: Record, links: Record, x: Floats, p: Floats, ends: Any, stamps: Any) -> bool:
    """Bring the ends of a link into one group: the larger of theirs, or else a new one."""
    (a, b), (tod_ps, toa_ps, now_ns) = ends, stamps
    lead = newest = 0
    for clock in clocks:
        lead += int(clock.group == clocks[a].group != 0) - int(clock.group == clocks[b].group != 0)
        newest = max(newest, clock.group)
    if lead < 0 or (lead == 0 and clocks[a].group > clocks[b].group):
        a, b, tod_ps, toa_ps = b, a, toa_ps, tod_ps
    old, new = clocks[a], clocks[b]
    if old.group == 0:
        _forget(clocks, links, x, p, a)
        old.group, old.anchor_ps, old.anchor_ns, old.linked_ns = newest + 1, tod_ps, now_ns, now_ns
    if old.strikes:
        return False
    _forget(clocks, links, x, p, b)
    restart_clock(x, p, 3 * b, 0.0)
    since_ps = int(group_time_m(x, a, since_anchor_ps(old, tod_ps)) / M_PER_PS)
    new.group, new.anchor_ps = old.group, (toa_ps - since_ps) % new.wrap_ps
    new.anchor_ns, new.linked_ns = old.anchor_ns, now_ns
    return True


@inner_kernel
def _step(clocks: Record, x: Floats, p: Floats, group: int, step_ps: int, now_ns: int) -> None:
    for member in range(len(clocks)):
        clock = clocks[member]
        if clock.group == group:
            predict_clock(x, p, len(x), 3 * member, step_ps / PS_PER_S, STATION_RATE_WALK_M2_S5)
            gained_ps = int(x[3 * member] / M_PER_PS)
            x[3 * member] -= gained_ps * M_PER_PS
            clock.anchor_ps = (clock.anchor_ps + step_ps + gained_ps) % clock.wrap_ps
            clock.anchor_ns = now_ns


@inner_kernel
def _flight_m(clocks: Record, x: Floats, a: int, b: int, tod_ps: int, toa_ps: int) -> float:
    arrived_m = group_time_m(x, b, since_anchor_ps(clocks[b], toa_ps))
    return arrived_m - group_time_m(x, a, since_anchor_ps(clocks[a], tod_ps))


@inner_kernel
def _observe(
    clocks: Record,
    links: Record,
    x: Floats,
    p: Floats,
    ph: Floats,
    ends: Any,
    stamps: Any,
    straight_m: float,
) -> bool:
    """Update with a beacon from `a` that `b` heard (Banin et al., 39 and 43), if it fits."""
    (a, b), (tod_ps, toa_ps, now_ns) = ends, stamps
    dt = group_time_m(x, a, since_anchor_ps(clocks[a], tod_ps)) / M_PER_PS / PS_PER_S
    apart_s = _flight_m(clocks, x, a, b, tod_ps, toa_ps) / M_PER_PS / PS_PER_S
    if not (-1.0 < dt < _FARTHEST_S and abs(apart_s) < 1e-3 * (1 + dt * dt)):
        return False
    if dt > _STEP_S:
        _step(clocks, x, p, clocks[a].group, int(dt * PS_PER_S), now_ns)
        dt = 0.0

    link, back, i, j = links[a, b], links[b, a], 3 * a, 3 * b
    flight_m = _flight_m(clocks, x, a, b, tod_ps, toa_ps)
    link.waiting, link.time_ns, link.tod_ps, link.toa_ps = True, now_ns, tod_ps, toa_ps
    drift_m2_s2 = p[i + 1, i + 1] + p[j + 1, j + 1] - 2 * p[i + 1, j + 1]
    trip_ns = abs(now_ns - back.time_ns)
    if back.waiting and trip_ns < _LONGEST_TRIP_NS and drift_m2_s2 * (0.1 + trip_ns / 1e9) ** 2 < 9:
        back_m = _flight_m(clocks, x, b, a, back.tod_ps, back.toa_ps)
        learn_round_trip(link, back, (flight_m + back_m) / 2, straight_m)
        link.waiting = back.waiting = False

    expected_m, noise_m2 = expected_flight(link, straight_m)
    noise_m2 += 2 * wander_m2(dt, STATION_RATE_WALK_M2_S5)
    h, state_m2 = (1.0, dt, dt * dt / 2), 0.0
    ph[:] = 0.0
    for order in range(3):
        for k in range(len(x)):
            ph[k] += h[order] * (p[j + order, k] - p[i + order, k])
    for order in range(3):
        state_m2 += h[order] * (ph[j + order] - ph[i + order])
    innovation_m = flight_m - expected_m
    if not abs(innovation_m) < _MISFIT_M + _MISFIT_SIGMAS * (state_m2 + noise_m2) ** 0.5:
        return False
    noise_m2 *= distrust(innovation_m, state_m2 + noise_m2, _TAIL)
    correct(x, p, len(x), ph, innovation_m, state_m2 + noise_m2)
    return True


@lean_kernel
def observe_beacons(
    clocks: Record,
    links: Record,
    x: Floats,
    p: Floats,
    ph: Floats,
    stations: Record,
    rows: Record,
    heard: Ints,
    forget_before_ns: int,
) -> None:
    """Each line of `heard` is a link: its sender and receiver, their rows, and its time."""
    for member in range(len(clocks)):
        if clocks[member].group and clocks[member].linked_ns < forget_before_ns:
            _forget(clocks, links, x, p, member)
    for n in range(len(heard)):
        a, b, sent, got = heard[n, 0], heard[n, 1], rows[heard[n, 2]], rows[heard[n, 3]]
        for member, row in (a, sent), (b, got):
            if clocks[member].boot != row.clock_boot or clocks[member].wrap_ps != row.wrap_ps:
                _forget(clocks, links, x, p, member)
                clocks[member].boot, clocks[member].wrap_ps = row.clock_boot, row.wrap_ps
        ends, stamps = (a, b), (sent.stamp_ps, got.stamp_ps, heard[n, 4])
        joined = clocks[a].group == clocks[b].group != 0
        if not (joined or _connect(clocks, links, x, p, ends, stamps)):
            continue
        straight_m = distance_m(stations[a].place_m, stations[b].place_m)
        fits = _observe(clocks, links, x, p, ph, ends, stamps, straight_m)
        # Both ends of a misfit are blamed. Their other links soon clear the innocent one.
        for member in ends:
            clock = clocks[member]
            if fits:
                clock.strikes, clock.linked_ns = 0, heard[n, 4]
            elif clock.struck_ps != sent.stamp_ps:
                clock.strikes, clock.struck_ps = clock.strikes + 1, sent.stamp_ps
        worse = a if clocks[a].strikes >= clocks[b].strikes else b
        if clocks[worse].strikes >= _STRIKES:
            clocks[a].strikes = clocks[b].strikes = 0
            _forget(clocks, links, x, p, worse)
