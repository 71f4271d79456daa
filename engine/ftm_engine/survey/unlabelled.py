"""Learning from walks without truth: smooth them, fit a survey to the smoothed tracks, repeat.

An error that looks like a shift of the whole track cannot be told from one, so this learns only
how the stations disagree with one another.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ftm_engine.fixes import State
from ftm_engine.measurements import Measurements
from ftm_engine.survey.learn import common_stations, learn_survey
from ftm_engine.survey.model import Survey
from ftm_engine.trackers.interface import Options
from ftm_engine.tracking import locate
from ftm_engine.truth import Recording, Truth

_ROUNDS = 3


def learn_without_truth(
    walks: Sequence[Measurements],
    options: Options,
    labelled: Sequence[Recording[Measurements]] = (),
    on_progress: Callable[[float], None] = lambda fraction: None,
) -> Survey:
    """`options` give the smoother a height and a floor plan. `labelled` walks keep their truth."""
    common_stations([*(walk.measurements for walk in labelled), *walks])
    survey = learn_survey(labelled, options.height_m) if labelled else None
    for done in range(1, _ROUNDS + 1):
        smoother = replace(options, smooth=True, survey=survey)
        guessed = [_with_smoothed_track(walk, smoother) for walk in walks]
        survey = learn_survey([*labelled, *guessed], options.height_m)
        on_progress(done / _ROUNDS)
    assert survey is not None
    return survey


def _with_smoothed_track(walk: Measurements, smoother: Options) -> Recording[Measurements]:
    """The smoother's fixes in the place of truth, where it was sure of them."""
    fixes = locate(walk, options=smoother)
    fixes = fixes[np.equal(fixes.state, State.TRACKING)]
    position_m = np.full((len(walk), 3), np.nan)
    position_m[np.searchsorted(walk.row, fixes.row)] = fixes.position_m
    return Recording(walk, Truth(row=walk.row, position_m=position_m))
