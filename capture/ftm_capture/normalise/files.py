"""Normalises the logs of any number of nodes."""

import functools
import itertools
import os
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ftm_capture.events import Announcement, Event, RangeResult
from ftm_capture.importers.interface import DEFAULT_PERIOD_S, Reading
from ftm_capture.importers.sources import Source, find_sources
from ftm_capture.normalise.align import Stretch
from ftm_capture.normalise.broadcast import BroadcastRows
from ftm_capture.normalise.intake import Intake, Sighting
from ftm_capture.normalise.report import Reason, Report, node_name
from ftm_capture.normalise.spool import CHUNK, Relays, Spool
from ftm_capture.normalise.two_way import Measured, RangeIntake, RangeRows
from ftm_capture.records import StampFilter
from ftm_engine.arrays import Ints
from ftm_engine.errors import FtmError
from ftm_engine.measurements import Kind, Measurements
from ftm_engine.units import CLIENT, PS_PER_S
from ftm_engine.venue import Venue

_MERGE_HOLD_PS = 6 * PS_PER_S
_READING_SHARE = 0.65
_MANY_CONFLICTS = 20


@dataclass(frozen=True)
class Normalised:
    measurements: Measurements
    host_ns: Ints
    """Each row's time on the client's host, which is what ground truth is matched by."""
    report: Report


def normalise_logs(
    paths: Iterable[str | os.PathLike[str]],
    venue: Venue | None = None,
    *,
    kind: Kind | None = None,
    client: str | None = None,
    captures: Mapping[Path, int] | None = None,
    period_s: float = DEFAULT_PERIOD_S,
    on_progress: Callable[[float], None] = lambda _: None,
) -> Normalised:
    """Merge logs, or folders of them, into measurements; the report says why if there are none.

    A client's raw log alone gives exactly the rows that the client had live. `kind` and `client`
    choose where the logs hold several, and `period_s` times the files that have no times.
    `captures` adds packet captures made on stations, with their ids; any other is the client's.
    """
    report = Report()
    venue = venue or Venue.model_validate({})
    sources = find_sources(paths, client, captures, report.note)
    as_live = len(sources) == 1 and sources[0].is_raw and sources[0].node == CLIENT
    share = 1.0 if as_live else _READING_SHARE
    reader = _Reader(sources, venue, kind, period_s, report, lambda done: on_progress(share * done))
    rows = BroadcastRows(venue, report, 0 if as_live else _MERGE_HOLD_PS)
    if as_live:
        intake = Intake(CLIENT, report)
        rows.add(intake.take(reader.broadcast_events(sources[0])))
        rows.add(intake.finish())
    else:
        _merge(sources, reader, rows, report, lambda done: on_progress(share + (1 - share) * done))
    if reader.kind == "two-way":
        if not as_live:
            reader.ranges.sort(key=lambda measured: measured.time_ns)
        return Normalised(*RangeRows(venue, report).batch(reader.ranges), report)
    rows.finish()
    normalised = Normalised(*rows.drain(), report)
    _refuse_two_clients(sources, report)
    if report.rows and not report.client_rows:
        report.note("no row is the client's, so none gives a position. Add the client's log.")
    return normalised


class _Reader:
    """Reads each source once: keeps its ranges, and passes on the rest."""

    def __init__(
        self,
        sources: Sequence[Source],
        venue: Venue,
        kind: Kind | None,
        period_s: float,
        report: Report,
        on_progress: Callable[[float], None],
    ) -> None:
        self.kind = kind
        self.ranges: list[Measured] = []
        self._chosen, self._first_path = kind is not None, Path()
        self._venue, self._period_s, self._report = venue, period_s, report
        self._on_progress = on_progress
        self._done_bytes = 0
        self._all_bytes = sum(path.stat().st_size for source in sources for path in source.paths)

    def broadcast_events(
        self, source: Source, wanted: StampFilter | None = None
    ) -> Iterator[Event]:
        # Other programs' times may be so coarse that two equal results are two measurements.
        results = RangeIntake(self._venue, self._report, drop_repeats=source.is_raw)
        for path in source.paths:
            for event in self._events(source, path, wanted):
                if type(event) is not RangeResult:
                    if self.kind == "broadcast" or self._wanted("broadcast", path):
                        yield event
                elif source.node != CLIENT:
                    self._report.leave_out(Reason.SKIPPED, f"a station's range in {path}")
                elif self.kind == "two-way" or self._wanted("two-way", path):
                    self.ranges += results.take((event,))

    def _events(self, source: Source, path: Path, wanted: StampFilter | None) -> Iterator[Event]:
        size = path.stat().st_size
        reading = Reading(
            period_s=self._period_s,
            node=source.node,
            wanted=wanted,
            stations={s.mac: s.id for s in self._venue.stations if s.mac},
            on_progress=lambda part: self._on_progress(
                (self._done_bytes + part * size) / self._all_bytes
            ),
        )
        yield from source.importer.read(path, reading)
        self._done_bytes += size
        for what, count in reading.skipped.items():
            self._report.leave_out(Reason.SKIPPED, f"{what} in {path}", count)
        if reading.assumed_period:
            reading.notes.append(
                f"it has no times, so rounds of ranging are taken to be {self._period_s:g} s "
                "apart. --period sets that"
            )
        for note in reading.notes:
            self._report.note(f"{path}: {note}.")

    def _wanted(self, kind: Kind, path: Path) -> bool:
        if self.kind is None:
            self.kind, self._first_path = kind, path
        elif not self._chosen:
            raise FtmError(
                f"the logs hold both {self.kind} measurements ({self._first_path}) and {kind} ones "
                f"({path}), and a database holds one kind. Choose with --mode broadcast or "
                "--mode two-way."
            )
        return self.kind == kind


def _merge(
    sources: Sequence[Source],
    reader: _Reader,
    rows: BroadcastRows,
    report: Report,
    on_progress: Callable[[float], None],
) -> None:
    with tempfile.TemporaryFile() as file:
        spool, relays = Spool(file), Relays(report)
        for source in reversed(sources):  # The client last: most of its log is then known.
            events = reader.broadcast_events(source, functools.partial(relays.wanted, source.node))
            _spool(source, events, rows, spool, report)
        for stretch in spool.align(sources[0].paths[0]):
            report.note(
                f"the start of {stretch.log} shares no packet with the other logs, so its "
                "host's clock decides its place. Check that it is of the same recording."
            )
        merged = spool.merged()
        for done in range(0, spool.count, CHUNK):
            on_progress(done / spool.count)
            rows.add(itertools.islice(merged, CHUNK))


def _spool(
    source: Source, events: Iterable[Event], rows: BroadcastRows, spool: Spool, report: Report
) -> None:
    intake = Intake(source.node, report)
    stretch, breaks = Stretch(source.paths[0], None), 0
    chunk: list[Sighting] = []
    announced: dict[int, object] = {}
    for item in intake.take(events):
        if isinstance(item, Announcement):
            if announced.get(item.station) != (item.position_m, item.period_s):
                announced[item.station] = item.position_m, item.period_s
                rows.add([item])
            continue
        if intake.breaks != breaks or len(chunk) >= CHUNK:
            spool.add(stretch, chunk)
            chunk = []
            if intake.breaks != breaks:
                stretch, breaks = Stretch(stretch.log, stretch), intake.breaks
        chunk.append(item)
    spool.add(stretch, chunk + intake.finish())


def _refuse_two_clients(sources: Sequence[Source], report: Report) -> None:
    """Clients with no names show only by stamping the same packets differently."""
    logs = [str(source.paths[0]) for source in sources if source.node == CLIENT]
    conflicts = report.left_out.get(Reason.CONFLICT, Counter())[node_name(CLIENT)]
    if len(logs) > 1 and conflicts >= min(_MANY_CONFLICTS, max(report.client_rows // 2, 1)):
        raise FtmError(
            f"{' and '.join(logs)} stamp the same packets differently, so they are of several "
            "clients. Give one client's log at a time, and a station's capture with --station."
        )
