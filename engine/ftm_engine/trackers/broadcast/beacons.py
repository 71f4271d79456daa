"""What one beacon that the client hears does to its position."""

import math

from ftm_engine._jit import inner_kernel
from ftm_engine.survey.model import ErrorMaps, place_error
from ftm_engine.trackers.broadcast.client import innovate, update
from ftm_engine.trackers.broadcast.models import distance_m, linearise
from ftm_engine.trackers.broadcast.network import offset_m, offset_m2, since_step_s
from ftm_engine.trackers.broadcast.noise import (
    effective_m2,
    expect_errors,
    learn_noise,
    remove_bias,
)
from ftm_engine.trackers.broadcast.state import DRIFT, RATE, Record, X, Y
from ftm_engine.units import M_PER_PS, PS_PER_S

_USABLE_M2 = 10.0**2
"""A beacon is used if the clocks are known this well at its time."""
_MISFIT_SIGMAS = 10.0
_CURVE_SHARE = 1.5
"""The track's error is somewhat larger than the filter's own covariance says."""
_SURPRISE_BEACONS = 5.0
_MOST_SURPRISE = 12.0
_JOLT = 6.0


@inner_kernel
def measure(tracker: Record, member: Record, tod_ps: int, toa_ps: int, step: Record) -> None:
    """Note in `step` the pseudorange: the distance, plus the client's clock against the network's
    time. Its noise stays infinite if it cannot be used."""
    net, line, ranges = tracker.network, tracker.timeline, tracker.ranges
    sent_ps, received_ps = tod_ps - member.epoch_ps, toa_ps - line.epoch_ps
    dt = since_step_s(net, step.slot, sent_ps)
    step.pseudorange_m = (received_ps - sent_ps) * M_PER_PS + offset_m(net, step.slot, dt)
    step.clock_m2 = offset_m2(net, step.slot, dt)
    late_s = line.now_s - received_ps / PS_PER_S
    if late_s > 0.0:
        step.pseudorange_m += late_s * (ranges.x[DRIFT] - late_s / 2 * ranges.x[RATE])
        step.clock_m2 += late_s**2 * ranges.p[DRIFT, DRIFT] if ranges.started else math.inf
    if member.synced and member.strikes < 2 and -1e-3 < step.clock_m2 < _USABLE_M2:
        expect_errors(tracker.client, member, step)
        for axis in range(3):
            step.place_m[axis] = member.place_m[axis]


@inner_kernel
def _curve_m(client: Record, length_m: float) -> float:
    """How much too long the track's distance to a station is on average, since an error across
    the line of sight `client.h` can only lengthen it."""
    h, p = client.h, client.p
    across_m2 = p[X, X] * (1 - h[X] ** 2) + p[Y, Y] * (1 - h[Y] ** 2) - 2 * p[X, Y] * h[X] * h[Y]
    return math.sqrt(length_m**2 + _CURVE_SHARE * max(across_m2, 0.0)) - length_m


@inner_kernel
def follow(client: Record, modes: Record, member: Record, step: Record, maps: ErrorMaps) -> None:
    """Update the position with a usable beacon."""
    surveyed = place_error(maps, member.station, client.x[X], client.x[Y])
    length_m = distance_m(client.x[X:], step.place_m)
    remove_bias(step, member, length_m, surveyed)
    constant_m = linearise(client.x, step, client.h) - _curve_m(client, length_m)
    innovation_m, state_m2 = innovate(client, modes, step.pseudorange_m - constant_m)
    state_m2 += step.clock_m2
    if innovation_m**2 < _MISFIT_SIGMAS**2 * (state_m2 + step.noise_m2):
        update(modes, effective_m2(step, innovation_m, state_m2, member.trend_m))
    learn_noise(client, member, innovation_m, state_m2)
    surprise = min(innovation_m**2 / (state_m2 + step.noise_m2), _MOST_SURPRISE)
    client.surprise += (surprise - client.surprise) / _SURPRISE_BEACONS
    if client.surprise > _JOLT:
        client.jolted_s = step.time_s
