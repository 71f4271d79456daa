"""One tag's filter: a position and a damped velocity, updated by each packet's time differences.

A packet's stamps become pseudoranges: ρ = c·t₀ + distance + error, where t₀, the unknown time of
sending, drops out by taking each against their weighted mean.
Errors are Student-t, so each update is iterated and reweighted.
"""

import math

from ftm_engine._jit import inner_kernel
from ftm_engine.arrays import Floats
from ftm_engine.tags.clock_filter import Record
from ftm_engine.tags.packing import record
from ftm_engine.tags.reports import TAG_ID
from ftm_engine.trackers.broadcast.models import distrust
from ftm_engine.trackers.kalman import correct, restart, shear, shrink

_TRENDS = 16
TAG = record(
    id=TAG_ID,
    alive=bool,
    boot=int,  # of its last packet
    number=int,
    heard_ns=int,
    placed=bool,
    floor=int,
    floor_doubts=int,  # packets in a row that were louder on another floor
    doubts=int,  # packets in a row that spoke for another place
    updates=int,  # since it was last in the wrong place
    x=(float, 4),  # x, y and their velocities
    p=(float, (4, 4)),
    samples=float,
    noise_m2=float,  # of a pseudorange
    bias_m2=float,  # the part of that which lasts
    trend_m=("f4", _TRENDS),  # each station's recent residuals
    spread=(float, 3),  # xx, yy and xy of the position's error, for pseudoranges that err by 1 m
    inside=("u8", 4),  # a bit for each zone
    wavering=("u8", 4),  # zones in which its last fix disagreed with `inside`
)
RANGE = record(
    station=int,
    level_dbm=float,
    x_m=float,
    y_m=float,
    dz_m=float,
    range_m=float,
    clock_m2=float,
    # At the place that was last tried:
    residual_m=float,
    hx=float,
    hy=float,
    weight=float,
)
"""One reception of the packet in hand."""

FIRST_NOISE_M2, FIRST_BIAS_M2 = 1.5**2, 1.2**2
_LEAST_NOISE_M2 = 0.15**2
_MEMORY, _FIRST_GUESS_WORTH, _TREND_MEMORY = 60.0, 3.0, 4.0
_TAIL = 0.2
_COURSE_LASTS_S = 5.0
_SPEED_M2_S2 = 0.5**2
_FASTEST_M2_S2 = 5.0**2
_ITERATIONS = 4
_LONGEST_STRIDE_M = 8.0
_MISFIT = 14.0
"""The χ² by which a packet must prefer another place to the track."""
_DOUBTS = 3
_BIAS_SHOWN = 1.2
"""A fit absorbs some of each bias, and a bias that changes shows only in part."""


@inner_kernel
def predict(tag: Record, dt: float) -> None:
    """A damped velocity, which varies more while the tag moves fast."""
    x, p = tag.x, tag.p
    speed_m2 = min(_SPEED_M2_S2 + (x[2] ** 2 + x[3] ** 2) / 2, _FASTEST_M2_S2)
    left = math.exp(-dt / _COURSE_LASTS_S)
    acted_s = _COURSE_LASTS_S * (1 - left)
    for place in range(2):
        speed = place + 2
        shear(x, p, 4, place, speed, acted_s)
        shrink(x, p, 4, speed, left)
        p[place, place] += speed_m2 * _COURSE_LASTS_S * max(2 * dt - acted_s * (3 - left), 0.0)
        p[speed, speed] += speed_m2 * (1 - left * left)
        p[place, speed] = p[speed, place] = p[place, speed] + speed_m2 * acted_s * (1 - left)


@inner_kernel
def _inverse(xx: float, yy: float, xy: float) -> tuple[float, float, float]:
    determinant = xx * yy - xy * xy
    return yy / determinant, xx / determinant, -xy / determinant


@inner_kernel
def _weigh(ranges: Record, n: int, x: float, y: float, noise_m2: float, doubt_m2: float) -> float:
    """Linearise at a place, take out the time of sending, and weigh. Gives the misfit, as a χ²."""
    for i in range(n):
        r = ranges[i]
        length_m = math.sqrt((x - r.x_m) ** 2 + (y - r.y_m) ** 2 + r.dz_m**2 + 0.01)
        r.residual_m, r.hx, r.hy = (
            r.range_m - length_m,
            (x - r.x_m) / length_m,
            (y - r.y_m) / length_m,
        )
    sent_m, least_m = 0.0, math.inf
    for i in range(n):  # The median: the residual nearest to all the others.
        total_m = 0.0
        for j in range(n):
            total_m += abs(ranges[i].residual_m - ranges[j].residual_m)
        if total_m < least_m:
            sent_m, least_m = ranges[i].residual_m, total_m
    total = hx = hy = 0.0
    for _ in range(2):
        total = shift_m = hx = hy = 0.0
        for i in range(n):
            r = ranges[i]
            error_m, variance_m2 = r.residual_m - sent_m, noise_m2 + r.clock_m2
            r.weight = 1 / (variance_m2 * distrust(error_m, variance_m2 + doubt_m2, _TAIL))
            total, shift_m = total + r.weight, shift_m + r.weight * error_m
            hx, hy = hx + r.weight * r.hx, hy + r.weight * r.hy
        sent_m += shift_m / total
    misfit = 1.0
    for i in range(n):
        r = ranges[i]
        r.residual_m, r.hx, r.hy = r.residual_m - sent_m, r.hx - hx / total, r.hy - hy / total
        misfit *= distrust(r.residual_m, noise_m2 + r.clock_m2, _TAIL)
    return (1 + 1 / _TAIL) * math.log(misfit)


@inner_kernel
def _fit(
    ranges: Record, n: int, start: Record, prior: Record, noise_m2: float, iterations: int
) -> tuple[float, float, float]:
    """Gauss-Newton from `start`. A prior is a mean x and y, and the information xx, yy and xy.

    Gives the place and its χ², and leaves `ranges` linearised there.
    """
    (x, y), (mean_x, mean_y, prior_xx, prior_yy, prior_xy) = start, prior
    doubt_m2 = min(2 / (prior_xx + prior_yy), 25.0)
    for _ in range(iterations):
        _weigh(ranges, n, x, y, noise_m2, doubt_m2)
        xx, yy, xy = prior_xx, prior_yy, prior_xy
        gx, gy = xx * (mean_x - x) + xy * (mean_y - y), xy * (mean_x - x) + yy * (mean_y - y)
        for i in range(n):
            r = ranges[i]
            xx, yy, xy = (
                xx + r.weight * r.hx**2,
                yy + r.weight * r.hy**2,
                xy + r.weight * r.hx * r.hy,
            )
            gx, gy = gx + r.weight * r.hx * r.residual_m, gy + r.weight * r.hy * r.residual_m
        xx, yy, xy = _inverse(xx, yy, xy)
        dx, dy = xx * gx + xy * gy, xy * gx + yy * gy
        share = min(1.0, _LONGEST_STRIDE_M / math.sqrt(dx * dx + dy * dy + 1e-12))
        x, y, doubt_m2 = x + share * dx, y + share * dy, doubt_m2 / 4
    dx, dy = x - mean_x, y - mean_y
    away = prior_xx * dx * dx + prior_yy * dy * dy + 2 * prior_xy * dx * dy
    return x, y, _weigh(ranges, n, x, y, noise_m2, 0.0) + away


@inner_kernel
def _vicinity(ranges: Record, n: int) -> tuple[float, float, float, float, float]:
    """As a prior: a tag is somewhere near the stations that hear it."""
    x = y = spread_m2 = 0.0
    for i in range(n):
        x, y = x + ranges[i].x_m / n, y + ranges[i].y_m / n
    for i in range(n):
        spread_m2 += ((ranges[i].x_m - x) ** 2 + (ranges[i].y_m - y) ** 2) / n
    return x, y, 1 / (spread_m2 + 25.0), 1 / (spread_m2 + 25.0), 0.0


@inner_kernel
def _search(ranges: Record, n: int, near: Record, noise_m2: float) -> tuple[float, float, float]:
    """The best place for this packet alone, starting from the middle and towards each station."""
    best = _fit(ranges, n, (near[0], near[1]), near, noise_m2, 2 * _ITERATIONS)
    for i in range(n):
        start = 0.2 * near[0] + 0.8 * ranges[i].x_m, 0.2 * near[1] + 0.8 * ranges[i].y_m
        found = _fit(ranges, n, start, near, noise_m2, 2 * _ITERATIONS)
        best = found if found[2] < best[2] else best
    return best


@inner_kernel
def _observe(
    tag: Record, ph: Floats, hx: float, hy: float, value_m: float, noise_m2: float
) -> None:
    for k in range(4):
        ph[k] = hx * tag.p[k, 0] + hy * tag.p[k, 1]
    innovation_m = value_m - hx * tag.x[0] - hy * tag.x[1]
    correct(tag.x, tag.p, 4, ph, innovation_m, hx * ph[0] + hy * ph[1] + noise_m2)


@inner_kernel
def _learn(tag: Record, ranges: Record, n: int, near: Record) -> None:
    """How large this tag's residuals are, how much of them lasts, and what that does to a fix."""
    xx, yy, xy = near[2] * tag.noise_m2, near[3] * tag.noise_m2, 0.0
    limit_m, freedom = 2.5 * math.sqrt(tag.noise_m2), max(n - 2.5, 0.5)
    noise_m2 = bias_m2 = 0.0
    for i in range(n):
        r, at = ranges[i], ranges[i].station % _TRENDS
        share = r.weight * tag.noise_m2
        xx, yy, xy = xx + share * r.hx**2, yy + share * r.hy**2, xy + share * r.hx * r.hy
        error_m = min(max(r.residual_m, -limit_m), limit_m)
        noise_m2 += error_m**2 * tag.noise_m2 / (tag.noise_m2 + r.clock_m2 / 2) / freedom
        # Noise is unrelated to earlier residuals, so this product's mean is the bias's variance.
        bias_m2 += error_m * tag.trend_m[at] / freedom
        tag.trend_m[at] += (error_m - tag.trend_m[at]) / _TREND_MEMORY
    tag.spread[0], tag.spread[1], tag.spread[2] = _inverse(xx, yy, xy)
    if n > 3:
        tag.samples = min(tag.samples + 1, _MEMORY)
        gain = 1 / (tag.samples + _FIRST_GUESS_WORTH)
        tag.noise_m2 += gain * (_LEAST_NOISE_M2 + noise_m2 - tag.noise_m2)
        if tag.samples > _TREND_MEMORY:
            tag.bias_m2 += gain * (bias_m2 - tag.bias_m2)


@inner_kernel
def update(tag: Record, ranges: Record, n: int, ph: Floats) -> None:
    """Take a packet with at least three receptions."""
    near, noise_m2 = _vicinity(ranges, n), tag.noise_m2
    x = y = 0.0
    if tag.placed:
        xx, yy, xy = _inverse(tag.p[0, 0], tag.p[1, 1], tag.p[0, 1])
        track = tag.x[0], tag.x[1], xx, yy, xy
        x, y, misfit = _fit(ranges, n, (track[0], track[1]), track, noise_m2, _ITERATIONS)
        doubted = misfit > _MISFIT and misfit > _MISFIT + _search(ranges, n, near, noise_m2)[2]
        tag.doubts = tag.doubts + 1 if doubted else 0
        is_wrong, is_vague = tag.doubts >= min(tag.updates, _DOUBTS), xx + yy < near[2]
        tag.placed, tag.updates = not (is_wrong or is_vague), 0 if is_wrong else tag.updates
    if not tag.placed:
        x, y, _ = _search(ranges, n, near, noise_m2)
        for k in range(4):
            restart(tag.x, tag.p, k, near[k] if k < 2 else 0.0, 1 / near[2] if k < 2 else 1.0)
        tag.placed, tag.doubts = True, 0
    else:
        # Far outside the stations, a lasting bias would drive a track away along its bearing.
        _observe(tag, ph, 1.0, 0.0, near[0], 2 / near[2])
        _observe(tag, ph, 0.0, 1.0, near[1], 2 / near[3])
    _weigh(ranges, n, x, y, noise_m2, 0.0)
    for i in range(n):
        r = ranges[i]
        _observe(tag, ph, r.hx, r.hy, r.residual_m + r.hx * x + r.hy * y, 1 / r.weight)
    tag.updates += 1
    _learn(tag, ranges, n, near)


@inner_kernel
def covariance_m2(tag: Record) -> tuple[float, float, float]:
    """The filter's own xx, yy and xy, and what lasting errors add, which no averaging removes."""
    bias_m2 = _BIAS_SHOWN * max(tag.bias_m2, 0.0)
    return (
        tag.p[0, 0] + bias_m2 * tag.spread[0],
        tag.p[1, 1] + bias_m2 * tag.spread[1],
        tag.p[0, 1] + bias_m2 * tag.spread[2],
    )
