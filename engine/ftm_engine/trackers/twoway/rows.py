"""The steps that each row goes through."""

import math

from ftm_engine._jit import inner_kernel, kernel
from ftm_engine.arrays import Floats, Ints
from ftm_engine.fixes import State
from ftm_engine.floorplan.plan import FloorPlan
from ftm_engine.survey.model import ErrorMaps
from ftm_engine.trackers.twoway.bounds import observe_bounds
from ftm_engine.trackers.twoway.estimates import (
    NOW,
    STATE,
    give_knots,
    knot_is_due,
    tie_knot,
    write_estimate,
)
from ftm_engine.trackers.twoway.events import RELOCATED
from ftm_engine.trackers.twoway.faults import judge_station
from ftm_engine.trackers.twoway.health import judge_range, jumped_m, state_of, time_step
from ftm_engine.trackers.twoway.hypotheses import begin, challenge, rank
from ftm_engine.trackers.twoway.motion import learn_habit, mix_gaits, predict, speed_of
from ftm_engine.trackers.twoway.noise import learn_noise
from ftm_engine.trackers.twoway.ranging import forget_link, observe_range
from ftm_engine.trackers.twoway.state import LINKS, Bank, Records, Station

_TRACKING = int(State.TRACKING)
_MIX_S = 0.3
_SEARCH_S = 0.7
_LONGEST_RANGE_M = 1e4
"""Longer ranges, and NaN, are passed over."""


@kernel
def track_rows(
    banks: Records,
    hypotheses: Records,
    links: Records,
    stations: Records,
    positions_m: Floats,
    maps: ErrorMaps,
    plan: FloorPlan,
    time_ps: Ints,
    station: Ints,
    range_m: Floats,
    delay_s: Floats,
    estimates: Floats,
    events: Floats,
    knots: Floats,
    last: bool,
) -> int:
    """Write an estimate for each row once there is a position; returns how many knots it wrote.

    `last` ends the stream, and so writes all the knots that are left.
    """
    bank, given = banks[0], 0
    for row in range(len(time_ps)):
        dt_s = time_step(bank, time_ps[row], events, row)
        if knot_is_due(bank, dt_s):
            tie_knot(bank, hypotheses)
        _advance(bank, hypotheses, links, plan, dt_s)
        bank.lead_s = delay_s[row]
        number = -1
        if abs(range_m[row]) < _LONGEST_RANGE_M:
            number = _link_for(bank, hypotheses, links, station[row], positions_m)
            link = links[number]
            link.range_m = range_m[row]
            for h in hypotheses:
                if h.alive:
                    observe_range(bank, h, number, link, stations[station[row]], maps)
            link.heard_s, link.odometer_m = bank.now_s, bank.odometer_m
            if bank.leader < 0:
                begin(bank, hypotheses, links, plan)
            if bank.leader >= 0:
                _review(bank, hypotheses, links, plan)
                judge_range(bank, hypotheses[bank.leader], link)
        if bank.leader >= 0:
            bank.state = state_of(bank, hypotheses[bank.leader], links)
            write_estimate(bank, hypotheses, NOW, estimates, row)
            if number >= 0 and estimates[row, STATE] == _TRACKING:
                _learn(bank, hypotheses, links, number, stations[station[row]], events, row)
        given = give_knots(bank, hypotheses, bank.now_s - bank.knot_lag_s, knots, given)
    if last and bank.leader >= 0 and bank.knots:
        tie_knot(bank, hypotheses)
        given = give_knots(bank, hypotheses, math.inf, knots, given)
    return given


@inner_kernel
def _advance(bank: Bank, hypotheses: Records, links: Records, plan: FloorPlan, dt_s: float) -> None:
    bank.now_s += dt_s
    if bank.leader < 0:
        return
    unmixed_s = bank.now_s - bank.mixed_s
    for h in hypotheses:
        if h.alive:
            if unmixed_s >= _MIX_S:
                observe_bounds(bank, h, links, plan, unmixed_s)
                mix_gaits(bank, h, unmixed_s)
            predict(bank, h, dt_s)
    if unmixed_s >= _MIX_S:
        learn_habit(bank, hypotheses[bank.leader], unmixed_s)
        bank.mixed_s = bank.now_s
    bank.odometer_m += dt_s * speed_of(hypotheses[bank.leader])


@inner_kernel
def _link_for(
    bank: Bank, hypotheses: Records, links: Records, station: int, positions_m: Floats
) -> int:
    """The station's link. A station with none takes over the one that is furthest and stalest."""
    number, worst_m = 0, -math.inf
    for candidate in range(LINKS):
        link = links[candidate]
        if link.station == station:
            return candidate
        remote_m = math.inf if link.station < 0 else link.range_m + 2 * (bank.now_s - link.heard_s)
        if remote_m > worst_m:
            number, worst_m = candidate, remote_m
    links[number].station = station
    for axis in range(3):
        links[number].position_m[axis] = positions_m[station, axis]
    for h in hypotheses:
        if h.alive:
            forget_link(bank, h, number)
    return number


@inner_kernel
def _review(bank: Bank, hypotheses: Records, links: Records, plan: FloorPlan) -> None:
    previous = bank.leader
    rank(bank, hypotheses)
    unsettled = bank.leader != previous or bank.now_s < bank.lost_until_s
    if unsettled or bank.now_s - bank.searched_s >= _SEARCH_S:
        bank.searched_s = bank.now_s
        challenge(bank, hypotheses, links, plan)
        rank(bank, hypotheses)


@inner_kernel
def _learn(
    bank: Bank,
    hypotheses: Records,
    links: Records,
    number: int,
    station: Station,
    events: Floats,
    row: int,
) -> None:
    """Only a trusted position can teach about the noise or blame a station."""
    leader = hypotheses[bank.leader]
    events[row, RELOCATED] = jumped_m(bank, leader)
    faulty = station.faulty
    if not faulty:
        learn_noise(bank, leader, station)
    judge_station(bank, leader, links[number], station, events, row)
    if station.faulty != faulty:
        for h in hypotheses:
            if h.alive:
                forget_link(bank, h, number)
