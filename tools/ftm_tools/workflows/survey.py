"""Reading walks, and learning a survey from those that have stations."""

import logging
from pathlib import Path
from typing import Any

from ftm_engine.formats.inputs import read_input
from ftm_engine.measurements import Broadcasts, Measurements, Ranges
from ftm_engine.survey.learn import common_stations, learn_survey
from ftm_engine.survey.model import Survey
from ftm_engine.survey.unlabelled import learn_without_truth
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.learned.training import with_range_models
from ftm_engine.tracking import in_venue, venue_options
from ftm_engine.truth import Recording
from ftm_engine.venue import Venue
from ftm_tools.progress import progress

_log = logging.getLogger(__name__)


def read_walk(path: Path) -> Recording[Any]:
    with progress(f"Reading {path.name}") as report:
        return read_input(path, report)


def walk_in_venue(walk: Recording[Any], venue: Venue | None) -> Recording[Any]:
    if venue and isinstance(walk.measurements, Broadcasts | Ranges):
        return Recording(in_venue(walk.measurements, venue), walk.truth)
    return walk


def learn_stations(
    walks: dict[Path, Recording[Measurements]], venue: Venue | None, height_m: float | None
) -> Survey:
    common_stations([walk.measurements for walk in walks.values()])
    if height_m is None and venue:
        height_m = venue.client_height_m
    labelled = [walk for walk in walks.values() if walk.truth.known.any()]
    bare = {path: walk.measurements for path, walk in walks.items() if not walk.truth.known.any()}
    for path in bare:
        _log.warning("%s has no truth, so its smoothed track stands in. That teaches less.", path)
    with progress("Learning") as report:
        if bare:
            options = Options(height_m=height_m)
            options = venue_options(options, venue) if venue else options
            survey = learn_without_truth(list(bare.values()), options, labelled, report)
        else:
            survey = learn_survey(labelled, height_m, report)
        return with_range_models(survey, labelled, height_m)
