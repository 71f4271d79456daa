"""What has gone wrong: with the client's clock, or with the track."""

import math

from ftm_engine._jit import inner_kernel
from ftm_engine.arrays import Floats
from ftm_engine.fixes import State
from ftm_engine.trackers.twoway.events import CLOCK_STEP, SILENCE
from ftm_engine.trackers.twoway.gaussian import covariance_of, mean_of
from ftm_engine.trackers.twoway.motion import speed_of
from ftm_engine.trackers.twoway.search import count_fresh
from ftm_engine.trackers.twoway.state import Bank, Hypothesis, Link, Records, X, Y
from ftm_engine.units import PS_PER_S

_SEARCHING, _TRACKING, _COASTING = (int(state) for state in State)
_SILENCE_S = 10.0
_REORDERED_S = 2.0
"""Time that runs back by less than this is rows out of order, not a step of the clock."""
_LONGEST_STEP_S = 60.0
"""After this long the client could be anywhere near, and waiting longer changes nothing."""
_SHORTEST_STEP_S = 1e-4

_SURPRISING = 5.5
"""A range with a density under exp(-5.5), or 0.004 a metre, does not agree with the position."""
_LOST_MISFIT = 0.45
"""The share of recent ranges that may disagree."""
_MISFIT_ROWS = 7
_DETOURS_ROWS = 50
_VAGUE_M = 4.0
_JUMP_M = 4.0


@inner_kernel
def time_step(bank: Bank, time_ps: int, events: Floats, row: int) -> float:
    """The seconds since the previous row: never 0 or less, whatever the client's clock does."""
    dt_s = 0.0
    if bank.rows > 0:
        # In halves, so that no difference overflows.
        dt_s = 2.0 * ((time_ps >> 1) - (bank.newest_ps >> 1)) / PS_PER_S
    if dt_s < -_REORDERED_S:
        events[row, CLOCK_STEP] = dt_s
        dt_s = 0.5 + bank.interval_s
    elif dt_s > _SILENCE_S + 5.0 * bank.interval_s:
        events[row, SILENCE] = dt_s
    if dt_s >= 0.0:
        bank.newest_ps = time_ps
    bank.rows += 1
    dt_s = min(max(dt_s, _SHORTEST_STEP_S), _LONGEST_STEP_S)
    usual_s = min(dt_s, 1.0 + 10.0 * bank.interval_s)
    bank.interval_s += (usual_s - bank.interval_s) / min(bank.rows, 50)
    if events[row, SILENCE]:
        bank.lost_until_s = bank.now_s + dt_s + 2.0 + 10.0 * bank.interval_s
    return dt_s


@inner_kernel
def judge_range(bank: Bank, leader: Hypothesis, link: Link) -> None:
    """Add the newest range to the running shares of those that disagree and that took a detour."""
    link.agrees = leader.surprise < _SURPRISING
    bank.misfit += (1 - link.agrees - bank.misfit) / _MISFIT_ROWS
    bank.detours += (leader.detour - bank.detours) / min(bank.rows, _DETOURS_ROWS)


@inner_kernel
def state_of(bank: Bank, leader: Hypothesis, links: Records) -> int:
    """The state by how the leader fits. Its rivals have their say in `write_estimate`."""
    fresh, agreeing = count_fresh(bank, links)
    spread_m2 = covariance_of(leader, X, X) + covariance_of(leader, Y, Y)
    if fresh >= 3 and (bank.misfit > _LOST_MISFIT or spread_m2 > _VAGUE_M**2):
        return _SEARCHING
    return _TRACKING if agreeing >= 3 else _COASTING


@inner_kernel
def jumped_m(bank: Bank, leader: Hypothesis) -> float:
    """How far a tracked client is from where it was last tracked, if it cannot have walked it."""
    x, y = mean_of(leader, X), mean_of(leader, Y)
    apart_m = math.hypot(x - bank.trusted_m[0], y - bank.trusted_m[1])
    walkable_m = _JUMP_M + bank.trusted_m_s * (bank.now_s - bank.trusted_s)
    jumped = bank.trusted_s > 0.0 and apart_m > walkable_m
    bank.trusted_m[0], bank.trusted_m[1] = x, y
    bank.trusted_s, bank.trusted_m_s = bank.now_s, speed_of(leader)
    return apart_m if jumped else 0.0
