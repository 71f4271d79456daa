"""The bias and the noise of each link between two stations, learned from round trips.

A reception and one in the other direction add up to twice the path's length, whatever the clocks'
offsets are. So what is learned here does not lean on the filter that uses it.
"""

import math

from ftm_engine._jit import inner_kernel
from ftm_engine.trackers.broadcast.models import distance_m, distrust
from ftm_engine.trackers.broadcast.state import Record

_FIRST_NOISE_M2 = 1.0
_LEAST_NOISE_M2 = 0.02
_UNKNOWN_BIAS_M2 = 3.0**2
_LARGEST_BIAS_M = 200.0
_MEMORY_TRIPS = 100.0
_DELAY_M2 = 1.0**2
_DETOUR_M2 = 0.1
_DETOUR_PER_NOISE = 0.3
_FIRST_LINKS = 1.0
_FIRST_DETOUR_M2 = 1.0
_LARGEST_DETOUR_M = 3.0
_UNEVEN_SHARE = 1.0
"""A path that seems too long or short is not direct, so it differs between the directions."""


@inner_kernel
def learn_round_trip(link: Record, back: Record, length_m: float, straight_m: float) -> None:
    """Take in the length of a path, as measured there and back."""
    if abs(length_m - straight_m) > _LARGEST_BIAS_M:
        return
    if link.trips == 0:
        link.length_m, link.noise_m2 = length_m, _FIRST_NOISE_M2
    link.trips = min(link.trips + 1, _MEMORY_TRIPS)
    # The mean of two receptions has half the variance of one.
    limit_m = 2.0 * math.sqrt(link.noise_m2 / 2) * (1 + 8 / link.trips**2)
    error_m = min(max(length_m - link.length_m, -limit_m), limit_m)
    link.length_m += error_m / link.trips
    link.noise_m2 += (2.4 * error_m**2 + _LEAST_NOISE_M2 / 4 - link.noise_m2) / (link.trips + 4)
    back.trips, back.length_m, back.noise_m2 = link.trips, link.length_m, link.noise_m2


@inner_kernel
def expected_flight(link: Record, straight_m: float) -> tuple[float, float]:
    """How long the path should seem, and the variance of that."""
    if link.trips == 0:
        return straight_m, _UNKNOWN_BIAS_M2
    uneven_m = _UNEVEN_SHARE * (link.length_m - straight_m)
    noise_m2 = _LEAST_NOISE_M2 + link.noise_m2 + _UNKNOWN_BIAS_M2 / link.trips**2
    return link.length_m, noise_m2 + uneven_m**2


@inner_kernel
def fit_delays(net: Record, members: Record, links: Record) -> None:
    """One robust Gauss-Seidel sweep of: a link's excess = common + one delay for each end.

    Cables and radios delay a station's beacons on their way to the client, too.
    """
    all_weight, all_m = 1.0, -net.excess_m
    net.detours_m2 = net.measured = 0.0
    for a in range(net.slots):
        member, weight, sum_m = members[a], 1 / _DELAY_M2, 0.0
        member.detours_m2 = member.measured = 0.0
        for b in range(net.slots):
            link = links[a, b]
            if link.trips > 0:
                own_m = link.length_m - distance_m(member.place_m, members[b].place_m)
                own_m -= net.excess_m + members[b].delay_m
                spread_m2 = _DETOUR_M2 + link.noise_m2 * (_DETOUR_PER_NOISE + 4 / link.trips)
                error_m = own_m - member.delay_m
                trust = 1 / (spread_m2 * distrust(error_m, spread_m2, 0.5))
                weight, sum_m = weight + trust, sum_m + trust * own_m
                all_weight, all_m = all_weight + trust, all_m + trust * error_m
                excess_m = min(abs(own_m + members[b].delay_m), _LARGEST_DETOUR_M)
                member.detours_m2 += excess_m**2 - link.noise_m2 / link.trips / 2
                member.measured += 1
        member.delay_m = sum_m / weight
        net.detours_m2 += member.detours_m2 / 2
        net.measured += member.measured / 2
    net.excess_m += all_m / all_weight / 2


@inner_kernel
def detour_m2(squares_m2: float, links: float) -> float:
    """The variance of a link's excess in this venue, from a sum of squares over some links."""
    return (_FIRST_LINKS * _FIRST_DETOUR_M2 + max(squares_m2, 0.0)) / (_FIRST_LINKS + links)
