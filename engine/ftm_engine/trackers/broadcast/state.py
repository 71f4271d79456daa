"""All that the tracker remembers, as numpy records, which kernels take by reference.

Clock offsets are in metres (times c), drifts in m/s and drift rates in m/s².
"""

from typing import Any, TypeAlias

import numpy as np

Record: TypeAlias = Any
"""One item of a structured array, or such an array. Only numba checks the fields."""

SLOTS = 12
"""How many stations the filters hold at once. The cost of a row grows with its square."""
MODES = 3
"""Standing, strolling and walking briskly."""
GRID = 32
"""The search tries this many places along each axis."""
TRAIL = 4
"""How many reviews the track is remembered for."""
NONE = -1
LONG_AGO_S = -1e9

# The client's state. A station's clock is the first three.
OFFSET, DRIFT, RATE, X, Y, Z, VX, VY, DELAY = range(9)
STATES = 9


def _record(**fields: Any) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


COUNTER = _record(
    seen=bool,
    last_ps=int,  # the newest stamp, unwrapped
    last_s=float,  # the network's time, then
    added_ps=int,  # what unwrapping adds
    reported_ps=int,  # the most that it has added
)

STATION = _record(
    slot=int,
    counter=COUNTER,
    stated_m=(float, 3),
    moved=bool,
    place_m=(float, 3),  # the stated position, unless that proved wrong
    heard_s=float,  # when the client last heard it, in the client's time
    lead_ps=int,  # the client's clock minus its own, then
    steps=int,  # how often the client's clock had stepped, then
)

MEMBER = _record(
    station=int,  # who holds this slot, or NONE
    place_m=(float, 3),
    heard_s=float,
    used_s=float,  # when the client last used one of its beacons
    # Its clock:
    synced=bool,
    epoch_ps=int,  # its reading when the network's time was about 0
    linked_s=float,
    agreed=int,  # links that fitted since it was synchronised
    measured=float,  # how many of its links have a length
    strikes=int,  # beacons in a row whose links did not fit
    struck_ps=int,  # the ToD of the last of them
    delay_m=float,  # how much longer than the others' all its links seem
    detours_m2=float,  # the sum of its links' squared excesses
    share=float,  # its weight in the network's time
    # Its beacons, as the client hears them:
    ranged=bool,
    misses=int,
    samples=float,
    noise_m2=float,
    trend_m=float,  # the mean of recent innovations
    # The search:
    fresh=bool,
    range_m=float,
    weight=float,
    # A place that its links suggest, and what the client's measurements say of that:
    suspicions=int,
    rival_m=(float, 3),
    evidence=float,
)

LINK = _record(
    # Of one direction:
    waiting=bool,  # whether its last reception still lacks one in the other direction
    time_s=float,
    flight_m=float,
    # The same in both directions:
    trips=float,
    length_m=float,
    noise_m2=float,
)

NETWORK = _record(
    time_s=float,
    slots=int,  # how many have ever been used
    generation=int,  # counts the starts of a new time scale
    excess_m=float,  # what all links have in common
    detours_m2=float,  # the sum of the squares of the rest of their excesses
    measured=float,  # how many links that sum is over
    orphans=int,  # links in a row that joined no station to the network
    x=(float, 3 * SLOTS),
    p=(float, (3 * SLOTS, 3 * SLOTS)),
    ph=(float, 3 * SLOTS),
    common=(float, (3, 3 * SLOTS)),
)

RANGES = _record(
    started=bool,
    started_s=float,
    time_s=float,
    generation=int,
    misses=int,
    x=(float, 3 + SLOTS),
    p=(float, (3 + SLOTS, 3 + SLOTS)),
    ph=(float, 3 + SLOTS),
)

MODE = _record(
    x=(float, STATES),
    p=(float, (STATES, STATES)),
    ph=(float, STATES),
    chance=float,
    innovation_m=float,
    variance_m2=float,
)

TIMELINE = _record(
    counter=COUNTER,
    started=bool,
    epoch_ps=int,
    now_s=float,
    jump_ps=int,  # how far the last row's two clocks had moved apart, if they had
    stale=int,
    steps=int,
)

CLIENT_STATE = _record(
    x=(float, STATES),  # the modes, blended
    p=(float, (STATES, STATES)),
    h=(float, STATES),
    time_s=float,
    mixed_s=float,
    used_s=float,
    height_m=float,
    height_m2=float,
    placed=bool,  # whether x holds a position at all
    locked=bool,  # whether measurements update it
    locks=int,
    locked_s=float,
    surprise=float,  # the mean square of the last few innovations, in standard deviations
    jolted_s=float,  # when that was last far too large
    upset=bool,  # whether the lock was lost for a reason yet to be found
    state=int,
    noise_m2=float,  # of all stations together
    samples=float,
    outliers=(float, 2),  # the shares of beacons that come much too early and much too late
    bias_m2=float,  # the variance of errors that last for seconds
    extra_m2=(float, 3),  # xx, yy and xy of the errors that the filter does not model
)

SEARCH = _record(
    due_s=float,
    doubts=int,
    trail=(float, (TRAIL, 4)),  # time, x, y and speed at the latest reviews of this lock
    reviews=int,
    nearness_m=float,  # a station must be nearer than this to get a slot
    x_m=(float, GRID),
    y_m=(float, GRID),
    cell_m=float,
    cost=(float, (GRID, GRID)),
    sums=(float, (2, GRID)),
)

TRACKER = _record(
    network=NETWORK, ranges=RANGES, timeline=TIMELINE, client=CLIENT_STATE, search=SEARCH
)

STEP = _record(
    time_s=float,
    lock=int,  # which unbroken stretch of tracking it belongs to, or NONE
    place_m=(float, 3),
    pseudorange_m=float,
    removed_m=float,  # the bias that has been taken off it
    noise_m2=float,  # infinite if the row is unusable
    bias_m2=float,
    clock_m2=float,
    tails=(float, 2),  # 1 / degrees of freedom, of early and of late errors
    detours=float,  # from 0 to 1: how much the venue is one of indirect paths
    delay_m=float,
    slot=int,
    speed_m2=float,
    extra_m2=(float, 3),
    x=(float, STATES),
    p=(float, (STATES, STATES)),
)
"""One client row and the filter's belief after it: what the smoother works from."""
