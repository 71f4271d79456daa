"""Puts stretches of log from hosts whose clocks disagree on one time, by the packets they share."""

import bisect
import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

from ftm_capture.normalise.intake import MOST_DRIFT, Sighting
from ftm_engine.units import PS_PER_S

_Vote: TypeAlias = tuple[int, int]
"""A shift that would make a shared packet coincide, and that packet's time in the stretch."""

_AGREE_PS = 2 * PS_PER_S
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
    anchors: dict[tuple[int, int, int], list[int]] = field(default_factory=dict)
    """When a sample of the packets was first reported. A name recurs if boots are unknown."""
    knots: list[_Vote] = field(default_factory=list)
    """The shift to the common time, here and there; it changes as the clocks drift."""
    _mask: int = 0

    def mark(self, sightings: Sequence[Sighting]) -> None:
        for sighting in sightings:
            if not hash(name := sighting[2]) >> 8 & self._mask:
                times_ps = self.anchors.setdefault(name, [])
                if not times_ps or sighting[0] - times_ps[-1] > 2 * _AGREE_PS:
                    times_ps.append(sighting[0])
        # Every log thins by the same hash, so the samples of any two still meet.
        if len(self.anchors) > _ANCHORS_A_LEVEL and self._mask < _SPARSEST:
            self._mask = 2 * self._mask + 1
            self.anchors = {n: t for n, t in self.anchors.items() if not hash(n) >> 8 & self._mask}

    def shift_ps(self, time_ps: int) -> int:
        after = bisect.bisect(self.knots, time_ps, key=lambda knot: knot[1])
        return self.knots[max(after - 1, 0)][0]


def align(stretches: Sequence[Stretch]) -> list[Stretch]:
    """Give every stretch its knots. The first keeps its time; the best attested follows next.

    Returns those that had to go by their host's clock, as they share no packet with the rest.
    """
    holders = defaultdict(list)
    for stretch in stretches:
        for name in stretch.anchors:
            holders[name].append(stretch)
    votes: dict[Stretch, list[_Vote]] = {stretch: [] for stretch in stretches}
    agreed: dict[Stretch, list[_Vote]] = {stretch: [] for stretch in stretches}
    placed: dict[tuple[int, int, int], list[int]] = defaultdict(list)
    alone = []
    while agreed:
        stretch = max(agreed, key=lambda s: len(agreed[s]))
        if winners := agreed.pop(stretch):
            stretch.knots = _knots(votes[stretch], winners)
        else:
            stretch.knots = [(_usual_shift_ps(stretch), 0)]
            if stretch.before is None:
                alone.append(stretch)
        swayed = set()
        for name, times_ps in stretch.anchors.items():
            for time_ps in times_ps[:_MOST_NAMESAKES]:
                common_ps = time_ps + stretch.shift_ps(time_ps)
                known = placed[name]
                if len(known) < _MOST_NAMESAKES and all(
                    abs(common_ps - other) > _AGREE_PS for other in known
                ):
                    known.append(common_ps)
                    for holder in filter(agreed.__contains__, holders[name]):
                        votes[holder] += [(common_ps - t, t) for t in holder.anchors[name]]
                        swayed.add(holder)
        for holder in swayed:
            agreed[holder] = _majority(votes[holder], _usual_shift_ps(holder))
    return alone[1:]


def _usual_shift_ps(stretch: Stretch) -> int:
    before = stretch.before
    return before.knots[-1][0] if before and before.knots else 0


def _majority(votes: list[_Vote], usual_ps: int) -> list[_Vote]:
    """The largest group of votes that agree; of groups nearly as large, the least surprising."""
    votes.sort()
    groups = [[votes[0]]]
    for vote in votes[1:]:
        if vote[0] - groups[-1][-1][0] > _AGREE_PS // 2:
            groups.append([])
        groups[-1].append(vote)
    largest = max(map(len, groups))
    rivals = [group for group in groups if len(group) >= 0.8 * largest]
    return min(rivals, key=lambda group: abs(group[len(group) // 2][0] - usual_ps))


def _knots(votes: list[_Vote], winners: list[_Vote]) -> list[_Vote]:
    shift_ps, at_ps = winners[len(winners) // 2]
    near = [v for v in votes if abs(v[0] - shift_ps) <= _AGREE_PS + abs(v[1] - at_ps) // MOST_DRIFT]
    near.sort(key=lambda vote: vote[1])
    starts = range(0, max(len(near) - _VOTES_A_KNOT // 2, 1), _VOTES_A_KNOT)
    blocks = [near[start : start + _VOTES_A_KNOT] for start in starts]
    return [(statistics.median_low(v[0] for v in block), block[0][1]) for block in blocks]
