"""One client's part of a dataset, read from the sources: its rows, its fixes and its truth."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import msgspec
import numpy as np

from ftm_capture.normalise import Report, normalise_logs
from ftm_engine.arrays import Floats, Ints
from ftm_engine.errors import FtmError, UnsuitableError
from ftm_engine.fixes import Fixes, State
from ftm_engine.measurements import Broadcasts, Kind, Measurements
from ftm_engine.trackers.interface import Options
from ftm_engine.tracking import in_venue, locate
from ftm_engine.units import PS_PER_S
from ftm_engine.venue import Venue
from ftmd.dataset.align import Timing, estimate_offset
from ftmd.dataset.manifest import Manifest, Node, TruthSource
from ftmd.dataset.messages import Offset
from ftmd.dataset.track import Track
from ftmd.dataset.track_file import read_trajectory
from ftmd.messages import Fix

_KINDS: dict[str, Kind] = {"broadcast": "broadcast", "two-way": "two-way"}
_NOWHERE = Track.of([])


@dataclass(frozen=True, eq=False, kw_only=True)
class Walk:
    """All times are seconds after the recording's start."""

    node: Node
    log: Path
    zero_s: float
    """What the client's clock read at the start."""
    length_s: float
    """Up to the stop, or to where the hub's copy of the log ends."""
    live: list[Fix]
    rows: Measurements | None = None
    time_s: Floats = field(default_factory=lambda: np.empty(0))
    """Of each row."""
    report: Report = field(default_factory=Report)
    source: TruthSource | None = None
    truth: Track = _NOWHERE
    timing: Timing | None = None

    @cached_property
    def own(self) -> Ints:
        """Which rows the client measured itself."""
        return np.flatnonzero([] if self.rows is None else self.rows.by_client)

    @cached_property
    def senders(self) -> Ints:
        """The station of each of the client's own rows."""
        if self.rows is None:
            return self.own
        return (self.rows.tx if isinstance(self.rows, Broadcasts) else self.rows.station)[self.own]

    @cached_property
    def true_m(self) -> Floats:
        return self.truth.at(self.time_s)

    @cached_property
    def truth_share(self) -> float:
        return float(np.isfinite(self.true_m[self.own, 0]).mean()) if len(self.own) else 0.0

    @cached_property
    def shown(self) -> Track:
        """The live fixes."""
        return Track.of([(f.time - self.zero_s, f.x, f.y, f.z) for f in self.live]).with_gaps()

    @cached_property
    def live_errors_m(self) -> Floats:
        """Of each of `shown`; NaN where the truth is unknown."""
        apart_m = self.shown.position_m - self.truth.at(self.shown.time_s)
        return np.hypot(apart_m[:, 0], apart_m[:, 1])

    def live_fixes(self) -> Fixes:
        """The live fixes in the client's clock, each at the row that is nearest in time."""
        table = np.array([msgspec.structs.astuple(fix)[1:-1] for fix in self.live])
        own = self.own[np.argsort(self.time_s[self.own], kind="stable")]
        nearest = np.interp(table[:, 0] - self.zero_s, self.time_s[own], np.arange(len(own)))
        origin_s = int(table[0, 0])
        return Fixes(
            row=own[nearest.round().astype(np.int64)],
            time_ps=((table[:, 0] - origin_s) * 1e6).round().astype(np.int64) * (PS_PER_S // 10**6),
            position_m=table[:, 1:4].copy(),
            sigma_m=table[:, 4:7].copy(),
            rho_xy=table[:, 7].copy(),
            state=np.array([State[fix.state.upper()] for fix in self.live], np.int64),
            origin_s=origin_s,
        )


def read_walk(folder: Path, manifest: Manifest, node: Node, venue: Venue) -> Walk:
    """Without truth. Logs that give no rows are no error: the walk's report says why."""
    fixes = folder / node.live_fixes
    walk = Walk(
        node=node,
        log=folder / node.log,
        zero_s=manifest.start + node.clock_offset_s,
        length_s=(node.missing_from or manifest.stop) - manifest.start,
        live=msgspec.json.Decoder(Fix).decode_lines(fixes.read_bytes()) if fixes.exists() else [],
    )
    if not walk.log.exists():
        return walk
    logs = [folder / other.log for other in manifest.nodes if other.station is not None]
    try:
        paths = [walk.log, *filter(Path.exists, logs)]
        found = normalise_logs(paths, venue, kind=_KINDS.get(node.mode))
    except FtmError as error:
        walk.report.note(str(error))
        return walk
    rows = found.measurements if found.report.rows else None
    time_s = found.host_ns / 1e9 - walk.zero_s
    return dataclasses.replace(walk, rows=rows, time_s=time_s, report=found.report)


def with_truth(walk: Walk, source: TruthSource, folder: Path, start: float, venue: Venue) -> Walk:
    track, timing = read_trajectory(folder / source.file).shifted(-start), None
    if source.kind == "point":
        track = Track(np.array([-1e10, 1e10]), track.position_m[[0, 0]])
    height_m = track.position_m[:, 2]
    if source.kind == "trajectory" and not np.nan_to_num(height_m).any():
        height_m[:] = np.nan  # A robot that maps in 2-D writes 0.
    if venue.client_height_m is not None:
        height_m[np.isnan(height_m)] = venue.client_height_m
    if source.kind == "trajectory":
        track = (track.placed(*source.frame) if source.frame else track).with_gaps()
        if source.offset_s is None:
            timing = estimate_offset(track, _smoothed(walk, venue))
        else:
            timing = Timing(Offset(source.offset_s, "given"))
        track = track.shifted(timing.offset.seconds) if timing.offset else _NOWHERE
    return dataclasses.replace(walk, source=source, truth=track, timing=timing)


def _smoothed(walk: Walk, venue: Venue) -> Track:
    """Live fixes trail the client, which would pass for an offset. Smoothed ones do not."""
    if walk.rows is None:
        return _NOWHERE
    options = Options(height_m=venue.client_height_m, smooth=True)
    try:
        fixes = locate(in_venue(walk.rows, venue), options=options)
    except UnsuitableError:
        return _NOWHERE
    fixes = fixes[fixes.state != State.SEARCHING]
    time_s = walk.time_s[fixes.row]
    # A host's clock that was set during the walk can put rows years away.
    inside = np.flatnonzero((time_s > -1) & (time_s < walk.length_s + 1))
    time_s, first = np.unique(time_s[inside], return_index=True)
    return Track(time_s, fixes.position_m[inside[first]]).with_gaps()
