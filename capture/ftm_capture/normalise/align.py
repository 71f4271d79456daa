"""Puts stretches of log from hosts whose clocks disagree on one time, by the packets they share."""

import bisect
import itertools
import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeAlias

from ftm_capture.normalise.intake import MOST_DRIFT, Sighting
from ftm_engine.units import PS_PER_S

_Name: TypeAlias = tuple[int, int, int]
_Vote: TypeAlias = tuple[int, int]
"""A shift that would make a shared packet coincide, and that packet's time in the stretch."""

_AGREE_PS = 2 * PS_PER_S
_FLIGHT_PS = 10**7
_ANCHORS_A_LEVEL = 4096
_SPARSEST = 15
_VOTES_A_KNOT = 64
_MOST_NAMESAKES = 16


@dataclass(eq=False)
class Stretch:
    """A part of one log within which the steady time can be trusted."""

    log: Path
    before: "Stretch | None"
    """The previous stretch of the same log."""
    anchors: dict[_Name, list[int]] = field(default_factory=dict)
    """When a sample of the packets was first reported. A name recurs if boots are unknown."""
    knots: list[_Vote] = field(default_factory=list)
    """The shift to the common time, here and there; it changes as the clocks drift."""
    first_ps: int = 0
    last_ps: int = 0
    _mask: int = 0

    def mark(self, sightings: Sequence[Sighting]) -> None:
        if not self.anchors:
            self.first_ps = sightings[0][0]
        self.last_ps = sightings[-1][0]
        for sighting in sightings:
            if not hash(name := sighting[2]) >> 8 & self._mask:
                times_ps = self.anchors.setdefault(name, [])
                is_new = not times_ps or sighting[0] - times_ps[-1] > 2 * _AGREE_PS
                if is_new and len(times_ps) < _MOST_NAMESAKES:
                    times_ps.append(sighting[0])
        # Every log thins by the same hash, so the samples of any two still meet.
        if len(self.anchors) > _ANCHORS_A_LEVEL and self._mask < _SPARSEST:
            self._mask = 2 * self._mask + 1
            self.anchors = {n: t for n, t in self.anchors.items() if not hash(n) >> 8 & self._mask}

    def shift_ps(self, time_ps: int) -> int:
        after = bisect.bisect(self.knots, time_ps, key=lambda knot: knot[1])
        return self.knots[max(after - 1, 0)][0]


class _Verdict(NamedTuple):
    """The group of votes that places a stretch best."""

    sharp: int = 0
    """How many agree to within the clocks' drift, which only the very same packets can."""
    votes: Sequence[_Vote] = ()


def align(stretches: Sequence[Stretch]) -> list[Stretch]:
    """Give every stretch its knots. The first keeps its time; the best attested follows next.

    Returns those that had to go by their host's clock, as they share no packet with the rest.
    """
    holders = defaultdict(list)
    for stretch in stretches:
        for name in stretch.anchors:
            holders[name].append(stretch)
    votes: dict[Stretch, list[_Vote]] = {stretch: [] for stretch in stretches}
    waiting = dict.fromkeys(stretches, _Verdict())
    placed: dict[_Name, list[int]] = defaultdict(list)
    alone = []
    while waiting:
        stretch = max(waiting, key=lambda s: _priority(s, waiting[s]))
        verdict = waiting.pop(stretch)
        if verdict.sharp or (verdict.votes and not _follows_placed(stretch)):
            stretch.knots = _knots(votes[stretch], verdict.votes)
        else:
            stretch.knots = [(_usual_shift_ps(stretch), 0)]
            if stretch.before is None:
                alone.append(stretch)
        swayed = {later for later in waiting if later.before is stretch}
        for name, common_ps in _newly_placed(stretch, placed):
            for holder in filter(waiting.__contains__, holders[name]):
                votes[holder] += [(common_ps - t, t) for t in holder.anchors[name]]
                swayed.add(holder)
        for holder in swayed:
            waiting[holder] = _verdict(holder, votes[holder])
    return alone[1:]


def _priority(stretch: Stretch, verdict: _Verdict) -> tuple[bool, bool, int, int]:
    """Loose votes may be of namesakes whose own run is not placed yet, so they come last."""
    in_turn = _follows_placed(stretch) or (stretch.before is None and verdict.sharp > 0)
    return verdict.sharp > 0, in_turn, verdict.sharp, len(verdict.votes)


def _newly_placed(stretch: Stretch, placed: dict[_Name, list[int]]) -> Iterator[tuple[_Name, int]]:
    for name, times_ps in stretch.anchors.items():
        known = placed[name]
        for time_ps in times_ps:
            common_ps = time_ps + stretch.shift_ps(time_ps)
            if len(known) < _MOST_NAMESAKES and all(abs(common_ps - t) > _AGREE_PS for t in known):
                known.append(common_ps)
                yield name, common_ps


def _follows_placed(stretch: Stretch) -> bool:
    return stretch.before is not None and bool(stretch.before.knots)


def _usual_shift_ps(stretch: Stretch) -> int:
    return stretch.before.knots[-1][0] if stretch.before and stretch.before.knots else 0


def _verdict(stretch: Stretch, votes: list[_Vote]) -> _Verdict:
    """Of the groups that keep a log in order and are nearly the best, the least surprising."""
    usual_ps = _usual_shift_ps(stretch)
    if stretch.before and stretch.before.knots:
        least_ps = usual_ps + stretch.before.last_ps - stretch.first_ps - _AGREE_PS
        votes = [vote for vote in votes if vote[0] >= least_ps]
    groups: list[list[_Vote]] = []
    for vote in sorted(votes):
        if not groups or vote[0] - groups[-1][-1][0] > _AGREE_PS // 2:
            groups.append([])
        groups[-1].append(vote)
    verdicts = [_Verdict(_sharp(group), group) for group in groups]
    best = max(verdicts, key=lambda v: (v.sharp, len(v.votes)), default=_Verdict())
    rivals = [
        v for v in verdicts if v.sharp >= 0.8 * best.sharp and len(v.votes) >= 0.8 * len(best.votes)
    ]
    return min(rivals, key=lambda v: abs(v.votes[len(v.votes) // 2][0] - usual_ps), default=best)


def _sharp(group: list[_Vote]) -> int:
    in_time = sorted(group, key=lambda vote: vote[1])
    count = sum(
        abs(b[0] - a[0]) <= (b[1] - a[1]) // MOST_DRIFT + _FLIGHT_PS
        for a, b in itertools.pairwise(in_time)
    )
    return count if count >= max(3, len(group) // 8) else 0


def _knots(votes: list[_Vote], winners: Sequence[_Vote]) -> list[_Vote]:
    shift_ps, at_ps = winners[len(winners) // 2]
    near = [v for v in votes if abs(v[0] - shift_ps) <= _AGREE_PS + abs(v[1] - at_ps) // MOST_DRIFT]
    near.sort(key=lambda vote: vote[1])
    starts = range(0, max(len(near) - _VOTES_A_KNOT // 2, 1), _VOTES_A_KNOT)
    blocks = [near[start : start + _VOTES_A_KNOT] for start in starts]
    return [(statistics.median_low(v[0] for v in block), block[0][1]) for block in blocks]
