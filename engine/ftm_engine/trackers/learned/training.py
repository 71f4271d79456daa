"""Every learned model that a set of recordings with truth can give, in one survey."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ftm_engine._imports import MissingExtraError
from ftm_engine.arrays import Floats
from ftm_engine.errors import UnsuitableError
from ftm_engine.signals import Fingerprints, Observations
from ftm_engine.survey.model import Survey
from ftm_engine.survey.sources import common_kind
from ftm_engine.trackers.inertial.pedometer import learn_gait
from ftm_engine.trackers.learned.cell_id import learn_cells
from ftm_engine.trackers.learned.looks import Looks, joined
from ftm_engine.trackers.learned.mlp import learn_position_net, learn_range_nets
from ftm_engine.trackers.learned.radio_map import learn_radio_map
from ftm_engine.trackers.learned.scan_map import learn_scan_map
from ftm_engine.trackers.learned.stored import Arrays, survey_of
from ftm_engine.truth import Recording

_log = logging.getLogger(__name__)

_WALK_CELL_M, _WALK_RUN = 1.0, 5
"""A walk's rows within a metre make one point, and five points in a row are left out together."""
_MOST_VALUES = 50_000_000
"""Of looks times access points; a larger survey is thinned evenly."""

Learners = dict[str, Callable[[], Arrays]]


def learn_signals(recordings: Sequence[Recording[Observations]]) -> Survey:
    """The survey of fingerprint tables or of phone walks."""
    kind = one_kind(recordings)
    if kind not in ("fingerprint", "phone"):
        raise UnsuitableError(f"{kind} walks are surveyed by `learn_survey`.")
    if not any(recording.truth.known.any() for recording in recordings):
        lacks = "X and Y" if kind == "fingerprint" else "TYPE_WAYPOINT lines"
        raise UnsuitableError(f"no row has a true position, which a survey needs. Add {lacks}.")
    seen, place = labelled_looks(recordings)
    learners: Learners = {"cell-id": partial(learn_cells, seen, place)}
    if kind == "phone":
        walks: Any = recordings
        learners["fingerprint-scans"] = partial(learn_scan_map, seen, place)
        learners["gait"] = partial(learn_gait, walks)
    else:
        has = [s for s, v in (("rss", seen.rss_dbm), ("rtt", seen.range_m)) if np.isfinite(v).any()]
        for signal in has + ["both"] * (len(has) == 2):
            learners[f"fingerprint-{signal}"] = partial(learn_radio_map, seen, place, signal)
    models, reasons = _learn(learners)
    if models.keys() <= {"cell-id"}:
        whys = (why for name, why in reasons.items() if name != "cell-id")
        raise UnsuitableError(next(whys, "no row with truth hears an access point."))
    _warn(reasons)
    return survey_of(kind, models)


def with_range_models(
    survey: Survey, walks: Sequence[Recording[Any]], height_m: float | None = None
) -> Survey:
    """A two-way survey, and what the learned methods take from the same walks.

    `height_m` stands in where the truth has no z, as in `learn_survey`.
    """
    walks = [_with_height(walk, height_m) for walk in walks if walk.truth.known.any()]
    if survey.kind != "two-way" or not walks:
        return survey
    heights_m = np.concatenate([walk.truth.position_m[walk.truth.known, 2] for walk in walks])
    models, reasons = _learn(
        {
            "client": lambda: {"height_m": np.array([np.median(heights_m)])},
            "fingerprint-rtt": lambda: learn_radio_map(
                *labelled_looks(walks), "rtt", _WALK_CELL_M, _WALK_RUN
            ),
            "mlp-position": partial(learn_position_net, walks),
            "mlp-range": partial(learn_range_nets, walks),
        }
    )
    _warn(reasons)
    return replace(survey, models={**survey.models, **models})


def one_kind(recordings: Sequence[Recording[Observations]]) -> str:
    return common_kind([recording.measurements for recording in recordings])


def labelled_looks(recordings: Sequence[Recording[Any]]) -> tuple[Fingerprints, Floats]:
    """The looks that have truth, and its x and y."""
    parts, places = [], [np.empty((0, 2))]
    for recording in recordings:
        for seen in Looks().update(recording.measurements):
            truth = recording.truth.at(seen.row)
            parts.append(seen[truth.known])
            places.append(truth.position_m[truth.known, :2])
    names = {name for part in parts for name in part.access_points}
    stride = sum(map(len, parts)) * len(names) // _MOST_VALUES + 1
    return joined([part[::stride] for part in parts]), np.vstack([p[::stride] for p in places])


def _with_height(walk: Recording[Any], height_m: float | None) -> Recording[Any]:
    truth = walk.truth.at(walk.measurements.row)
    position_m = truth.position_m.copy()
    position_m[np.isnan(position_m[:, 2]), 2] = height_m or 0.0
    return replace(walk, truth=replace(truth, position_m=position_m))


def _learn(learners: Learners) -> tuple[dict[str, Arrays], dict[str, str]]:
    """The models, and for each that cannot be learned the reason."""
    models, reasons = {}, {}
    with threadpool_limits(1):
        for name, learn in learners.items():
            try:
                models[name] = learn()
            except (UnsuitableError, MissingExtraError) as error:
                reasons[name] = str(error)
    return models, reasons


def _warn(reasons: dict[str, str]) -> None:
    for name, reason in reasons.items():
        _log.warning("The survey has no model %s: %s", name, reason)
