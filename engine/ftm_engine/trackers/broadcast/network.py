"""The stations' clocks, from the beacons that they hear of each other.

One Kalman filter holds each member's offset, drift and rate against the network's time, which is
a weighted mean of the members' clocks. The filter moves on in steps, and a measurement looks from
the last step to its own time, so rows may come in any order.
"""

import math

from ftm_engine._jit import inner_kernel
from ftm_engine.trackers.broadcast.events import STEP, report
from ftm_engine.trackers.broadcast.links import expected_flight, learn_round_trip
from ftm_engine.trackers.broadcast.models import (
    STATION_RATE_WALK_M2_S5,
    distance_m,
    distrust,
    predict_clock,
    restart_clock,
    wander_m2,
)
from ftm_engine.trackers.broadcast.stamps import STALE_S, tolerance_s
from ftm_engine.trackers.broadcast.state import DRIFT, RATE, SLOTS, Record
from ftm_engine.trackers.kalman import correct, restart
from ftm_engine.units import M_PER_PS, PS_PER_S, SPEED_OF_LIGHT_M_S

_STEP_S = 0.1
_UNLINKED_S = 30.0
"""A clock that no link has confirmed for this long is forgotten."""
_LINK_TAIL = 0.25
_STRIKES = 4
_SETTLED_LINKS = 20
_MISFIT_M, _MISFIT_SIGMAS = 1.5, 4.0
_LONGEST_TRIP_S = 2.0
_FREE_DRIFT_M_S = 9e3
"""The network's time is left alone while it runs within this, 30 ppm, of the members' mean."""
_STEER_S = 100.0


@inner_kernel
def offset_m(net: Record, slot: int, dt: float) -> float:
    """A member's offset, `dt` after the filter's time."""
    at = 3 * slot
    mean_m: float = net.x[at] + dt * (net.x[at + DRIFT] + dt / 2 * net.x[at + RATE])
    return mean_m


@inner_kernel
def offset_m2(net: Record, slot: int, dt: float) -> float:
    """The variance of `offset_m`."""
    at, h = 3 * slot, (1.0, dt, dt * dt / 2)
    variance_m2 = wander_m2(dt, STATION_RATE_WALK_M2_S5)
    for i in range(3):
        for j in range(3):
            variance_m2 += h[i] * h[j] * net.p[at + i, at + j]
    return variance_m2


@inner_kernel
def since_step_s(net: Record, slot: int, reading_ps: int) -> float:
    """How long after the filter's time a member's clock read this, counted from its epoch."""
    lead_s: float = reading_ps / PS_PER_S - net.x[3 * slot] / SPEED_OF_LIGHT_M_S - net.time_s
    dt: float = lead_s / (1 + net.x[3 * slot + DRIFT] / SPEED_OF_LIGHT_M_S)
    return dt


@inner_kernel
def forget_clock(net: Record, members: Record, slot: int) -> None:
    members[slot].synced = False
    for at in range(3 * slot, 3 * slot + 3):
        restart(net.x, net.p, at, 0.0, 0.0)


@inner_kernel
def _start_clock(net: Record, member: Record, slot: int, epoch_ps: int, start_m: float) -> None:
    restart_clock(net.x, net.p, 3 * slot, start_m)
    member.synced, member.epoch_ps, member.linked_s = True, epoch_ps, net.time_s
    member.agreed = member.strikes = net.orphans = 0


@inner_kernel
def connect(
    net: Record, members: Record, a: int, b: int, tod_ps: int, toa_ps: int, now_s: float
) -> bool:
    """Give a first clock to the ends of a link that lack one. False if one still does.

    If both do, the network starts again from here, unless it serves the client well as it is.
    """
    if members[a].synced and members[b].synced:
        return True
    if not (members[a].synced or members[b].synced):
        synced = heard = 0
        for slot in range(SLOTS):
            synced += members[slot].synced
            heard += members[slot].synced and now_s - members[slot].heard_s < 1.0
        net.orphans += 1
        if synced > 0 and (heard >= 3 or net.orphans < 4 * net.slots):
            return False
        for slot in range(SLOTS):
            forget_clock(net, members, slot)
        net.time_s, net.generation = now_s, net.generation + 1
        _start_clock(net, members[a], a, tod_ps - int(now_s * PS_PER_S), 0.0)
        for at in range(3 * a, 3 * a + 3):
            net.p[at, at] = 0.0
    old, old_ps, new, new_ps = (
        (a, tod_ps, b, toa_ps) if members[a].synced else (b, toa_ps, a, tod_ps)
    )
    reading_ps = old_ps - members[old].epoch_ps
    if members[old].strikes == 0:
        start_m = offset_m(net, old, since_step_s(net, old, reading_ps))
        _start_clock(net, members[new], new, new_ps - reading_ps, start_m)
    return bool(members[new].synced)


@inner_kernel
def _step(net: Record, members: Record, dt: float) -> None:
    net.time_s += dt
    for slot in range(net.slots):
        if members[slot].synced and net.time_s - members[slot].linked_s > _UNLINKED_S:
            forget_clock(net, members, slot)
        if members[slot].synced:
            predict_clock(net.x, net.p, 3 * net.slots, 3 * slot, dt, STATION_RATE_WALK_M2_S5)


@inner_kernel
def _steer(net: Record, members: Record, dt: float) -> None:
    """Bring the network's time back to the members' pace, with a critically damped spring.

    No link sees what all clocks have in common, so it wanders by hundreds of ppm an hour. A clock
    that starts afresh, such as the client's after a silence, would then never fit.
    """
    count = drift = rate = 0.0
    for slot in range(net.slots):
        count += members[slot].synced
        drift += net.x[3 * slot + DRIFT]
        rate += net.x[3 * slot + RATE]
    if abs(drift) > _FREE_DRIFT_M_S * count > 0.0:
        excess = drift / count - math.copysign(_FREE_DRIFT_M_S, drift)
        pull = (excess / _STEER_S + 2 * rate / count) * dt / _STEER_S
        for slot in range(net.slots):
            net.x[3 * slot + RATE] -= pull * members[slot].synced


@inner_kernel
def _centre(net: Record, members: Record) -> None:
    """Express the errors against the weighted mean of the clocks: P ← (I − 1·wᵀ)·P·(I − 1·wᵀ)ᵀ.

    No link sees what all clocks have in common, so its variance would grow without end.
    """
    n, total, common = 3 * net.slots, 0.0, net.common
    for slot in range(net.slots):
        members[slot].share = members[slot].synced / (1.0 + net.p[3 * slot, 3 * slot])
        total += members[slot].share
    if total == 0.0:
        return
    for order in range(3):
        for j in range(n):
            common[order, j] = 0.0
        for slot in range(net.slots):
            share = members[slot].share / total
            for j in range(n):
                common[order, j] += share * net.p[3 * slot + order, j]
    # Half of wᵀ·P·w goes into each of the two terms that are subtracted below.
    for order in range(3):
        for other in range(3):
            both = 0.0
            for slot in range(net.slots):
                both += members[slot].share / total * common[order, 3 * slot + other]
            for slot in range(net.slots):
                common[order, 3 * slot + other] -= both / 2
    for a in range(net.slots):
        for b in range(a + 1):
            if members[a].synced and members[b].synced:
                for i in range(3):
                    for j in range(3 if b < a else i + 1):
                        row, column = 3 * a + i, 3 * b + j
                        net.p[row, column] -= common[i, column] + common[j, row]
                        net.p[column, row] = net.p[row, column]


@inner_kernel
def _strike(net: Record, members: Record, a: int, b: int, tod_ps: int, log: Record) -> None:
    """Blame both ends of a link that does not fit. Other links soon clear the innocent one."""
    for slot in (a, b):
        members[slot].strikes += members[slot].struck_ps != tod_ps
        members[slot].struck_ps = tod_ps
    worse = a if members[a].strikes >= members[b].strikes else b
    if members[worse].strikes >= _STRIKES:
        if members[worse].agreed >= _SETTLED_LINKS:
            report(log, STEP, members[worse].station, 0.0, 0.0)
        forget_clock(net, members, worse)
        members[a].strikes = members[b].strikes = 0


@inner_kernel
def _pair_up(
    net: Record, links: Record, a: int, b: int, dt: float, flight_m: float, straight_m: float
) -> None:
    """Make a round trip of this reception and the last in the other direction."""
    link, back = links[a, b], links[b, a]
    link.waiting, link.time_s, link.flight_m = True, net.time_s + dt, flight_m
    apart_s, then = link.time_s - back.time_s, back.time_s - net.time_s
    i, j = 3 * a + DRIFT, 3 * b + DRIFT
    drift_m2_s2 = net.p[i, i] + net.p[j, j] - 2 * net.p[i, j]
    if back.waiting and abs(apart_s) < _LONGEST_TRIP_S and drift_m2_s2 * apart_s**2 < 4.0:
        gained_m = offset_m(net, b, dt) - offset_m(net, b, then)
        gained_m -= offset_m(net, a, dt) - offset_m(net, a, then)
        learn_round_trip(link, back, (flight_m + back.flight_m - gained_m) / 2, straight_m)
        link.waiting = back.waiting = False


@inner_kernel
def observe_link(
    net: Record,
    members: Record,
    links: Record,
    a: int,
    b: int,
    tod_ps: int,
    toa_ps: int,
    log: Record,
) -> None:
    """Update with a beacon from slot `a` that slot `b` heard (Banin et al., 39 and 43)."""
    sent_ps, received_ps = tod_ps - members[a].epoch_ps, toa_ps - members[b].epoch_ps
    dt = since_step_s(net, a, sent_ps)
    if dt < -STALE_S or abs(since_step_s(net, b, received_ps) - dt) > tolerance_s(dt):
        _strike(net, members, a, b, tod_ps, log)
        return
    if dt > _STEP_S:
        _step(net, members, dt)
        _steer(net, members, dt)
        _centre(net, members)
        dt = 0.0
        if not (members[a].synced and members[b].synced):
            return

    straight_m = distance_m(members[a].place_m, members[b].place_m)
    flight_m = (received_ps - sent_ps) * M_PER_PS
    _pair_up(net, links, a, b, dt, flight_m, straight_m)
    expected_m, noise_m2 = expected_flight(links[a, b], straight_m)
    seen_m = flight_m - (offset_m(net, b, dt) - offset_m(net, a, dt))
    n, p, ph, i, j, half = 3 * net.slots, net.p, net.ph, 3 * a, 3 * b, dt * dt / 2
    for k in range(n):
        ph[k] = (
            p[j, k]
            - p[i, k]
            + dt * (p[j + 1, k] - p[i + 1, k])
            + half * (p[j + 2, k] - p[i + 2, k])
        )
    state_m2 = ph[j] - ph[i] + dt * (ph[j + 1] - ph[i + 1]) + half * (ph[j + 2] - ph[i + 2])
    noise_m2 += 2 * wander_m2(dt, STATION_RATE_WALK_M2_S5)
    innovation_m = seen_m - expected_m

    if not abs(innovation_m) < _MISFIT_M + _MISFIT_SIGMAS * math.sqrt(state_m2 + noise_m2):
        _strike(net, members, a, b, tod_ps, log)
    else:
        noise_m2 *= distrust(innovation_m, state_m2 + noise_m2, _LINK_TAIL)
        correct(net.x, net.p, n, net.ph, innovation_m, state_m2 + noise_m2)
        for slot in (a, b):
            members[slot].strikes, members[slot].linked_s = 0, net.time_s
            members[slot].agreed += 1
