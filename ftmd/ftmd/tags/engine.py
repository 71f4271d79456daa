"""Each venue's pipeline, in a hub or in a worker. One thread at a time uses this.

The kernels are imported with the first tag, so a hub that has none never loads a compiler.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from ftm_engine._imports import load
from ftm_engine.errors import FtmError, quoted
from ftm_engine.tags.layout import Layout
from ftm_engine.tags.packing import Rows
from ftm_engine.tags.reports import Report
from ftm_engine.tags.windows import Windows
from ftmd.tags.directory import ZoneKey
from ftmd.tags.patience import Patience

if TYPE_CHECKING:
    from ftm_engine.tags.pipeline import Pipeline

_AHEAD_NS = 2 * 10**9
_log = logging.getLogger(__name__)


class Crossing(NamedTuple):
    tag: str
    time: float
    zone: ZoneKey
    entered: bool


@dataclass
class Progress:
    """What a batch of reports gave."""

    fixes: list[tuple[str, Rows]] = field(default_factory=list)
    crossings: list[Crossing] = field(default_factory=list)
    left_out: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True)
class Standing:
    """How a venue's stations stand."""

    waiting: int = 0
    """Stamps whose windows are open."""
    ahead: frozenset[int] = frozenset()
    """Stations whose next reports could only wait too."""
    given_up: tuple[int, ...] = ()


def standing_of(windows: Windows, waiting: int) -> Standing:
    awaited = windows.awaited()
    rear_ns = min(awaited.values(), default=0)
    ahead = frozenset(s for s, ns in awaited.items() if ns > rear_ns + _AHEAD_NS)
    return Standing(waiting, ahead, tuple(windows.given_up))


class TagEngine:
    def __init__(self) -> None:
        self.failing: set[str] = set()
        self.patience: dict[str, Patience] = defaultdict(Patience)
        self._layouts: Mapping[str, Layout] = {}
        self._limits = 0.0, 0
        self._pipelines: dict[str, Pipeline] = {}

    def resume(
        self,
        tracks: Mapping[str, bytes],
        layouts: Mapping[str, Layout],
        idle_s: float,
        max_tags: int,
    ) -> list[Crossing]:
        """Go on from a snapshot, with these venues. Gives an entry for each tag in a zone."""
        self._layouts, self._limits = layouts, (idle_s, max_tags)
        self._pipelines, self.failing = {}, set()
        for venue in tracks.keys() & layouts.keys():
            try:
                self._pipelines[venue] = self._pipeline(venue, tracks[venue])
            except FtmError as error:
                _log.warning("The tags of %s are tracked afresh: %s", quoted(venue), error)
        pipelines = self._pipelines.items()
        return [c for v, p in pipelines for c in self._named(v, p.tracker.occupants())]

    def snapshot(self) -> dict[str, bytes]:
        return {venue: pipeline.to_bytes() for venue, pipeline in self._pipelines.items()}

    def feed(self, venue: str, data: bytes, progress: Progress) -> None:
        """Add what a packed report gives to `progress`."""
        receptions = 0
        try:
            receptions = len((report := Report.from_bytes(data)).receptions)
            if venue in self._layouts:
                self._feed(venue, report, progress)
            else:
                progress.left_out["unknown-station"] += receptions
        except Exception as error:  # One venue's fault must not stop the others, or the daemon.
            progress.left_out["fault"] += receptions
            self._fail(venue, error)

    def standings(self) -> dict[str, Standing]:
        return {v: standing_of(p.windows, p.windows.pending) for v, p in self._pipelines.items()}

    def overdue(self, now_s: float, patience_s: float) -> Iterator[tuple[str, int]]:
        """The stations to give up, and their venues."""
        for venue, pipeline in self._pipelines.items():
            for station in self.patience[venue].overdue(pipeline.windows, now_s, patience_s):
                yield venue, station

    def wait_anew(self) -> None:
        for patience in self.patience.values():
            patience.forget()

    def erase(self, tag: str) -> None:
        for pipeline in self._pipelines.values():
            pipeline.erase(tag.encode())

    def _feed(self, venue: str, report: Report, progress: Progress) -> None:
        pipeline = self._pipelines.get(venue)
        if pipeline and self.patience[venue].is_stranded(pipeline.windows, report):
            _log.warning("The stations' dates went back, so %s is tracked afresh.", quoted(venue))
            progress.crossings += self._named(venue, pipeline.tracker.expire(2**63 - 1))
            pipeline = None
        if pipeline is None:
            pipeline = self._pipelines[venue] = self._pipeline(venue, None)
        before = pipeline.left_out
        fixes, crossings = pipeline.feed([report])
        progress.left_out += pipeline.left_out - before
        if len(fixes):
            progress.fixes.append((venue, fixes))
            self.failing.discard(venue)
        progress.crossings += self._named(venue, crossings)

    def _pipeline(self, venue: str, state: bytes | None) -> "Pipeline":
        kind: type[Pipeline] = load("ftm_engine.tags.pipeline:Pipeline")
        settings = self._layouts[venue], *self._limits
        return kind(*settings) if state is None else kind.from_bytes(state, *settings)

    def _named(self, venue: str, crossings: Rows) -> list[Crossing]:
        zones = [(venue, floor, name) for floor, name in self._layouts[venue].zones]
        return [
            Crossing(tag.decode(), time_ns / 1e9, zones[zone], entered)
            for tag, time_ns, zone, entered in crossings.tolist()
        ]

    def _fail(self, venue: str, error: Exception) -> None:
        self._pipelines.pop(venue, None)
        if venue not in self.failing:
            cause = None if isinstance(error, FtmError) else error
            _log.error("Cannot track the tags of %s: %s", quoted(venue), error, exc_info=cause)
        self.failing.add(venue)
