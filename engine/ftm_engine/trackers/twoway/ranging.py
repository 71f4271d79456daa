"""One range's effect on one hypothesis.

range = distance + common offset + fixed bias + drifting bias + the level's excess + noise
"""

import math

from ftm_engine._jit import inner_kernel
from ftm_engine.survey.model import ErrorMaps, PlaceError, place_error
from ftm_engine.trackers.twoway.gaussian import (
    add_to_gain,
    correct,
    covariance_of,
    mean_of,
    relax,
)
from ftm_engine.trackers.twoway.levels import (
    correct_levels,
    describe_levels,
    predict_levels,
)
from ftm_engine.trackers.twoway.state import (
    DETOURS,
    DIRECT,
    DRIFTING_BIAS,
    FIXED_BIAS,
    GAITS,
    LEVELS,
    OFFSET,
    SURVEYED,
    Bank,
    Hypothesis,
    Link,
    Station,
    X,
    Y,
    Z,
)

# Standard deviations, before the learned factor of noise.
_NOISE_M = 0.61
_FIXED_BIAS_M = 0.082
_DRIFTING_BIAS_M = 0.18

_DRIFT_M = 0.86
_DRIFT_S = 200.0
"""The drifting bias changes over about this distance, or this time."""
_FAULTY_BIAS_M = 8.0

_SURVEY_BIAS = 0.57
_SURVEY_FIXED_BIAS_M = 0.13
_SURVEY_STEP_M = 1.3
_SURVEY_SLOPE = 1.3
_STRAY_PER_M = 2e-5
"""The density of ranges that mean nothing."""
_MOST_GROWTH = 0.23
"""A range that fits two levels may widen the variance along its line by this share at most."""
_EVIDENCE = 0.6
"""Errors are less independent than the model says, so hypotheses get this much of the credit."""


@inner_kernel
def forget_link(bank: Bank, h: Hypothesis, link: int) -> None:
    relax(bank, h, FIXED_BIAS + link, 0.0, 0.0, 1.0)
    relax(bank, h, DRIFTING_BIAS + link, 0.0, 0.0, 1.0)
    for level in range(LEVELS):
        h.level[link, level] = 0.0


@inner_kernel
def observe_range(
    bank: Bank,
    h: Hypothesis,
    number: int,
    link: Link,
    station: Station,
    maps: ErrorMaps,
) -> None:
    """Update a hypothesis and its weight with a link's new range, before the link notes when."""
    x, y = mean_of(h, X), mean_of(h, Y)
    dx, dy, dz = x - link.position_m[0], y - link.position_m[1], mean_of(h, Z) - link.position_m[2]
    distance_m = math.sqrt(dx * dx + dy * dy + dz * dz + 1e-4)
    spread_m2 = covariance_of(h, X, X) + covariance_of(h, Y, Y)
    place, slope_x, slope_y, rough_m2 = _surveyed_error(maps, link.station, x, y, spread_m2)

    moved_m, waited_s = bank.odometer_m - link.odometer_m, bank.now_s - link.heard_s
    noise_m = _NOISE_M * math.exp(bank.log_noise + station.log_noise)
    describe_levels(bank, distance_m, bank.log_clutter + station.log_clutter, noise_m, place)
    bank.variance_m2[SURVEYED] += rough_m2
    predict_levels(bank, h, number, moved_m, waited_s)
    keep = math.exp(-moved_m / _DRIFT_M - waited_s / _DRIFT_S)
    relax(bank, h, DRIFTING_BIAS + number, keep, 0.0, 1.0)

    surveyed = bank.expected[SURVEYED]
    fixed_m, drifting_m = _bias_sizes(bank, station, place, surveyed)
    slope_x, slope_y = _SURVEY_SLOPE * surveyed * slope_x, _SURVEY_SLOPE * surveyed * slope_y
    states = (X, Y, Z, OFFSET, FIXED_BIAS + number, DRIFTING_BIAS + number)
    slopes = (
        dx / distance_m + slope_x,
        dy / distance_m + slope_y,
        dz / distance_m,
        1.0,
        fixed_m,
        drifting_m,
    )
    h.error_m = link.range_m - distance_m - mean_of(h, OFFSET)
    # H·x is linear about the mean position; this is the part of the range that it must explain.
    linear_m = link.range_m - distance_m + slopes[0] * x + slopes[1] * y + slopes[2] * mean_of(h, Z)
    evidence = _update_gaits(bank, h, states, slopes, linear_m, distance_m)
    h.log_weight += _EVIDENCE * math.log(evidence)
    _appraise(bank, h, evidence)
    correct_levels(bank, h, number, _STRAY_PER_M)


@inner_kernel
def _surveyed_error(
    maps: ErrorMaps, station: int, x: float, y: float, spread_m2: float
) -> tuple[PlaceError, float, float, float]:
    """The survey's error here, its slopes over the position's spread, and what they miss."""
    centre = _place_error(maps, station, x, y)
    if centre.weight <= 0.0:
        return centre, 0.0, 0.0, 0.0
    step_m = math.sqrt(_SURVEY_STEP_M**2 + spread_m2)
    slope_x = slope_y = bend_m = 0.0
    for side in range(4):
        ux, uy = (side == 0) - (side == 1), (side == 2) - (side == 3)
        near = _place_error(maps, station, x + ux * step_m, y + uy * step_m)
        rise_m = (near.bias_m - centre.bias_m) * min(near.weight / centre.weight, 1.0)
        slope_x += ux * rise_m / (2.0 * step_m)
        slope_y += uy * rise_m / (2.0 * step_m)
        bend_m += rise_m * spread_m2 / (4.0 * step_m**2)
    blurred = PlaceError(centre.weight, centre.bias_m + bend_m, centre.bias_sigma_m, centre.noise_m)
    return blurred, slope_x, slope_y, bend_m**2


@inner_kernel
def _place_error(maps: ErrorMaps, station: int, x: float, y: float) -> PlaceError:
    """Compiles the look-up once, not at each use."""
    return place_error(maps, station, x, y)


@inner_kernel
def _bias_sizes(
    bank: Bank, station: Station, place: PlaceError, surveyed: float
) -> tuple[float, float]:
    """The standard deviations of a link's fixed and drifting bias."""
    if station.faulty:
        return _FAULTY_BIAS_M, 0.25 * _FAULTY_BIAS_M
    plain = (1.0 - surveyed) * math.exp(bank.log_noise)
    return (
        plain * _FIXED_BIAS_M + surveyed * _SURVEY_FIXED_BIAS_M,
        plain * _DRIFTING_BIAS_M + surveyed * _SURVEY_BIAS * place.bias_sigma_m,
    )


@inner_kernel
def _update_gaits(
    bank: Bank,
    h: Hypothesis,
    states: tuple[int, ...],
    slopes: tuple[float, ...],
    linear_m: float,
    distance_m: float,
) -> float:
    """Correct each gait and its probability; returns the range's density under them all."""
    evidence = h.noise_slope = 0.0
    for level in range(LEVELS):
        bank.likelihood[level] = 0.0
    for gait in range(GAITS):
        innovation_m, variance_m2 = linear_m, 0.0
        for term in range(len(states)):
            innovation_m -= slopes[term] * h.mean[gait, states[term]]
            add_to_gain(bank, h, gait, states[term], slopes[term])
        for term in range(len(states)):
            variance_m2 += slopes[term] * bank.gain[states[term]]
        # A circle is no straight line: the second-order term, which counts beside a station.
        spread_m2 = 0.5 * (h.cov[gait, X, X] + h.cov[gait, Y, Y])
        variance_m2 += 0.5 * spread_m2**2 / (distance_m**2 + spread_m2)
        density, pull, shrink = _score(bank, innovation_m, variance_m2)
        correct(bank, h, gait, pull, shrink)

        for level in range(LEVELS):
            bank.likelihood[level] += h.gait[gait] * bank.density[level]
        total_m2 = variance_m2 + bank.variance_m2[DIRECT]
        excess = min(innovation_m**2 / total_m2, 9.0) - 1.0
        direct = h.gait[gait] * bank.expected[DIRECT] * bank.density[DIRECT]
        h.noise_slope += direct * excess * bank.variance_m2[DIRECT] / total_m2
        h.gait[gait] *= density
        evidence += h.gait[gait]
    for gait in range(GAITS):
        h.gait[gait] /= evidence
    h.noise_slope /= evidence
    return evidence


@inner_kernel
def _score(bank: Bank, innovation_m: float, variance_m2: float) -> tuple[float, float, float]:
    """An innovation's density over all levels, and the `pull` and `shrink` that it calls for."""
    density, pull, shrink = _STRAY_PER_M, 0.0, 0.0
    for level in range(LEVELS):
        precision = 1.0 / (variance_m2 + bank.variance_m2[level])
        miss_m = innovation_m - bank.excess_m[level]
        exponent = 0.5 * miss_m**2 * precision
        bank.density[level] = 0.0
        if exponent < 30.0:
            bank.density[level] = math.sqrt(precision / math.tau) * math.exp(-exponent)
            share = bank.expected[level] * bank.density[level]
            density += share
            pull += share * miss_m * precision
            shrink += share * precision * (1.0 - 2.0 * exponent)
    pull /= density
    return density, pull, max(shrink / density + pull * pull, -_MOST_GROWTH / variance_m2)


@inner_kernel
def _appraise(bank: Bank, h: Hypothesis, evidence: float) -> None:
    """Note how the range compares with what a link with no history gives."""
    density = _STRAY_PER_M
    for level in range(LEVELS):
        density += bank.prior[level] * bank.likelihood[level]
    h.surprise = -math.log(density)

    # Clutter is too low if the levels that ranges take are higher than the prior's.
    seen = expected = plain_seen = plain_expected = 0.0
    for level in range(DETOURS + 1):
        share = bank.expected[level] * bank.likelihood[level] / evidence
        seen, plain_seen = seen + share * min(level, 2), plain_seen + share
        expected += bank.prior[level] * min(level, 2)
        plain_expected += bank.prior[level]
    h.clutter_slope = seen * plain_expected - expected * plain_seen
    h.detour = plain_seen - bank.expected[DIRECT] * bank.likelihood[DIRECT] / evidence
