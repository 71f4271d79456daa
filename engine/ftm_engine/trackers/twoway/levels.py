"""How much longer than the straight line a link's path is: a hidden Markov chain of levels.

Walls force a signal on a detour that lasts while the client moves a few metres. Knowing that a
link is on one keeps its run of long ranges from counting as independent evidence.
"""

import math

import numpy as np

from ftm_engine._jit import inner_kernel
from ftm_engine.survey.model import PlaceError
from ftm_engine.trackers.twoway.state import (
    DETOURS,
    DIRECT,
    LEVELS,
    SURVEYED,
    WILD,
    Bank,
    Hypothesis,
)

_EXCESS_M = np.array([0.0, 0.65, 2.4, 5.5, 10.0, 18.0, 0.0])
"""The mean excess of the direct level, the detours and the wild level of a faulty station."""
_WIDTH_M = np.array([0.0, 0.33, 1.0, 1.8, 3.0, 5.0, 6.0])

_FARTHER = np.array([0.9, 0.8, 0.8, 0.33, 0.5])
"""Of distant links at a level or above, the share that are above it."""
_ONSET_M = np.array([9.8, 9.8, 12.0, 10.0, 10.0])
"""The distance at which that share is half as large."""
_ONSET_POWER = 6.0
_THROUGH_WALLS_M = 0.57
_THROUGH_WALLS_WIDTH_M = 0.26
_WILD_SHARE = 0.02
_SURVEYED_SHARE = 0.72
"""The prior of the surveyed level on a surveyed path. The rest catches what has changed."""
_SURVEY_NOISE = 1.1

_LASTS_M = 3.8
_LASTS_S = 100.0
"""A level is drawn afresh over about this distance, or this time."""
_CREEP_M = 1.6
"""A level gives way to a neighbouring one over this distance."""
_FLICKER = 0.067
"""The share of ranges that take another path than their link's, just once."""


@inner_kernel
def describe_levels(
    bank: Bank, distance_m: float, log_clutter: float, noise_m: float, place: PlaceError
) -> None:
    """Fill in each level's mean, variance, and probability for a link with no history."""
    surveyed = _SURVEYED_SHARE * place.weight
    plain = 1.0 - surveyed - _WILD_SHARE
    reach = math.exp(_ONSET_POWER * (math.log(distance_m) + log_clutter))
    at_least = 1.0
    for level in range(DETOURS):
        beyond = at_least * _FARTHER[level] * reach / (reach + _ONSET_M[level] ** _ONSET_POWER)
        bank.prior[level] = plain * (at_least - beyond)
        at_least = beyond
    bank.prior[DETOURS] = plain * at_least
    bank.prior[WILD] = _WILD_SHARE
    bank.prior[SURVEYED] = surveyed
    for level in range(SURVEYED):
        bank.excess_m[level] = _EXCESS_M[level]
        bank.variance_m2[level] = _WIDTH_M[level] ** 2 + noise_m**2
    # Where detours are common, even the direct path has come through walls.
    obstructed = 1.0 - bank.prior[DIRECT] / plain
    bank.excess_m[DIRECT] = _THROUGH_WALLS_M * obstructed
    bank.variance_m2[DIRECT] += (_THROUGH_WALLS_WIDTH_M * obstructed) ** 2
    bank.excess_m[SURVEYED] = place.bias_m
    bank.variance_m2[SURVEYED] = max(_SURVEY_NOISE * place.noise_m, 0.05) ** 2


@inner_kernel
def predict_levels(bank: Bank, h: Hypothesis, link: int, moved_m: float, waited_s: float) -> None:
    """Age a link's levels, and put the chances of the next range's level in `bank.expected`."""
    creep = -0.5 * math.expm1(-moved_m / _CREEP_M)
    for level in range(DIRECT, DETOURS):
        # Metropolis steps between neighbours, which leave the prior as it is.
        up = h.level[link, level] * bank.prior[level + 1]
        down = h.level[link, level + 1] * bank.prior[level]
        flow = creep * (up - down) / max(bank.prior[level], bank.prior[level + 1], 1e-300)
        h.level[link, level] -= flow
        h.level[link, level + 1] += flow
    keep = math.exp(-moved_m / _LASTS_M - waited_s / _LASTS_S)
    # The surveyed level ends where the survey does.
    h.level[link, SURVEYED] *= min(2.0 * bank.prior[SURVEYED], 1.0)
    kept = 0.0
    for level in range(LEVELS):
        kept += keep * h.level[link, level]
    for level in range(LEVELS):
        chance = keep * h.level[link, level] + (1.0 - kept) * bank.prior[level]
        h.level[link, level] = chance
        bank.expected[level] = (1.0 - _FLICKER) * chance + _FLICKER * bank.prior[level]


@inner_kernel
def correct_levels(bank: Bank, h: Hypothesis, link: int, stray: float) -> None:
    """Bayes' rule, from each level's density in `bank.likelihood` and that of a stray range."""
    flicker, total = stray, 0.0
    for level in range(LEVELS):
        flicker += _FLICKER * bank.prior[level] * bank.likelihood[level]
    for level in range(LEVELS):
        h.level[link, level] *= (1.0 - _FLICKER) * bank.likelihood[level] + flicker
        total += h.level[link, level]
    for level in range(LEVELS):
        h.level[link, level] /= total
