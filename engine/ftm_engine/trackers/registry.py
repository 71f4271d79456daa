"""The methods by name. Listing them imports none of them."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from ftm_engine._imports import load
from ftm_engine.errors import FtmError, UnsuitableError, quoted
from ftm_engine.trackers import plugins

if TYPE_CHECKING:
    from ftm_engine.signals import InputKind
    from ftm_engine.trackers.interface import Options, Tracker

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Method:
    """A line of the registry. An entry point in ``ftmstack.methods`` names one of these."""

    summary: str
    trackers: Mapping[str, str]
    """For each kind of input that it takes, its class as ``module:name``."""
    honours: tuple[str, ...] = ()
    """The fields of `Options` that it acts on, besides `height_m` and `seed`."""
    needs_start: bool = False
    """If none is given, the default method's first fix serves."""


def _classes(kinds: str, reference: str) -> dict[str, str]:
    return dict.fromkeys(kinds.split(), f"ftm_engine.trackers.{reference}")


DEFAULT_METHOD = "ekf"
"""For the two timing kinds."""
_OTHER_DEFAULTS = {"fingerprint": "fingerprint", "phone": "fusion"}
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
    "cell-id": Method(
        "the place of the strongest or nearest access point",
        _classes("two-way", "learned.cell_id:NearestStation")
        | _classes("fingerprint phone", "learned.cell_id:StrongestCell"),
        honours=("survey",),
    ),
    "fingerprint": Method(
        "nearest neighbours in a survey's signals",
        _classes("two-way fingerprint phone", "learned.fingerprint:Fingerprint"),
        honours=("survey", "signal"),
    ),
    "fingerprint-kalman": Method(
        "the same through a Kalman filter",
        _classes("two-way fingerprint phone", "learned.fingerprint:FingerprintKalman"),
        honours=("survey", "signal"),
    ),
    "mlp-position": Method(
        "a surveyed network from ranges to the position",
        _classes("two-way", "learned.mlp:MlpPosition"),
        honours=("survey",),
    ),
    "mlp-range": Method(
        "least squares after a surveyed network for each station",
        _classes("two-way", "learned.mlp:MlpRange"),
        honours=("survey",),
    ),
    "dead-reckoning": Method(
        "a phone's steps and heading, from a known start",
        _classes("phone", "inertial.dead_reckoning:DeadReckoning"),
        honours=("start_m", "survey"),
    ),
    "fusion": Method(
        "a phone's steps with Wi-Fi, the map and GNSS",
        _classes("phone", "inertial.fusion:Fusion"),
        honours=("start_m", "smooth", "survey", "floor_plan", "gnss"),
    ),
}

_ASKS_TO = {
    "start_m": "take a start position",
    "smooth": "smooth",
    "lag_s": "smooth with a lag",
    "survey": "use a survey",
    "floor_plan": "use a floor plan",
    "signal": "choose a signal",
    "gnss": "use GNSS fixes",
    "clock_tracking": "run without clock tracking",
}


def default_method(kind: InputKind) -> str:
    return _OTHER_DEFAULTS.get(kind, DEFAULT_METHOD)


def summaries() -> dict[str, str]:
    """A line on every method, other packages' too, without importing any."""
    others = {n: f"from {plugins.package_of(p)}" for n, p in plugins.entry_points().items()}
    own = {name: method.summary for name, method in METHODS.items()}
    return own | {name: line for name, line in others.items() if name not in own}


def all_methods() -> dict[str, Method]:
    """Ours and other packages'. One that cannot be loaded is left out, with a warning."""
    methods = dict(METHODS)
    for name, point in plugins.entry_points().items():
        if name in METHODS:
            _log.warning("%s cannot replace the method %s.", plugins.package_of(point), name)
            continue
        try:
            methods[name] = find_method(name)
        except UnsuitableError as error:
            _log.warning("%s", error)
    return methods


def find_method(name: str) -> Method:
    if name in METHODS:
        return METHODS[name]
    if (point := plugins.entry_points().get(name)) is None:
        raise UnsuitableError(
            f"there is no method {quoted(name)}. Choose {', '.join(summaries())}."
        )
    method = _foreign(name, point.load)
    if not isinstance(method, Method):
        raise _broken(name, f"{point.value} is not a Method")
    return method


def make_tracker(
    kind: InputKind, method: str | None = None, options: Options | None = None
) -> Tracker[Any]:
    """A new tracker for input of this kind; by the kind's default method, if none is named."""
    from ftm_engine.trackers.interface import Options

    options, method = options or Options(), default_method(kind) if method is None else method
    found = find_method(method)
    if kind not in found.trackers:
        takes, able = " or ".join(found.trackers), ", ".join(_able(kind))
        raise UnsuitableError(
            f"the method {method} takes {takes} measurements, not {kind}. Use --method {able}."
        )
    _check_options(kind, method, found, options)
    reference = found.trackers[kind]
    make = load(reference) if method in METHODS else _foreign(method, lambda: load(reference))
    if found.needs_start and options.start_m is None:
        from ftm_engine.trackers.reference.start import ScoutedStart

        scout = make_tracker(kind, None, Options(height_m=options.height_m))
        return ScoutedStart(scout, make, options)
    tracker: Tracker[Any] = make(options)
    return tracker


def why_unfit(kind: InputKind, method: str, options: Options | None = None) -> str | None:
    """Why a method cannot run on this kind of input with these options; None if it can."""
    try:
        make_tracker(kind, method, options)
    except FtmError as error:
        return str(error)
    return None


def honoured(method: str, options: Options) -> Options:
    """The options without those that the method would refuse, for running many methods alike."""
    refused = _ASKS_TO.keys() - find_method(method).honours
    defaults = type(options)()
    return dataclasses.replace(options, **{name: getattr(defaults, name) for name in refused})


def _able(kind: InputKind, option: str | None = None) -> list[str]:
    return [n for n, m in METHODS.items() if kind in m.trackers and option in (None, *m.honours)]


def _check_options(kind: InputKind, name: str, method: Method, options: Options) -> None:
    defaults = type(options)()
    if kind != "broadcast" and not options.clock_tracking:
        raise UnsuitableError("only broadcast measurements have clocks to leave untracked.")
    for option, wish in _ASKS_TO.items():
        value, default = getattr(options, option), getattr(defaults, option)
        asked = value is not None if default is None else value != default
        if asked and option not in method.honours:
            able = ", ".join(_able(kind, option))
            cure = f"Use --method {able}." if able else f"No method for {kind} input can."
            raise UnsuitableError(f"the method {name} cannot {wish}. {cure}")
    if options.survey is not None:
        options.survey.require_kind(kind)


def _foreign(name: str, importing: Callable[[], Any]) -> Any:
    """Another package's import may raise anything."""
    try:
        return importing()
    except (Exception, SystemExit) as error:
        raise _broken(name, f"{type(error).__name__}: {error}") from error


def _broken(name: str, cause: str) -> UnsuitableError:
    return UnsuitableError(
        f"the method {name} cannot be loaded ({cause}). Mend or uninstall its package."
    )
