"""What has gone wrong: with the client's clock, with the track, or with a station."""

import math

from ftm_engine._jit import kernel
from ftm_engine.arrays import Floats
from ftm_engine.fixes import State
from ftm_engine.trackers.twoway.gaussian import covariance_of, mean_of
from ftm_engine.trackers.twoway.search import count_fresh
from ftm_engine.trackers.twoway.state import Bank, Hypothesis, Link, Records, Station, X, Y
from ftm_engine.units import PS_PER_S

# The columns of the table of events. An entry is the event's size, or 0 if it did not happen.
SILENCE, TIME_STEP, JUMP, STATION_FAULT, STATION_MENDED = range(5)
EVENTS = 5

_SEARCHING, _TRACKING, _COASTING = (int(state) for state in State)
_SILENCE_S = 10.0
_LONGEST_STEP_S = 60.0
"""After this long the client could be anywhere near, and waiting longer changes nothing."""
_SHORTEST_STEP_S = 1e-4
_REORDERED_S = 2.0
_SURPRISING = 5.5
_LOST_MISFIT = 0.45
_VAGUE_M = 4.0
_JUMP_M = 5.0
_FAULT_SUSPICION = 12.0
_ORDINARY = 4.0


@kernel
def time_step(bank: Bank, time_ps: int, events: Floats, row: int) -> float:
    """The seconds since the previous row: never 0 or less, whatever the client's clock does."""
    dt_s = 0.0
    if bank.rows > 0:
        dt_s = (time_ps - bank.newest_ps) / PS_PER_S
        if (dt_s > 0.0) != (time_ps > bank.newest_ps):  # The difference overflowed.
            dt_s = (float(time_ps) - float(bank.newest_ps)) / PS_PER_S
    if dt_s < -_REORDERED_S:
        events[row, TIME_STEP] = dt_s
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


@kernel
def judge_track(bank: Bank, leader: Hypothesis, links: Records, link: Link) -> None:
    """Set `bank.state` by how the leader fits; its rivals have their say in `write_estimate`."""
    link.agrees = leader.surprise < _SURPRISING
    bank.misfit += 0.15 * (1 - link.agrees - bank.misfit)
    spread_m2 = covariance_of(leader, X, X) + covariance_of(leader, Y, Y)
    fresh, agreeing = count_fresh(bank, links)
    if fresh < 3:
        bank.state = _COASTING
    elif bank.misfit > _LOST_MISFIT or spread_m2 > _VAGUE_M**2:
        bank.state = _SEARCHING
    else:
        bank.state = _TRACKING if agreeing >= 3 else _COASTING


@kernel
def jumped_m(bank: Bank, leader: Hypothesis) -> float:
    """How far a tracked client is from where it was last tracked, if it cannot have walked it."""
    x, y = mean_of(leader, X), mean_of(leader, Y)
    apart_m = math.hypot(x - bank.trusted_m[0], y - bank.trusted_m[1])
    walkable_m = _JUMP_M + 1.0 * (bank.now_s - bank.trusted_s)
    jumped = bank.trusted_s > 0.0 and apart_m > walkable_m
    bank.trusted_m[0], bank.trusted_m[1], bank.trusted_s = x, y, bank.now_s
    return apart_m if jumped else 0.0


@kernel
def judge_station(leader: Hypothesis, station: Station, events: Floats, row: int) -> None:
    """A CUSUM test (Page 1954) of a station's ranges against a track that the others bear out."""
    if station.faulty:
        station.suspicion += 0.25 if abs(leader.error_m) > 2.0 else -0.25
        station.suspicion = min(station.suspicion, _FAULT_SUSPICION)
        if station.suspicion <= 0.0:
            station.faulty, events[row, STATION_MENDED] = 0, 1.0
    else:
        station.suspicion = max(station.suspicion + min(leader.surprise - _ORDINARY, 3.0), 0.0)
        if station.suspicion >= _FAULT_SUSPICION:
            station.faulty, events[row, STATION_FAULT] = 1, leader.error_m
