"""A few times a second, hold the track against a search of the whole area: to find the client,
to find it again, and to say how far the fix can be trusted."""

import math

from ftm_engine._jit import inner_kernel
from ftm_engine.fixes import State
from ftm_engine.floorplan.plan import FloorPlan, outside_by
from ftm_engine.trackers.broadcast.client import adopt_clock, blend, place
from ftm_engine.trackers.broadcast.events import RELOCATED, STEP, report
from ftm_engine.trackers.broadcast.links import detour_m2
from ftm_engine.trackers.broadcast.ranges import publish_ranges
from ftm_engine.trackers.broadcast.roster import HEARD_S
from ftm_engine.trackers.broadcast.search import (
    OUTLINE_M,
    best_place,
    best_rival,
    dilution,
    mirror_image,
    scan,
)
from ftm_engine.trackers.broadcast.state import SLOTS, TRAIL, VX, VY, Record, X, Y, Z
from ftm_engine.units import CLIENT

SEARCHING, TRACKING, COASTING = (int(state) for state in State)

_TRACKING_EVERY_S = 0.5
_SEARCHING_EVERY_S = 0.1
_PATIENCE_S = 1.5
"""How long a first fix waits for the last of the stations that are heard."""
_MOVED_M = 4.0
_LEAP_M = 5.0
"""How much further than its speed explains a track may go in the time of a trail."""
_JOLT_S = 1.0
"""A leap counts if the beacons stopped fitting at most this long before it."""
_DOUBTS = 2
"""How many searches in a row must find the client elsewhere."""
_YOUNG_S = 2.0
"""Moving a track this young is part of the search, and no news."""
_FOUND_M2 = 2.0**2
_CLEARLY_WORSE = 1.0
_RIVAL_CHANCE = 0.2
_LIKE_LINKS = 0.1
"""The innovations show only part of the bias, and the rest has moved the track. The links, whose
lengths are known, show how much the venue has: this share of their variance is added."""


@inner_kernel
def unlock(tracker: Record) -> None:
    """Stop updating the position until a search has found the client again."""
    tracker.client.locked = tracker.ranges.started = False
    tracker.client.state = COASTING if tracker.client.locks > 0 else SEARCHING
    tracker.search.due_s = tracker.timeline.now_s


@inner_kernel
def _lock(tracker: Record, modes: Record, x_m: float, y_m: float, log: Record) -> None:
    """Start a new stretch of tracking at or near this place."""
    client, now_s = tracker.client, tracker.timeline.now_s
    moved_m = math.sqrt((x_m - client.x[X]) ** 2 + (y_m - client.x[Y]) ** 2)
    belief_m2 = client.p[X, X] + client.p[Y, Y]
    moved = client.locked or moved_m**2 > _MOVED_M**2 + 4 * belief_m2
    if client.locks > 0 and now_s - client.locked_s > _YOUNG_S:
        if moved:
            report(log, RELOCATED, CLIENT, moved_m, 0.0)
        elif client.upset:
            report(log, STEP, CLIENT, 0.0, 0.0)
    if moved or not client.placed or belief_m2 > 2 * _FOUND_M2:
        place(client, modes, x_m, y_m, _FOUND_M2 + tracker.search.cell_m**2)
    adopt_clock(modes, tracker.ranges)
    blend(client, modes)
    client.time_s = client.mixed_s = tracker.ranges.time_s
    client.locked, client.upset, client.locked_s = True, False, now_s
    client.locks += 1
    tracker.search.doubts = tracker.search.reviews = 0


@inner_kernel
def _has_leapt(search: Record, client: Record, now_s: float) -> bool:
    """Whether the track has just gone further than anybody walks. If so, take that back.

    The brisk mode follows a client that was carried off before the searches can disagree with it.
    """
    then = search.trail[search.reviews % TRAIL]
    then_s, x_m, y_m, speed_m_s = then[0], then[1], then[2], then[3]
    moved_m = math.sqrt((client.x[X] - x_m) ** 2 + (client.x[Y] - y_m) ** 2)
    jolted = search.reviews >= 2 * TRAIL and client.jolted_s > then_s - _JOLT_S
    if jolted and moved_m > _LEAP_M + speed_m_s * (now_s - then_s):
        client.x[X], client.x[Y] = x_m, y_m
        return True
    then[0], then[1], then[2] = now_s, client.x[X], client.x[Y]
    then[3] = math.sqrt(client.x[VX] ** 2 + client.x[VY] ** 2)
    search.reviews += 1
    return False


@inner_kernel
def _judge(tracker: Record, members: Record, plan: FloorPlan) -> None:
    """Set the fix's state, and the part of its covariance that the filter cannot know."""
    client = tracker.client
    way_x, way_y, worse = best_rival(tracker.search, client)
    ambiguous = worse < _CLEARLY_WORSE or tracker.search.doubts > 0
    collinear, mirror_x, mirror_y = mirror_image(members, client)
    outside_m = outside_by(plan, client.x[X] + mirror_x, client.x[Y] + mirror_y)
    if collinear and outside_m < 2 * OUTLINE_M:
        ambiguous, way_x, way_y = True, mirror_x, mirror_y
    client.state = SEARCHING if ambiguous else TRACKING
    bias_m2, rival = max(client.bias_m2, 0.0), _RIVAL_CHANCE if ambiguous else 0.0
    xx, yy, xy = dilution(members, client)
    own_m2 = bias_m2 + _LIKE_LINKS * detour_m2(tracker.network.detours_m2, tracker.network.measured)
    # Neighbouring paths pass the same obstacles, so more stations do not average all bias out.
    client.extra_m2[0] = own_m2 * xx + bias_m2 + rival * way_x * way_x
    client.extra_m2[1] = own_m2 * yy + bias_m2 + rival * way_y * way_y
    client.extra_m2[2] = own_m2 * xy + rival * way_x * way_y


@inner_kernel
def review(tracker: Record, members: Record, modes: Record, plan: FloorPlan, log: Record) -> None:
    client, search, now_s = tracker.client, tracker.search, tracker.timeline.now_s
    ranged = publish_ranges(tracker.ranges, members, now_s)
    search.due_s = now_s + (_TRACKING_EVERY_S if client.state == TRACKING else _SEARCHING_EVERY_S)
    heard = 0
    for slot in range(SLOTS):
        heard += now_s - members[slot].heard_s < HEARD_S
    early = not client.locked and now_s - tracker.ranges.started_s < _PATIENCE_S
    if ranged < (max(3, 0.8 * heard) if early else 3):
        client.state = COASTING if client.locks > 0 else SEARCHING
        search.reviews = 0
        return

    scan(search, members, client.x[Z] if client.placed else client.height_m, plan)
    x_m, y_m = best_place(search, client)
    away_m2 = (x_m - client.x[X]) ** 2 + (y_m - client.x[Y]) ** 2
    search.doubts = search.doubts + 1 if away_m2 > (_MOVED_M + search.cell_m / 2) ** 2 else 0
    if not client.locked or search.doubts > _DOUBTS or _has_leapt(search, client, now_s):
        _lock(tracker, modes, x_m, y_m, log)
    _judge(tracker, members, plan)
    if client.locked_s < now_s:
        search.due_s = now_s + _TRACKING_EVERY_S
