"""How much longer than the straight line a link's path is: a hidden Markov chain of levels.

Walls force a signal on a detour that lasts while the client moves a few metres. Knowing that a
link is on one keeps its run of long ranges from counting as independent evidence.
"""

import math

import numpy as np

from ftm_engine._jit import kernel
from ftm_engine.survey.model import PlaceError
from ftm_engine.trackers.twoway.state import (
    DETOURS,
    DIRECT,
    LEVELS,
    SHORT,
    SURVEYED,
    Bank,
    Hypothesis,
)

_EXCESS_M = np.array([0.0, 1.2, 2.8, 5.5, 10.0, 18.0, -4.0])
"""The mean excess of the direct level, the detours and the level of ranges that fall short."""
_WIDTH_M = np.array([0.0, 0.6, 1.0, 1.8, 3.0, 5.0, 4.0])
_EVEN_ODDS_M = np.array([13.0, 20.0, 27.0, 42.0, 60.0])
"""The distance at which half of all links are at this detour or a longer one."""
_ODDS_POWER = 2.3
_SHORT_SHARE = 0.002
_SURVEYED_SHARE = 0.9
_SURVEY_NOISE = 1.2

_LASTS_M = 8.0
_LASTS_S = 100.0
_CREEP_M = 3.0
"""A level gives way to a neighbouring one over this distance."""
_FLICKER = 0.1
"""The share of ranges that take another path than their link's, just once."""


@kernel
def describe_levels(
    bank: Bank, distance_m: float, log_clutter: float, noise_m: float, place: PlaceError
) -> None:
    """Fill in each level's mean, variance, and probability for a link with no history."""
    surveyed = _SURVEYED_SHARE * place.weight
    plain = 1.0 - surveyed - _SHORT_SHARE
    reach = math.exp(_ODDS_POWER * math.log(distance_m) + log_clutter)
    at_least = 1.0
    for level in range(DETOURS):
        beyond = reach / (reach + _EVEN_ODDS_M[level] ** _ODDS_POWER)
        bank.prior[level] = plain * (at_least - beyond)
        at_least = beyond
    bank.prior[DETOURS] = plain * at_least
    bank.prior[SHORT] = _SHORT_SHARE
    bank.prior[SURVEYED] = surveyed
    for level in range(SURVEYED):
        bank.excess_m[level] = _EXCESS_M[level]
        bank.variance_m2[level] = _WIDTH_M[level] ** 2 + noise_m**2
    bank.excess_m[SURVEYED] = place.bias_m
    bank.variance_m2[SURVEYED] = max(_SURVEY_NOISE * place.noise_m, 0.05) ** 2


@kernel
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
    h.level[link, SURVEYED] *= min(2.0 * bank.prior[SURVEYED], 1.0)
    kept = 0.0
    for level in range(LEVELS):
        kept += keep * h.level[link, level]
    for level in range(LEVELS):
        h.level[link, level] = keep * h.level[link, level] + (1.0 - kept) * bank.prior[level]
        bank.expected[level] = (1.0 - _FLICKER) * h.level[link, level] + _FLICKER * bank.prior[
            level
        ]


@kernel
def correct_levels(bank: Bank, h: Hypothesis, link: int, stray: float) -> None:
    """Bayes' rule, from each level's density in `bank.posterior` and that of a stray range."""
    flicker, total = stray, 0.0
    for level in range(LEVELS):
        flicker += _FLICKER * bank.prior[level] * bank.posterior[level]
    for level in range(LEVELS):
        h.level[link, level] *= (1.0 - _FLICKER) * bank.posterior[level] + flicker
        total += h.level[link, level]
    for level in range(LEVELS):
        h.level[link, level] /= total
