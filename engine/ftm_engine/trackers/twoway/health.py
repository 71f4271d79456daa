"""What has gone wrong: with the client's clock, with the track, or with a station."""

import math

from ftm_engine._jit import inner_kernel
from ftm_engine.arrays import Floats
from ftm_engine.fixes import State
from ftm_engine.trackers.twoway.gaussian import covariance_of, mean_of
from ftm_engine.trackers.twoway.motion import speed_of
from ftm_engine.trackers.twoway.notices import CLOCK_STEP, MENDED, MISPLACED, OFFSET_STEP, SILENCE
from ftm_engine.trackers.twoway.search import count_fresh
from ftm_engine.trackers.twoway.state import Bank, Hypothesis, Link, Records, Station, X, Y
from ftm_engine.units import PS_PER_S

_SEARCHING, _TRACKING, _COASTING = (int(state) for state in State)
_SILENCE_S = 10.0
_LONGEST_STEP_S = 60.0
"""After this long the client could be anywhere near, and waiting longer changes nothing."""
_SHORTEST_STEP_S = 1e-4
_REORDERED_S = 2.0
_SURPRISING = 5.5
_LOST_MISFIT = 0.45
_VAGUE_M = 4.0
_JUMP_M = 4.0
_FAULT_SUSPICION = 4.0
_USUAL_ERROR_M = 2.0
_MOST_EVIDENCE = 1.0
_MENDING = 0.15
_FITS_M = 1.5
_NO_DETOUR_M = 3.5
_STEP_M = 3.0
_STEADY_M = 1.3
_ROWS_BEFORE_STEP = 8
_ROWS_AFTER_STEP = 5
_DETOURS_RATE = 0.02


@inner_kernel
def time_step(bank: Bank, time_ps: int, events: Floats, row: int) -> float:
    """The seconds since the previous row: never 0 or less, whatever the client's clock does."""
    dt_s = 0.0
    if bank.rows > 0:
        dt_s = (time_ps - bank.newest_ps) / PS_PER_S
        if (dt_s > 0.0) != (time_ps > bank.newest_ps):  # The difference overflowed.
            dt_s = (float(time_ps) - float(bank.newest_ps)) / PS_PER_S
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
def judge_track(bank: Bank, leader: Hypothesis, links: Records, link: Link) -> None:
    """Set `bank.state` by how the leader fits; its rivals have their say in `write_estimate`."""
    link.agrees = leader.surprise < _SURPRISING
    bank.misfit += 0.15 * (1 - link.agrees - bank.misfit)
    bank.detours += max(_DETOURS_RATE, 1.0 / bank.rows) * (leader.detour - bank.detours)
    spread_m2 = covariance_of(leader, X, X) + covariance_of(leader, Y, Y)
    fresh, agreeing = count_fresh(bank, links)
    if fresh < 3:
        bank.state = _COASTING
    elif bank.misfit > _LOST_MISFIT or spread_m2 > _VAGUE_M**2:
        bank.state = _SEARCHING
    else:
        bank.state = _TRACKING if agreeing >= 3 else _COASTING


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


@inner_kernel
def judge_station(
    bank: Bank, leader: Hypothesis, station: Station, events: Floats, row: int
) -> None:
    """A CUSUM test (Page 1954) of a station's ranges against a track that the others bear out."""
    error_m = leader.error_m
    step_m = _step_m(station, error_m)
    if station.faulty:
        change = -_MENDING if abs(error_m) < _FITS_M else _MENDING
        station.suspicion = min(station.suspicion + change, _FAULT_SUSPICION)
        if station.suspicion <= 0.0:
            station.faulty, events[row, MENDED] = 0, 1.0
        return
    misses = abs(error_m) / (_USUAL_ERROR_M * math.exp(bank.log_noise))
    evidence = min(misses - 1.0, _MOST_EVIDENCE)
    may_be_detour = error_m > 0.0 and leader.distance_m * math.exp(bank.log_clutter) > _NO_DETOUR_M
    if may_be_detour or abs(error_m) < _FITS_M:
        evidence = min(evidence, 0.0)
    station.suspicion = max(station.suspicion + evidence, 0.0)
    if step_m:
        events[row, OFFSET_STEP] = step_m
    elif station.suspicion >= _FAULT_SUSPICION:
        events[row, MISPLACED] = error_m
    else:
        return
    station.faulty, station.suspicion = 1, _FAULT_SUSPICION


@inner_kernel
def _step_m(station: Station, error_m: float) -> float:
    """The size of a step from one steady error to another, once that is plain; else 0."""
    if abs(error_m - station.run_m) > _STEADY_M:
        station.run_rows = 0
    station.run_rows += 1
    station.run_m += (error_m - station.run_m) / min(station.run_rows, _ROWS_BEFORE_STEP)
    station.steady_left -= 1
    if station.run_rows >= _ROWS_BEFORE_STEP and abs(station.run_m) < _FITS_M:
        station.steady_m, station.steady_left = station.run_m, _ROWS_AFTER_STEP + 2
    step_m: float = station.run_m - station.steady_m
    plain = station.run_rows == _ROWS_AFTER_STEP and station.steady_left > 0
    return step_m if plain and abs(step_m) > _STEP_M else 0.0
