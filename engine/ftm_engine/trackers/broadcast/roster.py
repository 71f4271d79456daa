"""Which stations the filters hold: those nearest to the client, and above all those it hears.

Spare slots go to stations that it does not hear, since they can link others that it does.
"""

import math

from ftm_engine._jit import inner_kernel
from ftm_engine.arrays import Floats
from ftm_engine.trackers.broadcast.network import forget_clock
from ftm_engine.trackers.broadcast.state import LONG_AGO_S, NONE, SLOTS, Record, X, Y

HEARD_S = 3.0
"""A station counts as heard for this long."""
_UNHEARD_M = 1000.0
_NEARER = 0.8
"""A station takes another's slot only if it is clearly nearer, so that two do not take turns."""


@inner_kernel
def _remoteness_m(tracker: Record, place_m: Floats, heard_s: float) -> float:
    client = tracker.client
    away_m = math.sqrt((place_m[0] - client.x[X]) ** 2 + (place_m[1] - client.x[Y]) ** 2)
    return away_m + (_UNHEARD_M if tracker.timeline.now_s - heard_s > HEARD_S else 0.0)


@inner_kernel
def most_remote(tracker: Record, members: Record) -> int:
    """The slot to give away next. Notes how near a station must be to get it."""
    worst, worst_m = 0, -1.0
    for slot in range(SLOTS):
        member = members[slot]
        remote_m = _remoteness_m(tracker, member.place_m, member.heard_s)
        if member.station == NONE:
            remote_m = math.inf
        if remote_m > worst_m:
            worst, worst_m = slot, remote_m
    penalty_m = _UNHEARD_M if worst_m >= _UNHEARD_M else 0.0
    tracker.search.nearness_m = penalty_m + _NEARER * (worst_m - penalty_m)
    return worst


@inner_kernel
def deserves_slot(tracker: Record, station: Record) -> bool:
    return bool(
        _remoteness_m(tracker, station.place_m, station.heard_s) < tracker.search.nearness_m
    )


@inner_kernel
def admit(tracker: Record, stations: Record, members: Record, links: Record, index: int) -> None:
    """Give a station the slot of the most remote member."""
    station, slot = stations[index], most_remote(tracker, members)
    member = members[slot]
    if member.station != NONE:
        stations[member.station].slot = NONE
    forget_clock(tracker.network, members, slot)
    tracker.network.slots = max(tracker.network.slots, slot + 1)
    station.slot, member.station = slot, index
    member.heard_s, member.used_s = station.heard_s, LONG_AGO_S
    member.ranged, member.fresh, member.suspicions = False, False, 0
    member.samples = member.trend_m = member.delay_m = 0.0
    for axis in range(3):
        member.place_m[axis] = station.place_m[axis]
    for other in range(SLOTS):
        links[slot, other].trips = links[other, slot].trips = 0.0
        links[slot, other].waiting = links[other, slot].waiting = False
    most_remote(tracker, members)
