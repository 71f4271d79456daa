"""The way of one row through the tracker, and the loop over a batch."""

import math

from ftm_engine._jit import kernel
from ftm_engine.arrays import Floats, Ints
from ftm_engine.floorplan.plan import FloorPlan, distance_outside
from ftm_engine.survey.model import ErrorMaps, place_error
from ftm_engine.trackers.broadcast.client import (
    blend,
    blended_speed_m2,
    innovate,
    predict,
    update,
)
from ftm_engine.trackers.broadcast.events import ROOM, SILENCE, report
from ftm_engine.trackers.broadcast.models import distrust, linearise
from ftm_engine.trackers.broadcast.network import (
    connect,
    observe_link,
    offset_m,
    offset_m2,
    since_step_s,
)
from ftm_engine.trackers.broadcast.noise import effective_m2, learn_noise, noise_of
from ftm_engine.trackers.broadcast.ranges import observe_range
from ftm_engine.trackers.broadcast.review import COASTING, SEARCHING, review
from ftm_engine.trackers.broadcast.roster import admit, deserves_slot, most_remote
from ftm_engine.trackers.broadcast.search import OUTLINE_M
from ftm_engine.trackers.broadcast.stamps import advance_timeline, unwrap
from ftm_engine.trackers.broadcast.state import DRIFT, NONE, OFFSET, STATES, Record, X, Y, Z
from ftm_engine.units import CLIENT, M_PER_PS, PS_PER_S

_SILENCE_S = 5.0
_USABLE_M2 = 10.0**2
"""A beacon is used if its sender's clock is known this well."""
_MISFIT_SIGMAS = 10.0


@kernel
def _unlock(tracker: Record) -> None:
    tracker.client.locked = tracker.ranges.started = False
    tracker.client.state = COASTING if tracker.client.locks > 0 else SEARCHING


@kernel
def _measure(
    tracker: Record, members: Record, slot: int, tod_ps: int, toa_ps: int, step: Record
) -> None:
    """The pseudorange: the distance plus the client's offset against the network's time."""
    net, member = tracker.network, members[slot]
    if member.synced and member.strikes < 2:
        sent_ps, received_ps = tod_ps - member.epoch_ps, toa_ps - tracker.timeline.epoch_ps
        dt = since_step_s(net, slot, sent_ps)
        step.time_s = received_ps / PS_PER_S
        step.pseudorange_m = (received_ps - sent_ps) * M_PER_PS + offset_m(net, slot, dt)
        step.clock_m2 = offset_m2(net, slot, dt)
        if 0.0 <= step.clock_m2 < _USABLE_M2:
            step.noise_m2 = noise_of(tracker.client, member)
            step.bias_m2 = max(tracker.client.bias_m2, 0.0)
            for axis in range(3):
                step.place_m[axis] = member.place_m[axis]


@kernel
def _follow(client: Record, modes: Record, member: Record, step: Record, maps: ErrorMaps) -> None:
    """Update the position with a usable beacon."""
    surveyed = place_error(maps, member.station, client.x[X], client.x[Y])
    step.pseudorange_m -= surveyed.weight * surveyed.bias_m
    step.pseudorange_m -= min(step.time_s - client.time_s, 0.0) * client.x[DRIFT]
    constant_m = linearise(client.x, step.place_m, client.h)
    innovation_m, state_m2 = innovate(client, modes, step.pseudorange_m - constant_m)
    state_m2 += step.clock_m2
    if innovation_m**2 < _MISFIT_SIGMAS**2 * (state_m2 + step.noise_m2):
        noise_m2 = effective_m2(step.noise_m2, step.bias_m2)
        noise_m2 *= distrust(innovation_m, state_m2 + step.noise_m2)
        update(modes, noise_m2 + step.clock_m2)
    learn_noise(client, member, innovation_m, state_m2)


@kernel
def _stay_inside(client: Record, modes: Record, plan: FloorPlan) -> None:
    """Outside the building, measure that the client is on its outline."""
    x_m, y_m = client.x[X], client.x[Y]
    outside_m = distance_outside(plan, x_m, y_m)
    if outside_m > 0.0:
        h = client.h
        h[OFFSET] = h[Z] = 0.0
        h[X] = (distance_outside(plan, x_m + plan.cell_m, y_m) - outside_m) / plan.cell_m
        h[Y] = (distance_outside(plan, x_m, y_m + plan.cell_m) - outside_m) / plan.cell_m
        innovation_m, state_m2 = innovate(client, modes, h[X] * x_m + h[Y] * y_m - outside_m)
        update(modes, 4 * OUTLINE_M**2 * distrust(innovation_m, state_m2 + OUTLINE_M**2))


@kernel
def _check_continuity(tracker: Record, usable: bool, log: Record) -> None:
    """Give up the lock when the pseudoranges cannot continue the earlier ones."""
    client, ranges, now_s = tracker.client, tracker.ranges, tracker.timeline.now_s
    silent_s = now_s - client.used_s
    if silent_s > _SILENCE_S or ranges.generation != tracker.network.generation:
        _unlock(tracker)
        ranges.generation = tracker.network.generation
    if usable:
        if silent_s > _SILENCE_S and client.locks > 0:
            report(log, SILENCE, CLIENT, silent_s, 0.0)
        client.used_s = now_s


@kernel
def _write_fix(client: Record, modes: Record, step: Record, estimate: Floats) -> None:
    for axis in range(3):
        estimate[axis], estimate[3 + axis] = client.x[X + axis], client.p[X + axis, X + axis]
        step.extra_m2[axis] = client.extra_m2[axis]
    estimate[3] += client.extra_m2[0]
    estimate[4] += client.extra_m2[1]
    estimate[6], estimate[7] = client.p[X, Y] + client.extra_m2[2], client.state
    step.lock = client.locks if client.locked else NONE
    step.speed_m2 = blended_speed_m2(modes)
    for i in range(STATES):
        step.x[i] = client.x[i]
        for j in range(STATES):
            step.p[i, j] = client.p[i, j]


@kernel
def track_rows(
    trackers: Record,
    stations: Record,
    members: Record,
    links: Record,
    modes: Record,
    logs: Record,
    maps: ErrorMaps,
    plan: FloorPlan,
    tx: Ints,
    rx: Ints,
    tod: Ints,
    toa: Ints,
    first: int,
    fixed: Ints,
    fixes: int,
    estimates: Floats,
    steps: Record,
    residual_m: Floats,
) -> tuple[int, int]:
    """Track from row `first` until the batch ends or the log is full. Returns the next row and the
    count of fixes. A fix's row and time go into `fixed`. `steps` is a ring, of any length."""
    tracker, log = trackers[0], logs[0]
    net, line, client = tracker.network, tracker.timeline, tracker.client
    for row in range(first, len(tx)):
        if log.count > ROOM:
            return row, fixes
        log.row, residual_m[row] = row, math.nan
        if tx[row] == CLIENT or tx[row] == rx[row]:
            continue
        sender = stations[tx[row]]
        if rx[row] != CLIENT:
            receiver = stations[rx[row]]
            if (sender.slot == NONE) != (receiver.slot == NONE):
                outsider = tx[row] if sender.slot == NONE else rx[row]
                if deserves_slot(tracker, stations[outsider]):
                    admit(tracker, stations, members, links, outsider)
            a, b = sender.slot, receiver.slot
            if a != NONE and b != NONE:
                tod_ps = unwrap(sender.counter, tod[row], tx[row], log)
                toa_ps = unwrap(receiver.counter, toa[row], rx[row], log)
                if not (members[a].synced and members[b].synced):
                    connect(net, members, a, b, tod_ps, toa_ps, line.now_s)
                if members[a].synced and members[b].synced:
                    residual_m[row] = observe_link(net, members, links, a, b, tod_ps, toa_ps, log)
            continue

        tod_ps = unwrap(sender.counter, tod[row], tx[row], log)
        toa_ps = unwrap(line.counter, toa[row], rx[row], log)
        epoch_ps = line.epoch_ps
        steady = advance_timeline(line, sender, tod_ps, toa_ps, log)
        if line.epoch_ps != epoch_ps:
            _unlock(tracker)
        if not client.placed:
            client.x[X], client.x[Y] = sender.place_m[0], sender.place_m[1]
        if sender.slot == NONE and deserves_slot(tracker, sender):
            admit(tracker, stations, members, links, tx[row])
        step = steps[fixes % len(steps)]
        step.time_s, step.noise_m2 = line.now_s, math.inf
        if sender.slot != NONE:
            members[sender.slot].heard_s = line.now_s
            if steady:
                _measure(tracker, members, sender.slot, tod_ps, toa_ps, step)
        usable = step.noise_m2 < math.inf
        _check_continuity(tracker, usable, log)
        if usable:
            noise_m2 = step.noise_m2 + step.clock_m2
            observe_range(
                tracker.ranges,
                members,
                net.slots,
                sender.slot,
                step.time_s,
                step.pseudorange_m,
                noise_m2,
            )
            if not tracker.ranges.started:
                client.upset |= client.locked
                _unlock(tracker)
        if line.now_s >= tracker.search.due_s:
            review(tracker, members, modes, plan, log)
            most_remote(tracker, members)
        if client.placed:
            predict(client, modes, line.now_s)
            if usable and client.locked:
                _follow(client, modes, members[sender.slot], step, maps)
            _stay_inside(client, modes, plan)
            blend(client, modes)
            step.time_s = client.time_s
            _write_fix(client, modes, step, estimates[fixes])
            fixed[0, fixes], fixed[1, fixes] = row, toa_ps
            fixes += 1
    return len(tx), fixes
