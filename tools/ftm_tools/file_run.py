"""Tracking a database file from start to end, in bounded memory."""

from __future__ import annotations

import itertools
import logging
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from ftm_engine.clock_history import ClockHistory
from ftm_engine.errors import FtmError, UnsuitableError
from ftm_engine.fixes import Fixes, State
from ftm_engine.formats.database import join_batches, read_batches
from ftm_engine.formats.text import OnProgress
from ftm_engine.measurements import Measurements
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.registry import make_tracker
from ftm_engine.tracking import in_venue, track
from ftm_engine.truth import Recording

if TYPE_CHECKING:
    from ftm_engine.venue import Venue

_log = logging.getLogger(__name__)
_MOST_NOTICES_OF_A_KIND = 10
_NOTABLE_MOVE_M = 0.05


@dataclass
class FileRun:
    """One run. It warns of what the tracker notices, and of options that do not fit the file."""

    path: Path
    method: str
    options: Options
    venue: Venue | None = None
    exclude: tuple[int, ...] = ()
    keep: bool = False
    """Keep all that `plot` needs, which takes memory in proportion to the file."""

    _clocks: ClockHistory | None = field(default=None, init=False)
    _read: list[Recording[Measurements]] = field(default_factory=list, init=False)
    _fixes: list[Fixes] = field(default_factory=list, init=False)
    _seen: set[int] = field(default_factory=set, init=False)
    _notices: Counter[str] = field(default_factory=Counter, init=False)

    def fixes(self, on_progress: OnProgress | None = None) -> Iterator[Fixes]:
        """The fixes, in batches that are never empty."""
        batches = (self._prepared(part) for part in read_batches(self.path, on_progress))
        first = next(batches)
        count = unsure = 0
        try:
            tracker = make_tracker(first.kind, self.method, self.options)
            if self.keep:
                tracker = self._clocks = ClockHistory(tracker)
            for fixes in track(tracker, itertools.chain([first], batches)):
                self._note(fixes)
                count += len(fixes)
                unsure += int((fixes.state == State.SEARCHING).sum())
                if len(fixes):
                    yield fixes
        except UnsuitableError as error:
            raise FtmError(f"{self.path}: {error}") from error
        if not count:
            raise FtmError(
                f"{self.path}: the recording ends before a first fix. Record for longer."
            )
        if 2 * unsure > count:
            _log.warning("%.0f%% of the fixes are guesses (searching).", 100 * unsure / count)
        for station in sorted(set(self.exclude) - self._seen):
            _log.warning("%s has no station %d to exclude.", self.path, station)

    def plot(self, path: Path) -> None:
        from ftm_tools.plots.run import plot_run

        title = f"{self.path.name}: {self.method}" + ", smoothed" * self.options.smooth
        plan = self.venue.map if self.venue else None
        fixes, recording = Fixes.concatenate(self._fixes), join_batches(self._read)
        plot_run(path, title, fixes, recording, plan, self._clocks)

    def _prepared(self, part: Recording[Measurements]) -> Measurements:
        batch = part.measurements
        new = batch.stations.keys() - self._seen
        self._seen |= new
        if self.venue:
            stated, batch = batch.stations, in_venue(batch, self.venue)
            for station in sorted(new):
                moved_m = math.dist(stated[station], batch.stations[station])
                if moved_m > _NOTABLE_MOVE_M:
                    message = (
                        "the venue puts station %d %.2f m from where %s does; using the venue."
                    )
                    _log.warning(message, station, moved_m, self.path)
        if self.exclude:
            batch = batch.without(self.exclude)
        if self.keep:
            self._read.append(Recording(batch, part.truth))
        return batch

    def _note(self, fixes: Fixes) -> None:
        if self.keep:
            self._fixes.append(fixes)
        for notice in fixes.notices:
            self._notices[notice.kind] += 1
            if self._notices[notice.kind] <= _MOST_NOTICES_OF_A_KIND:
                _log.warning("row %d: %s", notice.row, notice.message)
            elif self._notices[notice.kind] == _MOST_NOTICES_OF_A_KIND + 1:
                _log.warning("further notices of the kind %s are not shown.", notice.kind)
