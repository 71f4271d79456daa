"""Find a station whose stated position is wrong, and a better one.

The lengths of its links to the others say where it stands. Multipath can imitate that, so the
client's ranges get a say as well. Costs are −2·log(likelihood).
"""

import math

from ftm_engine._jit import inner_kernel
from ftm_engine.arrays import Floats
from ftm_engine.trackers.broadcast.events import MISPLACED, report
from ftm_engine.trackers.broadcast.links import detour_m2
from ftm_engine.trackers.broadcast.models import distance_m
from ftm_engine.trackers.broadcast.state import NONE, SLOTS, Record, X, Y, Z

_LEAST_TRIPS = 3
_DETOUR_M2 = 0.2
_LIKE_OTHERS = 0.5
"""A station's links may stray by this share of the variance of the other links' detours."""
_PER_NOISE = 0.2
_DEGREES = 3.0
_SUSPECT_GAIN = 6.0
_PROVEN_GAIN = 18.0
_LEAST_EVIDENCE = 1.0
_CERTAIN_GAIN = 20.0
"""Links that fit this much better elsewhere need no support from the client's ranges."""
_SUSPICIONS = 3
"""How many reviews in a row must suspect a station."""
_FIRST_SAY = 2.0
_MOST_SAY = 4.0
_REVIEWS_A_SAY = 10.0
"""The client's ranges count for more as it moves on, since their biases change with the place."""
_LEAST_SHIFT_M = 2.0
_FITS = 5
_TRACK_M2 = 6.0**2
"""How far a misplaced station may have drawn the track away."""


@inner_kernel
def _link_cost(
    net: Record, members: Record, links: Record, a: int, x_m: float, y_m: float, step_m: float
) -> float:
    """How badly a place for slot `a` fits its links, if it is known to within `step_m`."""
    own = members[a]
    others_m2 = detour_m2(net.detours_m2 - own.detours_m2, net.measured - own.measured)
    product, count = 1.0, 0
    for b in range(SLOTS):
        link, other_m = links[a, b], members[b].place_m
        if link.trips >= _LEAST_TRIPS:
            height_m = own.place_m[2] - other_m[2]
            length_m = math.sqrt((x_m - other_m[0]) ** 2 + (y_m - other_m[1]) ** 2 + height_m**2)
            scale_m2 = _DETOUR_M2 + _LIKE_OTHERS * others_m2 + step_m**2 / 4
            scale_m2 += link.noise_m2 * (_PER_NOISE + 1 / link.trips)
            product *= 1 + (link.length_m - net.excess_m - length_m) ** 2 / (_DEGREES * scale_m2)
            count += 1
    return (_DEGREES + 1) * math.log(product) if count >= 3 else 0.0


@inner_kernel
def _find_rival(net: Record, members: Record, links: Record, a: int, stated_m: Floats) -> float:
    """Close in on the place that fits the links best. Returns how much better than stated."""
    stated = _link_cost(net, members, links, a, stated_m[0], stated_m[1], 0.0)
    if stated < _SUSPECT_GAIN:
        return 0.0
    rival_m, x_m, y_m, step_m = members[a].rival_m, stated_m[0], stated_m[1], 8.0
    while step_m > 0.2:
        least = math.inf
        for i in range(25):
            trial_x, trial_y = x_m + (i % 5 - 2) * step_m, y_m + (i // 5 - 2) * step_m
            cost = _link_cost(net, members, links, a, trial_x, trial_y, step_m)
            if cost < least:
                least, rival_m[0], rival_m[1] = cost, trial_x, trial_y
        x_m, y_m, step_m = rival_m[0], rival_m[1], step_m / 3
    rival_m[2] = stated_m[2]
    if distance_m(rival_m, stated_m) < _LEAST_SHIFT_M:
        return 0.0
    return stated - _link_cost(net, members, links, a, x_m, y_m, 0.0)


@inner_kernel
def _range_cost(client: Record, members: Record, a: int, place_m: Floats) -> float:
    """What is left of the client's range errors when its offset and position are fitted to them
    by Gauss-Newton steps, with slot `a` at this place."""
    shift_x = shift_y = 0.0
    least = math.inf
    for _ in range(_FITS):
        w = e = u = v = ee = uu = vv = uv = ue = ve = 0.0
        for slot in range(SLOTS):
            member = members[slot]
            if member.fresh:
                at_m = place_m if slot == a else member.place_m
                dx, dy = client.x[X] + shift_x - at_m[0], client.x[Y] + shift_y - at_m[1]
                length_m = math.sqrt(dx * dx + dy * dy + (client.x[Z] - at_m[2]) ** 2 + 1e-6)
                dx, dy = dx / length_m, dy / length_m
                error_m, k = member.range_m - length_m, member.weight
                w, e, u, v = w + k, e + k * error_m, u + k * dx, v + k * dy
                uu, vv, uv = uu + k * dx * dx, vv + k * dy * dy, uv + k * dx * dy
                ee, ue, ve = ee + k * error_m**2, ue + k * dx * error_m, ve + k * dy * error_m
        least = min(least, ee - e * e / w + (shift_x**2 + shift_y**2) / _TRACK_M2)
        uu, vv, uv = uu - u * u / w + 1 / _TRACK_M2, vv - v * v / w + 1 / _TRACK_M2, uv - u * v / w
        ue, ve = ue - u * e / w - shift_x / _TRACK_M2, ve - v * e / w - shift_y / _TRACK_M2
        shift_x += (vv * ue - uv * ve) / (uu * vv - uv * uv)
        shift_y += (uu * ve - uv * ue) / (uu * vv - uv * uv)
    return least


@inner_kernel
def check_places(
    tracker: Record, stations: Record, members: Record, links: Record, log: Record
) -> None:
    """Move the one station that is most surely misplaced, and keep earlier moves up to date."""
    client, worst, worst_gain, proven = tracker.client, NONE, _PROVEN_GAIN, False
    for slot in range(SLOTS):
        member = members[slot]
        if not (client.locked and member.fresh):
            continue
        station = stations[member.station]
        gain = _find_rival(tracker.network, members, links, slot, station.stated_m)
        if gain < _SUSPECT_GAIN:
            member.suspicions = 0
        elif station.moved:
            for axis in range(2):
                station.place_m[axis] = member.place_m[axis] = member.rival_m[axis]
        else:
            better = _range_cost(client, members, slot, station.stated_m)
            better -= _range_cost(client, members, slot, member.rival_m)
            member.suspicions += 1
            member.evidence += (better - member.evidence) / min(member.suspicions, 20)
            supported = member.evidence > _LEAST_EVIDENCE or gain > _CERTAIN_GAIN
            say = min(_FIRST_SAY + member.suspicions / _REVIEWS_A_SAY, _MOST_SAY)
            gain += say * member.evidence
            if gain > worst_gain:
                worst, worst_gain = slot, gain
                proven = supported and member.suspicions >= _SUSPICIONS
    if proven:
        member = members[worst]
        station = stations[member.station]
        station.moved = True
        for axis in range(2):
            station.place_m[axis] = member.place_m[axis] = member.rival_m[axis]
        report(log, MISPLACED, member.station, member.rival_m[0], member.rival_m[1])
