"""Ranges between stations, from every kind of file that can hold them."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ftm_capture.importers.interface import Reading
from ftm_capture.importers.sources import Source, find_sources
from ftm_capture.normalise import Report, normalise_logs
from ftm_capture.normalise.two_way import RangeIntake, RangeRows
from ftm_engine.anchors.links import Samples, beacon_ranges
from ftm_engine.anchors.links_file import is_links_file, read_link_ranges
from ftm_engine.calibration import apply_calibration
from ftm_engine.errors import InputError
from ftm_engine.formats.database import read_database
from ftm_engine.measurements import Broadcasts, Ranges
from ftm_engine.units import CLIENT, Position
from ftm_engine.venue import Station, Venue
from ftm_tools.progress import progress
from ftm_tools.workflows.known_distances import is_log

_log = logging.getLogger(__name__)
_SAY_WHERE = "If it was recorded at a station, give it as --station ID FILE."


@dataclass
class StationRanges:
    venue: Venue
    samples: list[Samples] = field(default_factory=list)
    stated: dict[int, Position] = field(default_factory=dict)
    """The positions that the files themselves state."""

    def read(self, paths: Sequence[Path], client: str | None = None) -> None:
        """Tables of links, broadcast databases, and the logs of any number of stations."""
        for path in paths:
            _refuse_pipe(path)
        logs = [path for path in paths if is_log(path)]
        for path in paths:
            if path in logs:
                continue
            if is_links_file(path):
                self.samples += read_link_ranges(path, self.venue)
            elif isinstance(rows := _database(path), Broadcasts):
                self.samples += beacon_ranges(rows)
                self.stated |= rows.stations
            else:
                raise InputError(path, "it holds a client's two-way ranges", _SAY_WHERE)
        if logs:
            self._read_logs(logs, client)

    def read_at(self, station: int, path: Path) -> None:
        """A two-way database or log that was recorded where a station stands."""
        _refuse_pipe(path)
        found: list[Broadcasts | Ranges]
        if is_log(path):
            found = [self._logged_ranges(source) for source in find_sources([path])]
        else:
            found = [] if is_links_file(path) else [_database(path)]
        if not (ranges := [rows for rows in found if isinstance(rows, Ranges) and len(rows)]):
            cure = (
                "A log needs the stations' MAC addresses in --venue; other files need no --station."
            )
            raise InputError(path, "it holds no two-way range to a station", cure)
        for rows in ranges:
            self._add_ranges(station, rows)

    def _read_logs(self, logs: list[Path], client: str | None) -> None:
        sources = find_sources(logs, client, note=_log.warning)
        own = [source for source in sources if source.node != CLIENT]
        for source in own:
            self._add_ranges(source.node, self._logged_ranges(source))
        # Beacons carry the stations' stamps, so a client's log serves if the stations have none.
        paths = [path for source in own or sources for path in source.paths]
        rows = _logged_beacons(paths, self.venue)
        if not own and not len(rows):
            raise InputError(paths[0], "it is a client's log with no beacons", _SAY_WHERE)
        self.stated |= rows.stations
        # The normaliser leaves out a station with no position, so each gets a dummy.
        if unstated := {source.node for source in own} - {*rows.stations, *self.venue.positions}:
            added = tuple(
                Station.model_validate({"id": i, "position": (0, 0, 0)}) for i in unstated
            )
            venue = self.venue.model_copy(update={"stations": self.venue.stations + added})
            rows = _logged_beacons(paths, venue)
        self.samples += beacon_ranges(rows)

    def _logged_ranges(self, source: Source) -> Ranges:
        report = Report()
        intake = RangeIntake(self.venue, report, drop_repeats=source.is_raw)
        macs = {s.mac: s.id for s in self.venue.stations if s.mac}
        measured = [
            result
            for path in source.paths
            for result in intake.take(source.importer.read(path, Reading(stations=macs)))
        ]
        for warning in report.warnings():
            _log.warning("%s: %s", source.paths[0], warning)
        return RangeRows(self.venue, report).batch(measured)[0]

    def _add_ranges(self, station: int, rows: Ranges) -> None:
        self.samples += _by_responder(station, apply_calibration(rows, self.venue))
        self.stated |= rows.stations


def _logged_beacons(paths: list[Path], venue: Venue) -> Broadcasts:
    with progress("Reading beacons") as on_progress:
        rows = normalise_logs(paths, venue, kind="broadcast", on_progress=on_progress).measurements
    assert isinstance(rows, Broadcasts)
    return rows


def _database(path: Path) -> Broadcasts | Ranges:
    with progress(f"Reading {path.name}") as on_progress:
        return read_database(path, on_progress).measurements


def _by_responder(station: int, rows: Ranges) -> Iterator[Samples]:
    for other in np.unique(rows.station).tolist():
        yield station, other, rows.range_m[rows.station == other]


def _refuse_pipe(path: Path) -> None:
    """Each file is read twice: once for its kind."""
    if path.exists() and not (path.is_dir() or path.is_file()):
        raise InputError(path, "this is a pipe or a device", "Save it to a file first.")
