"""Whether accuracy, memory and open files stay flat for days, through wraps and restarts."""

import multiprocessing
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from ftm_capture.events import (
    Announcement,
    Arrival,
    Departure,
    Event,
    Packet,
    RangeResult,
    RangeStatus,
    Stamp,
    StampSource,
)
from ftm_engine.arrays import Bools, Floats, Ints
from ftm_engine.formats.fixes_file import HEADER, fixes_text
from ftm_engine.measurements import Broadcasts, Ranges
from ftm_engine.sim import Scenario, grid_venue, stream, stream_broadcast
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.registry import DEFAULT_METHOD, make_tracker
from ftm_engine.units import CLIENT, COUNTER_WRAP_PS, PS_PER_S
from ftm_tools.benchmarks.figures import Figure
from ftm_tools.benchmarks.station import megabytes
from ftmd.node.folder import LogFolder
from ftmd.node.live import LiveTracker

_PARTS = 7
_LIFE_PS, _STAGGER_PS, _DOWN_PS = (s * PS_PER_S for s in (5 * 3600, 2400, 20))
"""Each radio restarts this often, this long after the one before, and is silent for this long."""
_START_NS = 1_767_225_600 * 10**9
_QUOTA_MB = 20
_ERROR_BINS_M = np.geomspace(1e-3, 1e9, 4000)

_Errors: TypeAlias = Iterator[tuple[int, Floats]]
"""For each batch, the client's time in picoseconds and the horizontal errors of its fixes."""


class _Path(NamedTuple):
    errors: Callable[[Scenario], _Errors]
    settings: dict[str, object]
    stations: int


@dataclass
class _Part:
    """A seventh of the run."""

    errors: Ints
    resident_mb: float = 0.0
    open_files: int = 0

    def error_m(self, share: float) -> float:
        counts = self.errors.cumsum()
        return float(_ERROR_BINS_M[np.searchsorted(counts, share * counts[-1])])


def figures(days: float = 7.0) -> Iterator[Figure]:
    # Each in a new process, where no memory that other work has freed can hide growth.
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(len(PATHS), spawn, max_tasks_per_child=1) as pool:
        runs = {name: pool.submit(follow, path, days * 86_400) for name, path in PATHS.items()}
        for name, run in runs.items():
            yield from judged(name, run.result())


def judged(name: str, parts: list[_Part]) -> Iterator[Figure]:
    """The worst of the later parts beside the first."""

    def worst(what: str, unit: str, of: Callable[[_Part], float], at_most: float) -> Figure:
        return Figure(
            name=f"{name}: {what}",
            value=max(map(of, parts[1:])),
            unit=unit,
            peer="first seventh",
            peer_value=of(parts[0]),
            at_most=at_most,
        )

    yield worst("median error", "m", lambda part: part.error_m(0.5), 1.2)
    yield worst("99% error", "m", lambda part: part.error_m(0.99), 1.5)
    yield worst("memory", "MB", lambda part: part.resident_mb, 1.05)
    yield worst("open files", "", lambda part: part.open_files, 1)
    counts = [int(part.errors.sum()) for part in parts]
    yield Figure(
        name=f"{name}: fewest fixes",
        value=min(counts[1:]),
        unit="",
        peer="first seventh",
        peer_value=counts[0],
        at_least=0.9,
    )


def follow(path: _Path, duration_s: float) -> list[_Part]:
    venue = grid_venue(path.stations).model_dump(by_alias=True)
    venue["station"] = [station | {"mac": _mac(station["id"])} for station in venue["station"]]
    scenario = Scenario.model_validate({"venue": venue, "duration": duration_s, **path.settings})
    parts = [_Part(np.zeros(len(_ERROR_BINS_M), np.int64)) for _ in range(_PARTS)]
    first_ps = None
    for time_ps, errors_m in path.errors(scenario):
        first_ps = time_ps if first_ps is None else first_ps
        part = parts[min(int((time_ps - first_ps) / PS_PER_S / duration_s * _PARTS), _PARTS - 1)]
        bins = np.searchsorted(_ERROR_BINS_M[:-1], errors_m)  # NaN falls in the last.
        part.errors += np.bincount(bins, minlength=len(_ERROR_BINS_M))
        resident_mb = megabytes(Path("/proc/self/status").read_text(), "VmRSS")
        part.resident_mb = max(part.resident_mb, resident_mb)
        # The most in a part would count the file that the syncing thread holds for a moment.
        open_files = len(list(Path("/proc/self/fd").iterdir()))
        part.open_files = min(part.open_files or open_files, open_files)
    return parts


def _through_tracker(scenario: Scenario) -> _Errors:
    """The tracker meets each wrap and restart itself, as in a database from another program."""
    tracker = make_tracker("broadcast", DEFAULT_METHOD, Options(height_m=1.4))
    for recording in stream_broadcast(scenario):
        whole, rows = recording.measurements, _while_up(recording.measurements)
        (_, tod_ps), (_, toa_ps) = _counter(rows.tx, rows.tod_ps), _counter(rows.rx, rows.toa_ps)
        fixes = tracker.update(replace(rows, tod_ps=tod_ps, toa_ps=toa_ps))
        if whole.by_client.any():
            true_m = recording.truth.position_m[fixes.row - whole.row[0]]
            yield int(whole.toa_ps[whole.by_client][0]), _apart_m(fixes.position_m, true_m)


def _through_node(scenario: Scenario) -> _Errors:
    """Events go to rotating logs, the normaliser and the tracker, as in a client's daemon."""
    live = LiveTracker(scenario.kind, scenario.venue, DEFAULT_METHOD, Options(height_m=1.4))
    period_s, walked = 1 / scenario.schedule.beacon_hz, np.empty((0, 4))
    live.feed(Announcement(_START_NS, *at, period_s) for at in scenario.venue.positions.items())
    with (
        tempfile.TemporaryDirectory() as place,
        closing(LogFolder(Path(place), CLIENT, "week", _QUOTA_MB * 10**6)) as folder,
    ):
        for recording in stream(scenario):
            rows = recording.measurements
            if not rows.by_client.any():
                continue
            if isinstance(rows, Broadcasts):
                time_ps, events = rows.toa_ps[rows.by_client], _stamps(rows)
            else:
                time_ps, events = rows.time_ps, _ranges(rows)
            newest = np.c_[time_ps / PS_PER_S, recording.truth.position_m[rows.by_client]]
            walked = np.vstack([walked[-1000:], newest])
            folder.write(events)
            places = []
            for fixes in live.feed(events):
                folder.write_fixes(HEADER, fixes_text(fixes))
                places += [(f.time - _START_NS / 1e9, f.x, f.y) for f in live.messages(fixes, "")]
            folder.tend()
            found = np.array(places).reshape(-1, 3)
            true_m = [np.interp(found[:, 0], walked[:, 0], walked[:, axis]) for axis in (1, 2)]
            yield int(time_ps[0]), _apart_m(found[:, 1:], np.column_stack(true_m))


def _stamps(whole: Broadcasts) -> list[Event]:
    """Hosts read the client's clock as it would run with no restart."""
    client_ps = np.where(whole.by_client, whole.toa_ps, whole.toa_ps[whole.by_client][0])
    rows = _while_up(whole)
    hosts_ns = _START_NS + np.maximum.accumulate(client_ps)[rows.row - whole.row[0]] // 1000
    columns = [hosts_ns, rows.packet, rows.tx, *_counter(rows.tx, rows.tod_ps)]
    columns += [rows.rx, *_counter(rows.rx, rows.toa_ps)]
    events: list[Event] = []
    sent = None
    for host_ns, number, tx, boot, tod_ps, rx, rx_boot, toa_ps in np.array(columns).T.tolist():
        packet = Packet(tx, boot, number)
        events.append(Arrival(host_ns, packet, rx, rx_boot, Stamp(toa_ps, StampSource.MOCK, 1)))
        if packet != sent:
            events.append(Departure(host_ns, sent := packet, Stamp(tod_ps, StampSource.MOCK, 1)))
    return events


def _ranges(rows: Ranges) -> list[Event]:
    rows = rows[_is_up(rows.station, rows.time_ps) & _is_up(np.array(CLIENT), rows.time_ps)]
    macs = {station: _mac(station) for station in rows.stations}
    columns = (_START_NS + rows.time_ps // 1000, rows.station, rows.range_m)
    return [
        RangeResult(host_ns, macs[station], RangeStatus.SUCCESS, range_m)
        for host_ns, station, range_m in zip(*(c.tolist() for c in columns), strict=True)
    ]


def _counter(node: Ints, reading_ps: Ints) -> tuple[Ints, Ints]:
    """A radio's boot, and what its wrapping counter shows since then."""
    life, age_ps = np.divmod(reading_ps + (node + 2) * _STAGGER_PS, _LIFE_PS)
    return life + 1, age_ps % COUNTER_WRAP_PS


def _is_up(node: Ints, reading_ps: Ints) -> Bools:
    return (reading_ps + (node + 2) * _STAGGER_PS) % _LIFE_PS > _DOWN_PS


def _while_up(rows: Broadcasts) -> Broadcasts:
    return rows[_is_up(rows.tx, rows.tod_ps) & _is_up(rows.rx, rows.toa_ps)]


def _apart_m(found_m: Floats, true_m: Floats) -> Floats:
    return np.asarray(np.hypot(*(found_m[:, :2] - true_m[:, :2]).T))


def _mac(station: int) -> str:
    return f"02:00:00:00:00:{station:02x}"


PATHS = {
    "broadcast, tracker": _Path(_through_tracker, {}, 6),
    "broadcast, node": _Path(_through_node, {"schedule": {"beacon_hz": 0.5}}, 4),
    "two-way, node": _Path(_through_node, {"kind": "two-way"}, 6),
}
