"""The bank of hypotheses: the first one, its challengers, and their end.

A filter that has gone wrong explains new ranges away and stays wrong. So the leader is challenged
all the time, by the best place for the newest ranges, by another common offset and by its own
mirror image. A challenger starts with long odds, and the ranges that follow decide.
"""

import math

from ftm_engine._jit import inner_kernel
from ftm_engine.floorplan.plan import FloorPlan
from ftm_engine.heights import HIGHEST_CEILING_M
from ftm_engine.trackers.twoway.gaussian import covariance_of, mean_of, relax, transform
from ftm_engine.trackers.twoway.motion import SPEED_M_S
from ftm_engine.trackers.twoway.ranging import forget_link
from ftm_engine.trackers.twoway.search import (
    best_place,
    count_fresh,
    fitting_offset,
    mirror_line,
    misfit,
    nearest_link,
)
from ftm_engine.trackers.twoway.state import (
    GAITS,
    HYPOTHESES,
    LINKS,
    OFFSET,
    STATES,
    VX,
    VY,
    Bank,
    Hypothesis,
    Records,
    X,
    Y,
    Z,
)

_PLACE_SIGMA_M = 1.5
_OFFSET_SIGMA_M = 0.37
_FOUND_OFFSET_SIGMA_M = 1.5
_HAND_HEIGHT_M = 1.3

# Log-odds against the leader.
_JUMP_ODDS = -9.0
_LOST_ODDS = -1.5
_OFFSET_ODDS = -3.0
_MIRROR_ODDS = -7.0
_HOPELESS_ODDS = -14.0
_SNAPSHOT_CREDIT = 0.6
"""How much of a challenger's better fit to the newest ranges is added to its odds."""

_MIRROR_REACH_M = 1.5
"""A mirror image within about this distance is one that the client may have walked to."""
_NEWBORN_S = 6.0
_SAME_M = 1.5
_LONGEST_DOUBT_S = 5.0


@inner_kernel
def begin(bank: Bank, hypotheses: Records, links: Records, plan: FloorPlan) -> None:
    """Make the first hypothesis, if the start is known or three stations are heard."""
    x, y = bank.start_m[0], bank.start_m[1]
    if math.isnan(x) and count_fresh(bank, links)[0] < 3:
        return
    z, z_sigma_m = _first_height(bank, links[nearest_link(bank, links)].position_m[2])
    if math.isnan(x):
        x, y, _ = best_place(bank, links, plan, z, 0.0)
        bank.lost_until_s = bank.now_s + 3.0 + 10.0 * bank.interval_s
    h = hypotheses[0]
    h.alive, bank.leader = 1, 0
    for gait in range(GAITS):
        bank.habit[gait] = 1.0 / GAITS
    relax(bank, h, Z, 0.0, z, z_sigma_m**2)
    _settle(bank, h, x, y, 0.0, _OFFSET_SIGMA_M)
    h.born_s = -math.inf  # A given start says which side of the stations it is on.


@inner_kernel
def _first_height(bank: Bank, station_z: float) -> tuple[float, float]:
    """A height and its sigma. Where the floor is not z = 0, a little below the stations."""
    if not math.isnan(bank.height_m):
        return bank.height_m, 0.0
    if not math.isnan(bank.start_m[2]):
        return bank.start_m[2], 0.5
    if 0.0 <= station_z <= HIGHEST_CEILING_M:
        return _HAND_HEIGHT_M, 0.6
    return station_z - 1.5, 1.5


@inner_kernel
def _settle(
    bank: Bank, h: Hypothesis, x: float, y: float, offset_m: float, offset_sigma_m: float
) -> None:
    """Start afresh at a place. Only the height and the older knots carry over."""
    for i in range(OFFSET + 1):
        if i != Z:
            mean = x if i == X else y if i == Y else offset_m if i == OFFSET else 0.0
            sigma = _PLACE_SIGMA_M if i <= Y else offset_sigma_m if i == OFFSET else 0.0
            relax(bank, h, i, 0.0, mean, sigma**2)
    for gait in range(GAITS):
        h.gait[gait] = 0.5 * (bank.habit[gait] + 1.0 / GAITS)
        h.cov[gait, VX, VX] = h.cov[gait, VY, VY] = SPEED_M_S[gait] ** 2
    _move_knots(bank, h, x, y)
    for link in range(LINKS):
        forget_link(bank, h, link)
    h.born_s = bank.now_s


@inner_kernel
def _move_knots(bank: Bank, h: Hypothesis, x: float, y: float) -> None:
    """A hypothesis that jumps to a place claims to have been there since the track was in doubt."""
    since_s = max(bank.trusted_s - 1.0, bank.now_s - _LONGEST_DOUBT_S)
    for knot in range(bank.knots):
        if bank.knot_s[knot] <= since_s:
            continue
        first = STATES + 3 * knot
        for gait in range(GAITS):
            h.mean[gait, first], h.mean[gait, first + 1] = x, y
            h.knot_cov[gait, knot, 0] = h.knot_cov[gait, knot, 1] = _PLACE_SIGMA_M**2
            h.knot_cov[gait, knot, 3] = 0.0
            for i in range(STATES):
                h.cov[gait, i, first] = h.cov[gait, i, first + 1] = 0.0


@inner_kernel
def challenge(bank: Bank, hypotheses: Records, links: Records, plan: FloorPlan) -> None:
    """Add the hypotheses that the newest ranges suggest."""
    fresh, leader = count_fresh(bank, links)[0], hypotheses[bank.leader]
    offset_m = mean_of(leader, OFFSET)
    x, y, z = mean_of(leader, X), mean_of(leader, Y), mean_of(leader, Z)
    to_beat = misfit(bank, links, plan, x, y, z, offset_m)
    if fresh >= 3:
        _try_elsewhere(bank, hypotheses, links, plan, offset_m, to_beat)
    if fresh >= 3 and abs(offset_m) >= 1.0:
        _try_elsewhere(bank, hypotheses, links, plan, 0.0, to_beat)
    if fresh >= 4:
        _try_elsewhere(bank, hypotheses, links, plan, math.nan, to_beat)
    if fresh >= 2:
        _try_mirror(bank, hypotheses, links, plan, to_beat)


@inner_kernel
def _try_elsewhere(
    bank: Bank,
    hypotheses: Records,
    links: Records,
    plan: FloorPlan,
    offset_m: float,
    to_beat: float,
) -> None:
    """Enter the best place for a common offset. NaN means whichever offset fits."""
    leader, sigma_m = hypotheses[bank.leader], _OFFSET_SIGMA_M
    x, y, cost = best_place(bank, links, plan, mean_of(leader, Z), offset_m)
    odds = _LOST_ODDS if bank.now_s < bank.lost_until_s else _JUMP_ODDS
    odds += _SNAPSHOT_CREDIT * (to_beat - cost)
    if math.isnan(offset_m):
        offset_m = fitting_offset(bank, links, x, y, mean_of(leader, Z))
        odds, sigma_m = odds + _OFFSET_ODDS, _FOUND_OFFSET_SIGMA_M
        if abs(offset_m - mean_of(leader, OFFSET)) < _SAME_M:
            return
    number = _enter(bank, hypotheses, x, y, offset_m, odds)
    if number >= 0:
        _settle(bank, hypotheses[number], x, y, offset_m, sigma_m)


@inner_kernel
def _try_mirror(
    bank: Bank, hypotheses: Records, links: Records, plan: FloorPlan, to_beat: float
) -> None:
    """Enter the leader's image in the line of the near stations."""
    leader = hypotheses[bank.leader]
    line_x, line_y, angle = mirror_line(bank, links)
    c, s = math.cos(2.0 * angle), math.sin(2.0 * angle)
    dx, dy = mean_of(leader, X) - line_x, mean_of(leader, Y) - line_y
    z, offset_m = mean_of(leader, Z), mean_of(leader, OFFSET)
    x, y = line_x + c * dx + s * dy, line_y + s * dx - c * dy
    odds = _SNAPSHOT_CREDIT * (to_beat - misfit(bank, links, plan, x, y, z, offset_m))
    # Only a leader with a past has a claim to its own side.
    if bank.now_s >= max(bank.lost_until_s, leader.born_s + _NEWBORN_S):
        apart_m2 = (x - line_x - dx) ** 2 + (y - line_y - dy) ** 2
        reach_m2 = _MIRROR_REACH_M**2 + covariance_of(leader, X, X) + covariance_of(leader, Y, Y)
        odds += max(-0.5 * apart_m2 / reach_m2, _MIRROR_ODDS)
    number = _enter(bank, hypotheses, x, y, offset_m, odds)
    if number >= 0:
        _reflect(bank, hypotheses[number], line_x, line_y, c, s)
        _move_knots(bank, hypotheses[number], x, y)


@inner_kernel
def _enter(
    bank: Bank, hypotheses: Records, x: float, y: float, offset_m: float, odds: float
) -> int:
    """Copy the leader over the weakest hypothesis, and say which; -1 if it is not worth it."""
    weight = hypotheses[bank.leader].log_weight + odds
    weakest, least = -1, weight if odds > _HOPELESS_ODDS + 3.0 else -math.inf
    for number in range(HYPOTHESES):
        h = hypotheses[number]
        if h.alive and _is_at(h, x, y, offset_m) and (h.log_weight > weight - 3.0):
            return -1
        held = h.log_weight if h.alive else -1e300
        if number != bank.leader and held < least:
            weakest, least = number, held
    if weakest >= 0:
        hypotheses[weakest] = hypotheses[bank.leader]
        hypotheses[weakest].log_weight = weight
    return weakest


@inner_kernel
def _is_at(h: Hypothesis, x: float, y: float, offset_m: float) -> bool:
    apart_m2 = (mean_of(h, X) - x) ** 2 + (mean_of(h, Y) - y) ** 2
    return apart_m2 + (mean_of(h, OFFSET) - offset_m) ** 2 < _SAME_M**2


@inner_kernel
def _reflect(bank: Bank, h: Hypothesis, line_x: float, line_y: float, c: float, s: float) -> None:
    for gait in range(GAITS):
        for i in (X, VX):
            transform(bank, h, gait, i, i + 1, (c, s, s, -c))
        h.mean[gait, X] += line_x - c * line_x - s * line_y
        h.mean[gait, Y] += line_y - s * line_x + c * line_y


@inner_kernel
def rank(bank: Bank, hypotheses: Records) -> None:
    """Find the leader, count weights from its own, and drop the hopeless and the duplicates."""
    for number in range(HYPOTHESES):
        h = hypotheses[number]
        if h.alive and h.log_weight > hypotheses[bank.leader].log_weight + 1e-6:
            bank.leader = number
    leader = hypotheses[bank.leader]
    top, x, y = leader.log_weight, mean_of(leader, X), mean_of(leader, Y)
    for number in range(HYPOTHESES):
        h = hypotheses[number]
        h.log_weight -= top
        if h.alive and number != bank.leader:
            same = _is_at(h, x, y, mean_of(leader, OFFSET)) and h.log_weight < -1.0
            h.alive = h.log_weight > _HOPELESS_ODDS and not same
