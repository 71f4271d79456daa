"""The client's position and clock: one extended Kalman filter for each way of moving, mixed by
how well each predicts (an interacting multiple model filter)."""

import math

from ftm_engine._jit import inner_kernel
from ftm_engine.trackers.broadcast.models import predict_client, project
from ftm_engine.trackers.broadcast.state import (
    DELAY,
    DRIFT,
    MODES,
    OFFSET,
    RATE,
    STATES,
    VX,
    Record,
    X,
    Y,
    Z,
)
from ftm_engine.trackers.kalman import correct, restart

_STANDING_M_S = 0.08
_STROLLING_M_S = 0.3
_BRISK_M_S = 1.2
_MODE_LASTS_S = 100.0
_MIX_EVERY_S = 0.1
_DELAY_SHARE = 0.6
_DELAY_SIGMA = 0.4


@inner_kernel
def _speed_m2(mode: int) -> float:
    """The variance of the velocity along each axis."""
    return (_STANDING_M_S, _STROLLING_M_S, _BRISK_M_S)[mode] ** 2


@inner_kernel
def blended_speed_m2(modes: Record) -> float:
    total_m2 = 0.0
    for mode in range(MODES):
        total_m2 += modes[mode].chance * _speed_m2(mode)
    return total_m2


@inner_kernel
def blend(client: Record, modes: Record) -> None:
    """The mean and covariance of all modes together."""
    x, p = client.x, client.p
    for i in range(STATES):
        x[i] = modes[0].x[i]
        for mode in range(1, MODES):
            x[i] += modes[mode].chance * (modes[mode].x[i] - modes[0].x[i])
        for j in range(STATES):
            p[i, j] = 0.0
    for mode in range(MODES):
        own = modes[mode]
        for i in range(STATES):
            for j in range(STATES):
                p[i, j] += own.chance * (own.p[i, j] + (own.x[i] - x[i]) * (own.x[j] - x[j]))


@inner_kernel
def _mix(client: Record, modes: Record, renewed: float) -> None:
    """With the chance `renewed`, the client has drawn its mode afresh."""
    for mode in range(MODES):
        own = modes[mode]
        own.chance = (1 - renewed) * own.chance + renewed / MODES
        share = renewed / MODES / own.chance
        for i in range(STATES):
            for j in range(STATES):
                apart = (own.x[i] - client.x[i]) * (own.x[j] - client.x[j])
                own.p[i, j] = (1 - share) * (own.p[i, j] + share * apart) + share * client.p[i, j]
        for i in range(STATES):
            own.x[i] += share * (client.x[i] - own.x[i])


@inner_kernel
def predict(client: Record, modes: Record, time_s: float) -> None:
    """Move the modes on. The blend stays behind until `blend` is called."""
    dt, unmixed_s = time_s - client.time_s, time_s - client.mixed_s
    if unmixed_s > _MIX_EVERY_S:
        _mix(client, modes, unmixed_s / (unmixed_s + _MODE_LASTS_S))
        client.mixed_s = time_s
    if dt > 0.0:
        for mode in range(MODES):
            predict_client(modes[mode].x, modes[mode].p, dt, _speed_m2(mode), client.height_m2)
        client.time_s = time_s


@inner_kernel
def innovate(client: Record, modes: Record, measured_m: float) -> tuple[float, float]:
    """Compare a measurement of `client.h`·x with each mode. Returns the blended innovation, and
    the state's part of its variance."""
    innovation_m = state_m2 = 0.0
    for mode in range(MODES):
        own = modes[mode]
        expected_m, own.variance_m2 = project(own.x, own.p, client.h, own.ph)
        own.innovation_m = measured_m - expected_m
        innovation_m += own.chance * own.innovation_m
        state_m2 += own.chance * own.variance_m2
    return innovation_m, state_m2


@inner_kernel
def update(modes: Record, noise_m2: float) -> None:
    """Accept the measurement last given to `innovate`."""
    total, least = 0.0, math.inf
    for mode in range(MODES):
        modes[mode].variance_m2 += noise_m2
        least = min(least, modes[mode].innovation_m ** 2 / modes[mode].variance_m2)
    for mode in range(MODES):
        own = modes[mode]
        correct(own.x, own.p, STATES, own.ph, own.innovation_m, own.variance_m2)
        misfit = own.innovation_m**2 / own.variance_m2 - least
        own.chance *= math.exp(-misfit / 2) / math.sqrt(own.variance_m2)
        total += own.chance
    for mode in range(MODES):
        modes[mode].chance /= total


@inner_kernel
def place(client: Record, modes: Record, x_m: float, y_m: float, variance_m2: float) -> None:
    """Put the client somewhere, at rest, in any mode."""
    for mode in range(MODES):
        own = modes[mode]
        own.chance = 1 / MODES
        for axis in range(2):
            restart(own.x, own.p, X + axis, y_m if X + axis == Y else x_m, variance_m2)
            restart(own.x, own.p, VX + axis, 0.0, _speed_m2(mode))
        restart(own.x, own.p, Z, client.height_m, client.height_m2)
        if client.locks == 0:
            restart(own.x, own.p, DELAY, _DELAY_SHARE, _DELAY_SIGMA**2)
    client.placed = True


@inner_kernel
def adopt_clock(modes: Record, ranges: Record) -> None:
    """Take the drift and its rate from the range filter. The next beacon gives the offset."""
    for mode in range(MODES):
        own = modes[mode]
        for i in range(3):
            restart(own.x, own.p, i, ranges.x[i], 1e3**2 if i == OFFSET else 0.0)
        for i in (DRIFT, RATE):
            for j in (DRIFT, RATE):
                own.p[i, j] = 2 * ranges.p[i, j]
