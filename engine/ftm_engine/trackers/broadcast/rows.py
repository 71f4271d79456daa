"""The way of one row through the tracker, and the loop over a batch."""

import math

from ftm_engine._jit import inner_kernel, lean_kernel
from ftm_engine.arrays import Floats, Ints
from ftm_engine.floorplan.plan import FloorPlan
from ftm_engine.survey.model import ErrorMaps
from ftm_engine.trackers.broadcast.beacons import follow, measure
from ftm_engine.trackers.broadcast.bounds import stay_inside, stay_near
from ftm_engine.trackers.broadcast.client import blend, blended_speed_m2, predict
from ftm_engine.trackers.broadcast.events import ROOM, SILENCE, report
from ftm_engine.trackers.broadcast.links import fit_delays
from ftm_engine.trackers.broadcast.misplaced import check_places
from ftm_engine.trackers.broadcast.network import connect, observe_link
from ftm_engine.trackers.broadcast.ranges import observe_range
from ftm_engine.trackers.broadcast.review import review, unlock
from ftm_engine.trackers.broadcast.roster import admit, deserves_slot, most_remote
from ftm_engine.trackers.broadcast.stamps import advance_timeline, unwrap
from ftm_engine.trackers.broadcast.state import NONE, STATES, Record, X, Y
from ftm_engine.units import CLIENT

_SILENCE_S = 5.0


@inner_kernel
def _newcomer(tracker: Record, stations: Record, tx: int, rx: int) -> int:
    """The station in this row that should get a slot, or NONE."""
    outsider = tx
    if rx != CLIENT and stations[tx].slot != NONE:
        outsider = rx
    elif rx != CLIENT and stations[rx].slot == NONE:
        return NONE
    wanted = stations[outsider].slot == NONE and deserves_slot(tracker, stations[outsider])
    return outsider if wanted else NONE


@inner_kernel
def _hear(tracker: Record, sender: Record, tod_ps: int, toa_ps: int, log: Record) -> bool:
    """Take note of a reception by the client; False if its stamps cannot be trusted."""
    client, epoch_ps = tracker.client, tracker.timeline.epoch_ps
    steady = advance_timeline(tracker.timeline, sender, tod_ps, toa_ps, log)
    if tracker.timeline.epoch_ps != epoch_ps:
        unlock(tracker)
    if not client.placed and tracker.network.slots == 0:  # The roster needs a place to start.
        client.x[X], client.x[Y] = sender.place_m[0], sender.place_m[1]
    return steady


@inner_kernel
def _check_continuity(tracker: Record, usable: bool, log: Record) -> None:
    """Give up the lock when the pseudoranges cannot continue the earlier ones."""
    client, ranges, now_s = tracker.client, tracker.ranges, tracker.timeline.now_s
    silent_s = now_s - client.used_s
    if silent_s > _SILENCE_S or ranges.generation != tracker.network.generation:
        unlock(tracker)
        ranges.generation = tracker.network.generation
    if usable:
        if silent_s > _SILENCE_S and client.locks > 0:
            report(log, SILENCE, CLIENT, silent_s, 0.0)
        client.used_s = now_s


@inner_kernel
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


@lean_kernel
def track_rows(
    trackers: Record,
    stations: Record,
    members: Record,
    links: Record,
    modes: Record,
    logs: Record,
    maps: ErrorMaps,
    plan: FloorPlan,
    txs: Ints,
    rxs: Ints,
    tods_ps: Ints,
    toas_ps: Ints,
    first: int,
    fixes: int,
    fixed: Ints,
    estimates: Floats,
    steps: Record,
) -> tuple[int, int]:
    """Track from row `first` until the batch ends or the log is full. Returns the next row and the
    count of fixes. Each fix's row and time go into `fixed`. `steps` is a ring of any length.
    """
    tracker, log = trackers[0], logs[0]
    net, line, client = tracker.network, tracker.timeline, tracker.client
    for row in range(first, len(txs)):
        if log.count > ROOM:
            return row, fixes
        tx, rx, log.row = txs[row], rxs[row], row
        if tx == rx:
            continue
        sender = stations[tx]
        tod_ps = unwrap(sender.counter, tods_ps[row], tx, net.time_s, log)
        counter = line.counter if rx == CLIENT else stations[rx].counter
        toa_ps = unwrap(counter, toas_ps[row], rx, net.time_s, log)
        steady = rx == CLIENT and _hear(tracker, sender, tod_ps, toa_ps, log)
        newcomer = _newcomer(tracker, stations, tx, rx)
        if newcomer != NONE:
            admit(tracker, stations, members, links, newcomer)
        a = sender.slot

        # A link updates the stations' clocks.
        if rx != CLIENT:
            b = stations[rx].slot
            if NONE not in (a, b) and connect(net, members, a, b, tod_ps, toa_ps, line.now_s):
                observe_link(net, members, links, a, b, tod_ps, toa_ps, log)
            continue

        # A reception by the client gives a pseudorange, which updates the ranges.
        step = steps[fixes % len(steps)]
        step.time_s, step.noise_m2, step.slot = line.now_s, math.inf, a
        if a != NONE:
            members[a].heard_s = line.now_s
            if steady:
                measure(tracker, members[a], tod_ps, toa_ps, step)
        usable = step.noise_m2 < math.inf
        _check_continuity(tracker, usable, log)
        if usable and not observe_range(tracker.ranges, members, net.slots, step):
            client.upset |= client.locked
            unlock(tracker)

        if line.now_s >= tracker.search.due_s:
            review(tracker, members, modes, plan, log)
            most_remote(tracker, members)
            fit_delays(net, members, links)
            if client.locked:
                stay_near(client, modes, members, tracker.search.due_s - line.now_s)
                blend(client, modes)
            check_places(tracker, stations, members, links, log)

        # And it gives a fix.
        if client.placed:
            predict(client, modes, line.now_s)
            if usable and client.locked:
                follow(client, modes, members[a], step, maps)
            stay_inside(client, modes, plan)
            blend(client, modes)
            _write_fix(client, modes, step, estimates[fixes])
            fixed[0, fixes], fixed[1, fixes] = row, toa_ps
            fixes += 1
    return len(txs), fixes
