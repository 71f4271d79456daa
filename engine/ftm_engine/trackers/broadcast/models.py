"""How clocks run, how a client moves, and how measurements err."""

import math

from ftm_engine._jit import inner_kernel
from ftm_engine.arrays import Floats
from ftm_engine.trackers.broadcast.state import DELAY, DRIFT, OFFSET, RATE, STATES, VX, Record, X, Z
from ftm_engine.trackers.kalman import restart, shear, shrink

_OFFSET_M2 = 1e4**2
_DRIFT_M2_S2 = 1.5e4**2
"""A new clock's drift is within about 50 ppm."""
_RATE_M2_S4 = 100.0**2
_RATE_LASTS_S = 300.0
_DRIFT_WALK_M2_S3 = 0.3
STATION_RATE_WALK_M2_S5 = 100.0
CLIENT_RATE_WALK_M2_S5 = 30.0

_COURSE_LASTS_S = 4.0
_HEIGHT_WALK = 0.002
"""The height's variance grows by this share of its first variance a second."""


@inner_kernel
def restart_clock(x: Floats, p: Floats, at: int, offset_m: float) -> None:
    """Know nothing of the clock whose states begin at `at`, but roughly its offset."""
    restart(x, p, at + OFFSET, offset_m, _OFFSET_M2)
    restart(x, p, at + DRIFT, 0.0, _DRIFT_M2_S2)
    restart(x, p, at + RATE, 0.0, _RATE_M2_S4)


@inner_kernel
def rate_left(dt: float) -> float:
    """The share of a drift's rate that is left after this time."""
    return _RATE_LASTS_S / (_RATE_LASTS_S + dt)


@inner_kernel
def wander_m2(dt: float, rate_walk: float) -> float:
    """The variance that a clock's offset gains over this time, forwards or backwards."""
    return abs(dt) * dt * dt * (_DRIFT_WALK_M2_S3 / 3 + rate_walk * dt * dt / 20)


@inner_kernel
def predict_clock(x: Floats, p: Floats, n: int, at: int, dt: float, rate_walk: float) -> None:
    """Banin et al., equations 50 to 52, with the noise integrated over the step."""
    offset, drift, rate = at + OFFSET, at + DRIFT, at + RATE
    shear(x, p, n, offset, drift, dt)
    shear(x, p, n, offset, rate, dt * dt / 2)
    shear(x, p, n, drift, rate, dt)
    shrink(x, p, n, rate, rate_left(dt))
    by_drift, by_rate = _DRIFT_WALK_M2_S3 * dt, rate_walk * dt
    p[offset, offset] += wander_m2(dt, rate_walk)
    p[drift, drift] += by_drift + by_rate * dt * dt / 3
    p[rate, rate] += by_rate
    p[offset, drift] = p[drift, offset] = (
        p[offset, drift] + dt * (by_drift + by_rate * dt * dt / 4) / 2
    )
    p[offset, rate] = p[rate, offset] = p[offset, rate] + by_rate * dt * dt / 6
    p[drift, rate] = p[rate, drift] = p[drift, rate] + by_rate * dt / 2


@inner_kernel
def course_left(dt: float) -> tuple[float, float]:
    """The share of a velocity that is left after this time, and for how long it acted."""
    left = math.exp(-dt / _COURSE_LASTS_S)
    return left, _COURSE_LASTS_S * (1 - left)


@inner_kernel
def predict_client(x: Floats, p: Floats, dt: float, speed_m2: float, height_m2: float) -> None:
    """The clock, and a damped velocity whose variance along each axis is `speed_m2`."""
    n = STATES
    predict_clock(x, p, n, 0, dt, CLIENT_RATE_WALK_M2_S5)
    left, acted_s = course_left(dt)
    spread_s2 = _COURSE_LASTS_S * (2 * dt - acted_s * (3 - left))
    for axis in range(2):
        place, speed = X + axis, VX + axis
        shear(x, p, n, place, speed, acted_s)
        shrink(x, p, n, speed, left)
        p[place, place] += speed_m2 * spread_s2
        p[speed, speed] += speed_m2 * (1 - left * left)
        p[place, speed] = p[speed, place] = p[place, speed] + speed_m2 * acted_s * (1 - left)
    if p[Z, Z] < height_m2:
        p[Z, Z] += height_m2 * min(_HEIGHT_WALK * dt, 1.0)


@inner_kernel
def distance_m(a_m: Floats, b_m: Floats) -> float:
    return math.sqrt((a_m[0] - b_m[0]) ** 2 + (a_m[1] - b_m[1]) ** 2 + (a_m[2] - b_m[2]) ** 2)


@inner_kernel
def linearise(x: Floats, step: Record, h: Floats) -> float:
    """A pseudorange is offset + distance (Banin et al., 38 and 42), plus a share of the
    sender's delay. Fills in its gradient `h`, and returns the constant that makes it
    h·x + constant near `x`."""
    squared_m2 = 1e-6
    for axis in range(3):
        squared_m2 += (x[X + axis] - step.place_m[axis]) ** 2
    length_m = constant_m = math.sqrt(squared_m2)
    h[OFFSET], h[DELAY] = 1.0, step.delay_m
    for axis in range(3):
        h[X + axis] = (x[X + axis] - step.place_m[axis]) / length_m
        constant_m -= h[X + axis] * x[X + axis]
    return constant_m


@inner_kernel
def project(x: Floats, p: Floats, h: Floats, ph: Floats) -> tuple[float, float]:
    """h·x and its variance. Leaves P·hᵀ in `ph`."""
    mean = variance = 0.0
    for i in range(STATES):
        total = 0.0
        for j in range(STATES):
            total += p[i, j] * h[j]
        ph[i] = total
        mean += h[i] * x[i]
        variance += h[i] * total
    return mean, variance


@inner_kernel
def distrust(error_m: float, variance_m2: float, tail: float) -> float:
    """The factor on a measurement's variance that makes its errors Student-t, with 1/`tail`
    degrees of freedom."""
    return 1 + tail * error_m * error_m / variance_m2
