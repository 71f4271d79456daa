"""How the client moves: three gaits, as interacting multiple models (Blom and Bar-Shalom 1988).

In each gait the velocity is an Ornstein-Uhlenbeck process.
"""

import math

import numpy as np

from ftm_engine._jit import inner_kernel
from ftm_engine.trackers.twoway.gaussian import columns, transform
from ftm_engine.trackers.twoway.state import GAITS, OFFSET, STATES, VX, VY, Bank, Hypothesis, X, Z

SPEED_M_S = np.array([0.02, 0.23, 0.78])
"""The standard deviation of each component of the velocity, by gait."""
_STEADY_S = np.array([0.5, 8.4, 7.8])
"""How long a velocity lasts, by gait."""
_GAIT_LASTS_S = 23.0
_SET_OFF = 0.5
"""The share of a gait's velocity variance that comes at once on changing to it."""
_HABIT_S = 60.0
_LEAST_HABIT = 0.02
_CLIMB_M2_S = 0.0004
_OFFSET_M2_S = 0.00001


@inner_kernel
def predict(bank: Bank, h: Hypothesis, dt_s: float) -> None:
    for gait in range(GAITS):
        steady_s, speed2 = _STEADY_S[gait], SPEED_M_S[gait] ** 2
        lost = -math.expm1(-dt_s / steady_s)
        spread = max(2.0 * (dt_s / steady_s - lost) - lost * lost, 0.0)
        for axis in range(2):
            x, v = X + axis, VX + axis
            transform(bank, h, gait, x, v, (1.0, steady_s * lost, 0.0, 1.0 - lost))
            h.cov[gait, x, x] += speed2 * steady_s**2 * spread
            h.cov[gait, x, v] += speed2 * steady_s * lost * lost
            h.cov[gait, v, x] += speed2 * steady_s * lost * lost
            h.cov[gait, v, v] += speed2 * lost * (2.0 - lost)
        h.cov[gait, OFFSET, OFFSET] += _OFFSET_M2_S * dt_s
        if math.isnan(bank.height_m):
            h.cov[gait, Z, Z] += _CLIMB_M2_S * dt_s


@inner_kernel
def speed_of(h: Hypothesis) -> float:
    """The root of the expected squared speed."""
    total = 0.0
    for gait in range(GAITS):
        for v in range(VX, VY + 1):
            total += h.gait[gait] * (h.mean[gait, v] ** 2 + h.cov[gait, v, v])
    return math.sqrt(total)


@inner_kernel
def learn_habit(bank: Bank, h: Hypothesis, dt_s: float) -> None:
    """A client that changes its gait most likely takes up one that it has used lately."""
    rate = min(dt_s / min(bank.now_s + 5.0, _HABIT_S), 0.5)
    for gait in range(GAITS):
        wanted = _LEAST_HABIT + (1.0 - GAITS * _LEAST_HABIT) * h.gait[gait]
        bank.habit[gait] += rate * (wanted - bank.habit[gait])


@inner_kernel
def mix_gaits(bank: Bank, h: Hypothesis, dt_s: float) -> None:
    """Start each gait from the Gaussians of those that the client may have changed from."""
    _weigh_changes(bank, h, dt_s)
    width = columns(bank)
    for new in range(GAITS):
        for k in range(width):
            total = 0.0
            for old in range(GAITS):
                total += bank.mixing[new, old] * h.mean[old, k]
            bank.mixed_mean[new, k] = total
    for i in range(STATES):
        _mix_row(bank, h, i)
    for knot in range(bank.knots):
        _mix_knot(bank, h, knot)
    for new in range(GAITS):
        for k in range(width):
            h.mean[new, k] = bank.mixed_mean[new, k]
        for old in range(new):
            for v in range(VX, VY + 1):
                h.cov[new, v, v] += bank.mixing[new, old] * _SET_OFF * SPEED_M_S[new] ** 2


@inner_kernel
def _weigh_changes(bank: Bank, h: Hypothesis, dt_s: float) -> None:
    """mixing[new, old] is the chance that a client now in one gait came from the other."""
    change = -math.expm1(-dt_s / _GAIT_LASTS_S)
    for new in range(GAITS):
        for old in range(GAITS):
            chance = change * bank.habit[new] + (1.0 - change) * (old == new)
            bank.mixing[new, old] = chance * h.gait[old]
    for new in range(GAITS):
        h.gait[new] = 0.0
        for old in range(GAITS):
            h.gait[new] += bank.mixing[new, old]
        for old in range(GAITS):
            bank.mixing[new, old] /= h.gait[new]


@inner_kernel
def _mix_row(bank: Bank, h: Hypothesis, i: int) -> None:
    width = columns(bank)
    for new in range(GAITS):
        for k in range(width):
            total = 0.0
            for old in range(GAITS):
                apart_i = h.mean[old, i] - bank.mixed_mean[new, i]
                apart_k = h.mean[old, k] - bank.mixed_mean[new, k]
                total += bank.mixing[new, old] * (h.cov[old, i, k] + apart_i * apart_k)
            bank.mixed_row[new, k] = total
    for new in range(GAITS):
        for k in range(width):
            h.cov[new, i, k] = bank.mixed_row[new, k]


@inner_kernel
def _mix_knot(bank: Bank, h: Hypothesis, knot: int) -> None:
    first = STATES + 3 * knot
    for entry in range(4):
        i, k = (first + entry, first + entry) if entry < 3 else (first, first + 1)
        for new in range(GAITS):
            total = 0.0
            for old in range(GAITS):
                apart_i = h.mean[old, i] - bank.mixed_mean[new, i]
                apart_k = h.mean[old, k] - bank.mixed_mean[new, k]
                total += bank.mixing[new, old] * (h.knot_cov[old, knot, entry] + apart_i * apart_k)
            bank.mixed_row[new, 0] = total
        for new in range(GAITS):
            h.knot_cov[new, knot, entry] = bank.mixed_row[new, 0]
