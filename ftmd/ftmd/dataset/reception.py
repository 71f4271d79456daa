"""How well a client heard each station, and what is wrong with that."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from ftm_capture.events import RangeResult, RangeStatus
from ftm_capture.normalise.report import Reason, Report
from ftm_capture.rawlog import read_log
from ftm_engine.arrays import Floats
from ftm_engine.errors import UnsuitableError, quoted
from ftm_engine.measurements import MIN_STATIONS, Broadcasts
from ftm_engine.resolution import refuse_coarse_stamps
from ftm_engine.venue import Venue
from ftmd.dataset.messages import Finding, Level, StationQuality
from ftmd.dataset.walk import Walk

Stretch: TypeAlias = tuple[float, float]

_GAP_S = 3.0
_SILENCE_S = 6.0
_NEAR_M = 15.0
_REDO_GAPS, _REDO_SILENCE = 0.1, 0.5
_SOME_LOSS, _REDO_LOSS = 0.35, 0.7
_FEWEST_TRIES = 10


def station_qualities(walk: Walk, venue: Venue) -> list[StationQuality]:
    is_broadcast = isinstance(walk.rows, Broadcasts)
    failures_s = {} if is_broadcast or not walk.log.exists() else _failures_s(walk, venue)
    qualities = []
    for station in sorted({*venue.positions, *walk.senders.tolist()}):
        rows = walk.own[walk.senders == station]
        time_s = walk.time_s[rows]
        silences = _holes(time_s, walk.length_s, _SILENCE_S) if len(rows) else [(0, walk.length_s)]
        if isinstance(walk.rows, Broadcasts):
            steps = np.diff(walk.rows.packet[rows])[np.diff(time_s) < _SILENCE_S]
            steps = steps[steps > 0]  # A restart counts from 0 again.
            good, lost = len(steps), int(steps.sum()) - len(steps)
        else:  # A client asks only the nearest stations, and one not asked is not silent.
            failed_s = np.array(failures_s.get(station, []))
            good, lost = len(rows), len(failed_s) - _count_within(failed_s, silences)
            silences = [s for s in silences if _count_within(failed_s, [s]) >= 2]
        loss = round(lost / (good + lost), 3) if good + lost >= _FEWEST_TRIES else None
        rounded = [(round(a, 1), round(b, 1)) for a, b in silences]
        qualities.append(StationQuality(id=station, rows=len(rows), loss=loss, silences=rounded))
    return qualities


def check_reception(
    walk: Walk, stations: Sequence[StationQuality], venue: Venue
) -> Iterator[Finding]:
    yield from (stamps := list(_check_stamps(walk)))
    if not len(walk.own):
        if walk.node.missing_from is None and not any(f.level == "redo" for f in stamps):
            cause = "it measured nothing that can be used"
            cure = "Run `ftm doctor` there, and check that the stations are on and in the venue."
            yield Finding("redo", "no-measurements", cause, cure)
        return
    if (heard := sum(station.rows > 0 for station in stations)) < MIN_STATIONS:
        cause = f"it heard only {heard} of the stations, and a position needs {MIN_STATIONS}"
        yield Finding("redo", "few-stations", cause, "Start more stations within its reach.")
    gaps = _holes(walk.time_s[walk.own], walk.length_s, _GAP_S)
    if gaps:
        level: Level = "redo" if _total_s(gaps) > _REDO_GAPS * walk.length_s else "warning"
        cure = "Check that it stays awake and within reach, and look in its journal."
        yield Finding(level, "gap", f"it measured nothing {describe_stretches(gaps)}", cure)
    for station in stations:
        yield from _check_silence(walk, station, gaps, venue)
    yield from _check_loss(stations, venue)
    if isinstance(walk.rows, Broadcasts):
        yield from _check_links(walk.rows, venue)


def station_name(station: int, venue: Venue) -> str:
    name = next((s.name for s in venue.stations if s.id == station), None)
    return f"station {station}" + (f" ({quoted(name)})" if name else "")


def describe_stretches(stretches: Sequence[Stretch]) -> str:
    shown = ", ".join(f"{begun:.0f}–{ended:.0f} s" for begun, ended in stretches[:4])
    return f"for {_total_s(stretches):.0f} s (at {shown}{', …' * (len(stretches) > 4)})"


def _failures_s(walk: Walk, venue: Venue) -> dict[int, list[float]]:
    ids = {station.mac: station.id for station in venue.stations}
    failures_s = defaultdict(list)
    for event in read_log(walk.log):
        if type(event) is RangeResult and event.status != RangeStatus.SUCCESS and event.mac in ids:
            failures_s[ids[event.mac]].append(event.host_ns / 1e9 - walk.zero_s)
    return failures_s


def _holes(time_s: Floats, length_s: float, shortest_s: float) -> list[Stretch]:
    """Longer than `shortest_s`, and than a slow schedule's ordinary pauses."""
    edges_s = np.unique(np.concatenate([[0, length_s], time_s.clip(0, length_s)]))
    steps_s = np.diff(edges_s)
    usual_s = np.percentile(steps_s, 90, method="lower") if len(steps_s) > 20 else 0.0
    long = np.flatnonzero(steps_s > max(shortest_s, 2 * float(usual_s)))
    return [(float(edges_s[at]), float(edges_s[at + 1])) for at in long]


def _total_s(stretches: Sequence[Stretch]) -> float:
    return sum(ended - begun for begun, ended in stretches)


def _count_within(time_s: Floats, stretches: Sequence[Stretch]) -> int:
    return sum(int(((time_s >= begun) & (time_s <= ended)).sum()) for begun, ended in stretches)


def _check_stamps(walk: Walk) -> Iterator[Finding]:
    """What the normaliser had to leave out. Its messages carry their own cures."""
    report = walk.report
    too_coarse = {r: report.left_out[r] for r in [Reason.COARSE] if r in report.left_out}
    coarse = Report(left_out=too_coarse, coarsest_ps=report.coarsest_ps)
    for warning in report.warnings():
        text = warning.replace(f"{walk.log.parents[1]}/", "")
        if warning in coarse.warnings():
            yield _finding_of("redo", "coarse-stamps", text)
        else:
            yield _finding_of("warning", "left-out", text)
    if isinstance(walk.rows, Broadcasts):
        try:
            refuse_coarse_stamps(walk.rows)
        except UnsuitableError as error:
            yield _finding_of("redo", "coarse-stamps", str(error))
    if report.restarts:
        cause = f"the clock of {', '.join(report.restarts)} restarted, and was spliced"
        yield Finding("warning", "restart", cause, "Look for firmware resets in the journal there.")


def _finding_of(level: Level, code: str, message: str) -> Finding:
    cause, _, cure = message.partition(". ")
    return Finding(level, code, cause.rstrip("."), cure)


def _check_silence(
    walk: Walk, station: StationQuality, gaps: Sequence[Stretch], venue: Venue
) -> Iterator[Finding]:
    """A silence is the station's fault if the client was near, and heard others meanwhile."""
    name, silences = station_name(station.id, venue), station.silences
    seconds = np.concatenate([np.empty(0), *(np.arange(*silence) for silence in silences)])
    for begun, ended in gaps:
        seconds = seconds[(seconds < begun) | (seconds > ended)]
    if not len(seconds) or (station.rows and len(seconds) < _SILENCE_S - 1):
        return
    cause = f"{name} was silent " + (describe_stretches(silences) if station.rows else "throughout")
    true_m = walk.truth.at(seconds)
    client_m = np.where(np.isnan(true_m), walk.shown.at(seconds), true_m)
    apart_m = client_m - venue.positions.get(station.id, np.nan)
    if (np.hypot(apart_m[:, 0], apart_m[:, 1]) > _NEAR_M).all() and _was_alive(walk, station):
        cause += f", while the client was over {_NEAR_M:g} m from it"
        yield Finding("note", "out-of-reach", cause, station=station.id)
    else:
        level: Level = "redo" if len(seconds) > _REDO_SILENCE * walk.length_s else "warning"
        cure = "Check its power, its channel and its daemon; if it is gone, take it from the venue."
        yield Finding(level, "silent-station", cause, cure, station=station.id)


def _was_alive(walk: Walk, station: StationQuality) -> bool:
    """Whether other stations heard it in its silences. Two-way logs cannot show that."""
    if not isinstance(walk.rows, Broadcasts):
        return True
    sent_s = walk.time_s[walk.rows.tx == station.id]
    return _count_within(sent_s, [(a + 1, b - 1) for a, b in station.silences]) > 0


def _check_loss(stations: Sequence[StationQuality], venue: Venue) -> Iterator[Finding]:
    losses = {station.id: station.loss for station in stations if station.loss is not None}
    if not losses:
        return
    if (usual := float(np.median(list(losses.values())))) > _SOME_LOSS:
        level: Level = "redo" if usual > _REDO_LOSS else "warning"
        cause = f"it lost {usual:.0%} of what a typical station sent"
        yield Finding(level, "loss", cause, "Check its antenna, or move to a quieter channel.")
        return
    for station, loss in losses.items():
        if loss > max(0.5, 2 * usual):
            cause = f"it lost {loss:.0%} of what {station_name(station, venue)} sent"
            cure = "Check that station's antenna, or move it into the open."
            yield Finding("warning", "loss", cause, cure, station=station)


def _check_links(rows: Broadcasts, venue: Venue) -> Iterator[Finding]:
    """The stations' clocks are tied together only by what they hear of each other."""
    links = ~rows.by_client
    cure = "Put the stations on one channel, each within reach of another."
    if not links.any():
        yield Finding("redo", "no-links", "no station heard another", cure)
        return
    for station in np.setdiff1d(rows.tx, rows.rx[links]).tolist():
        cause = f"{station_name(station, venue)} heard no other station"
        yield Finding("warning", "deaf-station", cause, cure, station=station)
