"""Whether a walk's ground truth is there, is plausible, and agrees with the measurements."""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from ftm_engine.arrays import Floats
from ftm_engine.errors import UnsuitableError
from ftm_engine.measurements import Broadcasts
from ftm_engine.robust import centre_and_spread
from ftm_engine.survey.broadcast_errors import broadcast_errors
from ftm_engine.tracking import in_venue
from ftm_engine.venue import Venue
from ftmd.dataset.align import Frame, other_frame
from ftmd.dataset.messages import Finding, Level, StationQuality
from ftmd.dataset.reception import describe_stretches, station_name
from ftmd.dataset.walk import Walk

_REDO_SHARE, _FULL_SHARE = 0.25, 0.8
_WALKING_M_S, _DRIVING_M_S = 3.0, 5.0
_LONG_LEG_S, _LONG_LEG_M = 40.0, 3.0
_FAR_M, _FAR_S = 5.0, 4.0
_OUTSIDE_M = 30.0
_BIAS_M, _SPREAD_M = 4.0, 3.5
_FEWEST_ERRORS = 20
_ATTACH = "`ftm record truth DIR`"


def with_errors(
    stations: Sequence[StationQuality], walk: Walk, venue: Venue
) -> list[StationQuality]:
    """Add how far each station's measurements lie from the true distance."""
    errors_m = _errors_m(walk, venue)[walk.own]
    judged = []
    for station in stations:
        own_m = errors_m[(walk.senders == station.id) & np.isfinite(errors_m)]
        if len(own_m) >= _FEWEST_ERRORS:
            bias_m, spread_m = centre_and_spread(own_m)
            station = replace(station, bias_m=round(bias_m, 2), spread_m=round(spread_m, 2))
        judged.append(station)
    return judged


def check_truth(walk: Walk, stations: Sequence[StationQuality], venue: Venue) -> Iterator[Finding]:
    if not len(walk.own):
        return
    if walk.source is None:
        cure = f"Attach a trajectory or a point with {_ATTACH}, or walk again and tap waypoints."
        yield Finding("redo", "no-truth", "there is no ground truth", cure)
        return
    yield from _check_timing(walk)
    if not len(walk.truth):
        return
    yield from _check_share(walk)
    yield from _check_speeds(walk)
    yield from (misfits := list(_check_place(walk)))
    if not any(finding.level == "redo" for finding in misfits):
        yield from _check_stations(stations, venue)


def _errors_m(walk: Walk, venue: Venue) -> Floats:
    unknown = np.full(len(walk.time_s), np.nan)
    if walk.rows is None or not walk.truth_share:
        return unknown
    rows, true_m = in_venue(walk.rows, venue), walk.true_m.copy()
    true_m[np.isnan(true_m[:, 2]), 2] = np.median([at[2] for at in rows.stations.values()])
    if isinstance(rows, Broadcasts):
        try:
            return broadcast_errors(rows, true_m)
        except UnsuitableError:
            return unknown
    stands_m = np.array([rows.stations[station] for station in rows.station.tolist()])
    return np.asarray(rows.range_m - np.linalg.norm(true_m - stands_m, axis=1))


def _check_timing(walk: Walk) -> Iterator[Finding]:
    if walk.timing is None:
        return
    offset, doubt = walk.timing.offset, walk.timing.doubt
    cure = f"Give it with {_ATTACH} and --offset, or take a route with turns that does not repeat."
    cause = f"the walk cannot determine the trajectory's time offset: {doubt}"
    if offset is None:
        yield Finding("redo", "offset-unknown", f"{cause}, so there is no truth", cure)
    elif offset.basis == "assumed":
        cause += ". Its clock is taken to be the hub's"
        yield Finding("warning", "offset-assumed", cause, cure)
    elif offset.basis == "estimated":
        cause = f"the trajectory's time offset is {offset.seconds:+.2f} ± {offset.sigma_s:.2f} s"
        cure = "This is estimated from the measurements. If you know it, give --offset."
        yield Finding("note", "offset-estimated", cause, cure)


def _check_share(walk: Walk) -> Iterator[Finding]:
    if walk.truth_share < _FULL_SHARE:
        level: Level = "redo" if walk.truth_share < _REDO_SHARE else "warning"
        cause = f"only {walk.truth_share:.0%} of the rows have a true position"
        cure = "Tap a waypoint just after the start and one just before the stop."
        if walk.timing:
            cure = "Check the offset, and that the trajectory covers the whole walk."
        yield Finding(level, "partial-truth", cause, cure)


def _check_speeds(walk: Walk) -> Iterator[Finding]:
    if walk.timing:
        seconds = np.arange(0, walk.length_s)
        speed_m_s = np.hypot(*np.diff(walk.truth.at(seconds)[:, :2], axis=0).T)
        if len(fast := np.flatnonzero(speed_m_s > _DRIVING_M_S)):
            cause = f"the trajectory moves at {speed_m_s[fast[0]]:.1f} m/s at {fast[0]} s"
            cure = "Check its units, and whether the robot lost its place there."
            yield Finding("warning", "speed", cause, cure)
        return
    leg_m = np.hypot(*np.diff(walk.truth.position_m[:, :2], axis=0).T)
    leg_s = np.diff(walk.truth.time_s)
    for leg in np.flatnonzero(leg_m > _WALKING_M_S * leg_s + 0.5)[:3]:
        cause = f"waypoints {leg + 1} and {leg + 2} are {leg_m[leg]:.1f} m and only "
        cure = f"A tap was wrong. Walk again, or mend a copy of them and give {_ATTACH} --taps."
        yield Finding("redo", "speed", f"{cause}{leg_s[leg]:.1f} s apart", cure)
    for leg in np.flatnonzero((leg_s > _LONG_LEG_S) & (leg_m > _LONG_LEG_M))[:3]:
        cause = f"waypoints {leg + 1} and {leg + 2} are {leg_s[leg]:.0f} s apart"
        cure = "Truth there assumes a straight line at steady speed. Tap at each turn and pause."
        yield Finding("warning", "long-leg", cause, cure)


def _check_place(walk: Walk) -> Iterator[Finding]:
    shown, errors_m = walk.shown, walk.live_errors_m
    known = np.isfinite(errors_m)
    if walk.timing and (frame := other_frame(walk.truth.at(shown.time_s), shown.position_m)):
        yield _wrong_frame(frame, is_placed=bool(walk.source and walk.source.frame))
    elif _lies_outside(walk):
        cause = f"most of the truth is over {_OUTSIDE_M:g} m from every station"
        cure = "Give it in metres, in the venue's frame. A trajectory can take --frame X,Y,DEG."
        yield Finding("redo", "wrong-frame", cause, cure)
    elif known.any() and (usual_m := np.median(errors_m[known])) > _FAR_M:
        cause = f"the live fixes are typically {usual_m:.1f} m from the truth"
        cure = "Check the truth's places and times, and the stations' positions in the venue."
        yield Finding("redo", "truth-disagrees", cause, cure)
    else:
        far_s = shown.time_s[errors_m > _FAR_M]
        runs = np.split(far_s, np.flatnonzero(np.diff(far_s) > 1) + 1)
        if far := [(run[0], run[-1]) for run in runs if len(run) and np.ptp(run) > _FAR_S]:
            cause = f"the live fixes are over {_FAR_M:g} m from the truth {describe_stretches(far)}"
            cure = "Look at walk.svg: either the truth is wrong there, or the place is hard."
            yield Finding("warning", "truth-disagrees", cause, cure)


def _lies_outside(walk: Walk) -> bool:
    true_m = walk.true_m[np.isfinite(walk.true_m[:, 0]), :2]
    if walk.rows is None or not len(true_m):
        return False
    sample_m = true_m[:: len(true_m) // 200 + 1, None]
    stands_m = np.array(list(walk.rows.stations.values()))[:, :2]
    return bool(np.median(np.linalg.norm(sample_m - stands_m, axis=2).min(axis=1)) > _OUTSIDE_M)


def _wrong_frame(frame: Frame, is_placed: bool) -> Finding:
    cure = f"Measure where its origin is, and give {_ATTACH} --frame X,Y,DEG."
    if frame.mirrored:
        how, cure = "is a mirror image of the walk", "Swap its x and y, or negate one of them."
    elif not 0.6 < frame.scale < 1.6:
        how, cure = f"is {1 / frame.scale:.3g} times the size of the walk", "Give it in metres."
    elif is_placed:
        how = "is still turned or shifted, so --frame is wrong"
    else:
        how = f"fits with about --frame {frame.x_m:.1f},{frame.y_m:.1f},{frame.turn_deg:.0f}"
    cause = f"the trajectory is not in the venue's frame: it {how}"
    return Finding("redo", "wrong-frame", cause, cure)


def _check_stations(stations: Sequence[StationQuality], venue: Venue) -> Iterator[Finding]:
    """Against the other stations, since walls and uncalibrated cards lengthen all ranges."""
    judged = [(s.id, s.bias_m or 0.0, s.spread_m) for s in stations if s.spread_m is not None]
    if not judged:
        return
    usual_m, usual_spread_m = np.median([figures[1:] for figures in judged], axis=0)
    if abs(usual_m) > _BIAS_M:
        cause = f"a typical station measures {usual_m:+.1f} m off the true distance"
        yield Finding("warning", "common-bias", cause, "Run `ftm calibrate`.")
    for station, bias_m, spread_m in judged:
        if abs(bias_m - usual_m) > _BIAS_M or spread_m > max(_SPREAD_M, 2 * usual_spread_m):
            cause = (
                f"{station_name(station, venue)} disagrees with the truth by {bias_m:+.1f} ± "
                f"{spread_m:.1f} m, and a typical one by {usual_m:+.1f} ± {usual_spread_m:.1f} m"
            )
            cure = "Measure its position again; `ftm record venue` mends the dataset."
            yield Finding("warning", "station-disagrees", cause, cure, station=station)
