"""From the bank of hypotheses to one position, now or at a knot in the past.

A knot is a copy of the position that later ranges go on correcting: a fixed-point smoother.
"""

import math

from ftm_engine._jit import inner_kernel
from ftm_engine.arrays import Floats
from ftm_engine.fixes import ESTIMATE_WIDTH, State
from ftm_engine.trackers.twoway.gaussian import mean_of
from ftm_engine.trackers.twoway.state import GAITS, STATES, VX, VY, Bank, Records, X, Y, Z

NOW = -1
"""In place of a knot's number: the present position."""
STATE = ESTIMATE_WIDTH - 1
TIME = ESTIMATE_WIDTH
"""Rows of estimates here have one more column: the tracker's own time in seconds."""

_SEARCHING = int(State.SEARCHING)
_RIVAL_M = 3.0
"""A hypothesis further than this from the leader is another place, and is not averaged in."""
_MOST_DOUBT = 0.05
_LIVE_LEAD = 0.6
"""A live velocity is too noisy to lead a fix by the ranges' whole delay."""

# The ellipse, calibrated on real walks. Variances of noise are in units of the default's.
_LIVE_SCALE = 1.1
_KNOT_SCALE = 0.82
_HIDDEN_M2 = 0.06
_MULTIPATH_M2 = 8.8
_CLEAN_VARIANCE = 0.61
_MOST_MULTIPATH = 0.215


@inner_kernel
def write_estimate(bank: Bank, hypotheses: Records, knot: int, out: Floats, row: int) -> None:
    """The mean of the leader and its neighbours, and all hypotheses' spread about that."""
    for column in range(ESTIMATE_WIDTH):
        out[row, column] = 0.0
    live = knot == NOW
    first = X if live else STATES + 3 * knot
    near, total = _write_position(bank, hypotheses, first, out, row)
    for h in hypotheses:
        if not h.alive:
            continue
        for gait in range(GAITS):
            weight = math.exp(h.log_weight) * h.gait[gait] / total
            for entry in range(4):
                i, j = (entry, entry) if entry < 3 else (X, Y)
                own_m2 = h.cov[gait, i, j] if live else h.knot_cov[gait, knot, entry]
                own_m2 *= _LIVE_SCALE if live else _KNOT_SCALE
                apart_i = h.mean[gait, first + i] - out[row, i]
                apart_j = h.mean[gait, first + j] - out[row, j]
                out[row, 3 + entry] += weight * (own_m2 + apart_i * apart_j)
    for axis in range(2):
        if live:
            out[row, axis] += _LIVE_LEAD * bank.lead_s * mean_of(hypotheses[bank.leader], VX + axis)
        out[row, 3 + axis] += _hidden_m2(bank) if live else bank.knot_hidden_m2[knot]
    state = bank.state if live else bank.knot_state[knot]
    out[row, STATE] = _SEARCHING if near < (1.0 - _MOST_DOUBT) * total else state
    out[row, TIME] = bank.now_s if live else bank.knot_s[knot]


@inner_kernel
def _write_position(
    bank: Bank, hypotheses: Records, first: int, out: Floats, row: int
) -> tuple[float, float]:
    """Returns the weight of the hypotheses that it averaged, and that of them all."""
    leader = hypotheses[bank.leader]
    x, y = mean_of(leader, first), mean_of(leader, first + 1)
    near = total = 0.0
    for h in hypotheses:
        if h.alive:
            weight = math.exp(h.log_weight)
            total += weight
            if math.hypot(mean_of(h, first) - x, mean_of(h, first + 1) - y) < _RIVAL_M:
                near += weight
                for axis in range(3):
                    out[row, axis] += weight / near * (mean_of(h, first + axis) - out[row, axis])
    return near, total


@inner_kernel
def _hidden_m2(bank: Bank) -> float:
    """The variance of the error that the ranges cannot show: biases that pass for a position.

    Where detours are common, noise above a clean link's is multipath, which also biases.
    """
    variance = math.exp(2.0 * bank.log_noise)
    multipath = min(max(variance - _CLEAN_VARIANCE, 0.0), _MOST_MULTIPATH)
    return float(_HIDDEN_M2 * variance + _MULTIPATH_M2 * bank.detours**2 * multipath)


@inner_kernel
def knot_is_due(bank: Bank, dt_s: float) -> bool:
    """Whether the next row, `dt_s` from now, would be more than a spacing from the newest knot."""
    if bank.leader < 0 or bank.knots == 0:
        return False
    newest_s = bank.knot_s[(bank.knots_made - 1) % bank.knots]
    return bool(bank.knots_made == 0 or bank.now_s + dt_s > newest_s + bank.knot_spacing_s)


@inner_kernel
def tie_knot(bank: Bank, hypotheses: Records) -> None:
    """Copy the position, led by the ranges' delay, into the ring's next knot, which is free."""
    knot = bank.knots_made % bank.knots
    first = STATES + 3 * knot
    bank.knots_made += 1
    bank.knot_s[knot], bank.knot_state[knot] = bank.now_s, bank.state
    bank.knot_hidden_m2[knot] = _hidden_m2(bank)
    for h in hypotheses:
        if not h.alive:
            continue
        for gait in range(GAITS):
            for axis in range(3):
                column, v = first + axis, min(VX + axis, VY)
                lead_s = 0.0 if axis == Z else bank.lead_s
                h.mean[gait, column] = h.mean[gait, axis] + lead_s * h.mean[gait, v]
                for i in range(STATES):
                    h.cov[gait, i, column] = h.cov[gait, i, axis] + lead_s * h.cov[gait, i, v]
                own_m2 = h.cov[gait, axis, column] + lead_s * h.cov[gait, v, column]
                h.knot_cov[gait, knot, axis] = own_m2
            h.knot_cov[gait, knot, 3] = h.cov[gait, Y, first] + bank.lead_s * h.cov[gait, VY, first]


@inner_kernel
def give_knots(bank: Bank, hypotheses: Records, until_s: float, out: Floats, given: int) -> int:
    """Write and free the knots up to a time, or one if the ring is full; counts on `given`."""
    while bank.knots_given < bank.knots_made:
        knot = bank.knots_given % bank.knots
        if bank.knot_s[knot] > until_s and bank.knots_made - bank.knots_given < bank.knots:
            break
        write_estimate(bank, hypotheses, knot, out, given)
        bank.knots_given += 1
        given += 1
    return given
