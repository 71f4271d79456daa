"""Learning from walks without truth: smooth them, and fit a survey to the smoothed tracks.

An error that looks like a shift of the track cannot be told from one. So this learns only how the
stations disagree with one another, and the track's own uncertainty stays in the survey.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ftm_engine.arrays import Floats
from ftm_engine.fixes import Fixes, State
from ftm_engine.measurements import Measurements
from ftm_engine.survey.field import node_places
from ftm_engine.survey.learn import common_stations, learn_survey
from ftm_engine.survey.model import Survey
from ftm_engine.trackers.interface import Options
from ftm_engine.tracking import locate
from ftm_engine.truth import Recording, Truth

_GUESSED_WEIGHT = 0.35
"""Trusted more, or fed back for a second round, the survey repeats the track's own mistakes."""
_BESIDE_TRUTH_M = 2.0
"""This close to a path with truth, a smoothed track has nothing to add."""


def learn_without_truth(
    walks: Sequence[Measurements],
    options: Options,
    labelled: Sequence[Recording[Measurements]] = (),
    on_progress: Callable[[float], None] = lambda fraction: None,
) -> Survey:
    """`options` give the smoother a height and a floor plan. `labelled` walks keep their truth."""
    common_stations([*(walk.measurements for walk in labelled), *walks])
    true_m = [walk.truth.position_m[walk.truth.known, :2] for walk in labelled]
    true_paths = KDTree(np.unique(np.vstack([np.empty((0, 2)), *true_m]).round(1), axis=0))
    survey = learn_survey(labelled, options.height_m) if labelled else None
    guessed, sigmas_m = [], []
    for walk in walks:
        track = locate(walk, options=replace(options, smooth=True, survey=survey))
        new = true_paths.query(track.position_m[:, :2])[0] > _BESIDE_TRUTH_M
        track = track[new & np.equal(track.state, State.TRACKING)]
        guessed.append(_as_truth(walk, track))
        sigmas_m.append(track.sigma_m[:, :2])
        on_progress(len(guessed) / (len(walks) + 1))
    survey = learn_survey([*labelled, *guessed], options.height_m)
    if len(sigma_m := np.concatenate(sigmas_m)):
        guesswork = np.minimum(true_paths.query(_nodes_m(survey))[0] / _BESIDE_TRUTH_M, 1.0)
        survey = _less_certain(survey, guesswork, float(np.median(sigma_m)))
    on_progress(1.0)
    return survey


def _as_truth(walk: Measurements, track: Fixes) -> Recording[Measurements]:
    position_m = np.full((len(walk), 3), np.nan)
    position_m[np.searchsorted(walk.row, track.row)] = track.position_m
    return Recording(walk, Truth(row=walk.row, position_m=position_m))


def _nodes_m(survey: Survey) -> Floats:
    return np.vstack(list(map(node_places, survey.grid_m, survey.grid_shape)))


def _less_certain(survey: Survey, guesswork: Floats, track_sigma_m: float) -> Survey:
    """`guesswork` runs from 0 at nodes on a true path to 1 at those far from any."""
    nodes = survey.nodes.copy()
    nodes[:, 0] *= 1.0 - guesswork * (1.0 - _GUESSED_WEIGHT)
    nodes[:, 2] = np.hypot(nodes[:, 2], guesswork * track_sigma_m)
    return replace(survey, nodes=nodes)
