"""Tracking an input file from start to end; a database in bounded memory."""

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
from ftm_engine.formats.database import join_batches
from ftm_engine.formats.inputs import read_input_batches
from ftm_engine.formats.text import OnProgress
from ftm_engine.measurements import Broadcasts, Measurements, Ranges
from ftm_engine.signals import Observations
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.registry import default_method, make_tracker
from ftm_engine.tracking import in_venue, track, venue_options
from ftm_engine.truth import Recording
from ftm_tools.workflows.input_kinds import no_stations_to_exclude, unit_of, venue_beside

if TYPE_CHECKING:
    from ftm_engine.venue import Venue

_log = logging.getLogger(__name__)
_MOST_NOTICES_OF_A_KIND = 10
_NOTABLE_MOVE_M = 0.05


@dataclass
class FileRun:
    """One run. It warns of what the tracker notices, and of options that do not fit the file."""

    path: Path
    method: str | None
    """If None, the default for the file's kind."""
    options: Options
    venue: Venue | None = None
    """It fills in the options. For a phone walk, the floor files beside it stand in."""
    exclude: tuple[int, ...] = ()
    keep: bool = False
    """Keep all that `plot` needs, which takes memory in proportion to the file."""

    _clocks: ClockHistory | None = field(default=None, init=False)
    _read: list[Recording[Observations]] = field(default_factory=list, init=False)
    _fixes: list[Fixes] = field(default_factory=list, init=False)
    _seen: set[int] = field(default_factory=set, init=False)
    _notices: Counter[str] = field(default_factory=Counter, init=False)

    def fixes(self, on_progress: OnProgress | None = None) -> Iterator[Fixes]:
        """The fixes, in batches that are never empty."""
        batches = (self._prepared(part) for part in read_input_batches(self.path, on_progress))
        first = next(batches)
        count = unsure = 0
        self.method = self.method or default_method(first.kind)
        try:
            self.venue = self.venue or venue_beside(self.path, first.kind)
            if self.venue:
                self.options = venue_options(self.options, self.venue, self.method)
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
        if first.kind == "fingerprint":
            _log.info(
                "Positions count the table's grid cells. `ftm evaluate --cell M` gives metres."
            )
        if 2 * unsure > count:
            _log.warning("%.0f%% of the fixes are guesses (searching).", 100 * unsure / count)
        for station in sorted(set(self.exclude) - self._seen):
            _log.warning("%s has no station %d to exclude.", self.path, station)

    def plot(self, path: Path) -> None:
        from ftm_tools.plots.run import plot_run

        title = f"{self.path.name}: {self.method}" + (", smoothed" if self.options.smooth else "")
        plan = self.venue.map if self.venue else None
        fixes, recording = Fixes.concatenate(self._fixes), join_batches(self._read)
        plot_run(
            path, title, fixes, recording, plan, self._clocks, unit_of(recording.measurements.kind)
        )

    def _prepared(self, part: Recording[Observations]) -> Observations:
        batch = part.measurements
        if isinstance(batch, Broadcasts | Ranges):
            batch = self._with_stations(batch)
        elif self.exclude:
            raise no_stations_to_exclude(self.path, batch.kind)
        if self.keep:
            self._read.append(Recording(batch, part.truth))
        return batch

    def _with_stations(self, batch: Measurements) -> Measurements:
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
        return batch.without(self.exclude) if self.exclude else batch

    def _note(self, fixes: Fixes) -> None:
        if self.keep:
            self._fixes.append(fixes)
        for notice in fixes.notices:
            self._notices[notice.kind] += 1
            if self._notices[notice.kind] <= _MOST_NOTICES_OF_A_KIND:
                _log.warning("row %d: %s", notice.row, notice.message)
            elif self._notices[notice.kind] == _MOST_NOTICES_OF_A_KIND + 1:
                _log.warning("further notices of the kind %s are not shown.", notice.kind)
