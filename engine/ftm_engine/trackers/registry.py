"""The methods by name. Listing them imports none of them."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

from ftm_engine._imports import load
from ftm_engine.errors import UnsuitableError, quoted

if TYPE_CHECKING:
    from ftm_engine.measurements import Kind, Measurements
    from ftm_engine.trackers.interface import Options, Tracker


@dataclasses.dataclass(frozen=True)
class Method:
    summary: str
    trackers: Mapping[str, str]
    """For each kind of measurement that it takes, its class as ``module:name``."""
    honours: tuple[str, ...] = ()
    """The fields of `Options` that it acts on, besides `height_m` and `seed`."""
    needs_start: bool = False
    """If none is given, the default method's first fix serves."""


def _classes(kinds: str, reference: str) -> dict[str, str]:
    return dict.fromkeys(kinds.split(), f"ftm_engine.trackers.{reference}")


DEFAULT_METHOD = "ekf"
METHODS = {
    "ekf": Method(
        "robust Kalman tracker that finds its own first fix",
        _classes("broadcast", "broadcast.tracker:BroadcastEkf")
        | _classes("two-way", "twoway.tracker:TwoWayEkf"),
        honours=("start_m", "smooth", "lag_s", "survey", "floor_plan"),
    ),
    "reference": Method(
        "Intel's published engines, to the centimetre",
        _classes("broadcast", "reference.broadcast:BroadcastReference")
        | _classes("two-way", "reference.two_way:TwoWayReference"),
        honours=("start_m", "clock_tracking"),
        needs_start=True,
    ),
    "mle-first-fix": Method(
        "maximum likelihood with unknown clocks",
        _classes("broadcast", "snapshot.mle:MleFirstFix"),
    ),
    "mle-tracking": Method(
        "maximum likelihood with tracked clocks",
        _classes("broadcast", "snapshot.mle:MleTracking"),
    ),
    "tdoa": Method("time differences of arrival", _classes("broadcast", "snapshot.tdoa:Tdoa")),
    "lls": Method("linear least squares", _classes("two-way", "snapshot.least_squares:Lls")),
    "nls": Method("nonlinear least squares", _classes("two-way", "snapshot.least_squares:Nls")),
    "mds": Method("classical multidimensional scaling", _classes("two-way", "snapshot.mds:Mds")),
    "mds-smacof": Method(
        "scaling by SMACOF, with Huber weights", _classes("two-way", "snapshot.mds:MdsSmacof")
    ),
    "cv-ekf": Method(
        "plain EKF with constant velocity",
        _classes("two-way", "classic.cv_ekf:CvEkf"),
        honours=("start_m",),
    ),
    "kalman": Method(
        "the Liaison paper's Kalman tracker",
        _classes("two-way", "classic.liaison:LiaisonKalman"),
        honours=("start_m",),
    ),
    "particle": Method(
        "particle filter, bound by walls if there is a map",
        _classes("two-way", "particles.free:FreeParticles"),
        honours=("start_m", "floor_plan"),
    ),
    "particle-graph": Method(
        "particle filter on the floor plan's Voronoi graph",
        _classes("two-way", "particles.graph:GraphParticles"),
        honours=("start_m", "floor_plan"),
    ),
}

_ASKS_TO = {
    "start_m": "take a start position",
    "smooth": "smooth",
    "lag_s": "smooth with a lag",
    "survey": "use a survey",
    "floor_plan": "use a floor plan",
    "clock_tracking": "run without clock tracking",
}


def find_method(name: str) -> Method:
    if name not in METHODS:
        raise UnsuitableError(f"there is no method {quoted(name)}. Choose {', '.join(METHODS)}.")
    return METHODS[name]


def make_tracker(
    kind: Kind, method: str = DEFAULT_METHOD, options: Options | None = None
) -> Tracker[Measurements]:
    """A new tracker for ``"broadcast"`` or ``"two-way"`` measurements."""
    from ftm_engine.trackers.interface import Options

    options, found = options or Options(), find_method(method)
    if kind not in found.trackers:
        takes = " or ".join(found.trackers)
        raise UnsuitableError(f"the method {method} takes {takes} measurements, not {kind}.")
    _check_options(kind, method, options, Options())
    make = load(found.trackers[kind])
    if found.needs_start and options.start_m is None:
        from ftm_engine.trackers.reference.start import ScoutedStart

        scout = make_tracker(kind, DEFAULT_METHOD, Options(height_m=options.height_m))
        return ScoutedStart(scout, make, options)
    tracker: Tracker[Measurements] = make(options)
    return tracker


def _check_options(kind: Kind, method: str, options: Options, defaults: Options) -> None:
    for name, wish in _ASKS_TO.items():
        value, default = getattr(options, name), getattr(defaults, name)
        asked = value is not None if default is None else value != default
        if asked and name not in METHODS[method].honours:
            able = ", ".join(key for key, other in METHODS.items() if name in other.honours)
            raise UnsuitableError(f"the method {method} cannot {wish}. Use --method {able}.")
    if kind != "broadcast" and not options.clock_tracking:
        raise UnsuitableError("only broadcast measurements have clocks to leave untracked.")
