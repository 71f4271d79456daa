"""Each venue's pipeline, fed from the store. One thread at a time uses this.

The kernels are imported with the first tag, so a hub that has none never loads a compiler.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ftm_engine._imports import load
from ftm_engine.errors import FtmError, quoted
from ftm_engine.tags.layout import Layout
from ftm_engine.tags.packing import Rows
from ftm_engine.tags.reports import Report
from ftmd.hub.config import HubConfig
from ftmd.hub.tag_store import Crossing, TagStore
from ftmd.tags.patience import Patience

if TYPE_CHECKING:
    from ftm_engine.tags.pipeline import Pipeline

_AHEAD_NS = 2 * 10**9
_log = logging.getLogger(__name__)


@dataclass
class Progress:
    """What a batch of reports gave."""

    reports: int = 0
    is_partial: bool = False
    """More were waiting."""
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


class TagEngine:
    def __init__(self, store: TagStore) -> None:
        self.fed = 0
        """The id of the last report that has been fed."""
        self.standings: dict[str, Standing] = {}
        self.failing: set[str] = set()
        self._store, self._config = store, HubConfig.model_validate({})
        self._layouts: Mapping[str, Layout] = {}
        self._pipelines: dict[str, Pipeline] = {}
        self._patience: dict[str, Patience] = defaultdict(Patience)

    def resume(
        self, tracks: Mapping[str, bytes], layouts: Mapping[str, Layout], config: HubConfig
    ) -> list[Crossing]:
        """Go on from a snapshot, with these venues. Gives an entry for each tag in a zone."""
        self._layouts, self._config, self._pipelines, self.failing = layouts, config, {}, set()
        for venue in tracks.keys() & layouts.keys():
            try:
                self._pipelines[venue] = self._pipeline(venue, tracks[venue])
            except FtmError as error:
                _log.warning("The tags of %s are tracked afresh: %s", quoted(venue), error)
        self._take_stock()
        pipelines = self._pipelines.items()
        return [c for v, p in pipelines for c in self._named(v, p.tracker.occupants())]

    def snapshot(self) -> dict[str, bytes]:
        return {venue: pipeline.to_bytes() for venue, pipeline in self._pipelines.items()}

    def advance(self) -> Progress:
        """Feed the next few reports."""
        rows, is_partial = self._store.reports(self.fed)
        progress = Progress(len(rows), is_partial)
        for report_id, venue, data in rows:
            self.fed, receptions = report_id, 0
            try:
                receptions = len((report := Report.from_bytes(data)).receptions)
                if venue in self._layouts:
                    self._feed(venue, report, progress)
                else:
                    progress.left_out["unknown-station"] += receptions
            except Exception as error:  # One venue's fault must not stop the others, or the hub.
                progress.left_out["fault"] += receptions
                self._fail(venue, error)
        self._take_stock()
        return progress

    def overdue(self, now_s: float) -> Iterator[tuple[str, int]]:
        """The stations to give up, and their venues."""
        for venue, pipeline in self._pipelines.items():
            patience_s = self._config.tag_patience_s
            for station in self._patience[venue].overdue(pipeline.windows, now_s, patience_s):
                yield venue, station

    def wait_anew(self) -> None:
        for patience in self._patience.values():
            patience.forget()

    def erase(self, tag: str) -> None:
        for pipeline in self._pipelines.values():
            pipeline.erase(tag.encode())

    def _feed(self, venue: str, report: Report, progress: Progress) -> None:
        pipeline = self._pipelines.get(venue)
        if pipeline and self._patience[venue].is_stranded(pipeline.windows, report):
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
        settings = self._layouts[venue], self._config.tag_idle_s, self._config.max_tags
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

    def _take_stock(self) -> None:
        standings = {}
        for venue, pipeline in self._pipelines.items():
            windows, awaited = pipeline.windows, pipeline.windows.awaited()
            rear_ns = min(awaited.values(), default=0)
            ahead = frozenset(s for s, ns in awaited.items() if ns > rear_ns + _AHEAD_NS)
            standings[venue] = Standing(windows.pending, ahead, tuple(windows.given_up))
        self.standings = standings
