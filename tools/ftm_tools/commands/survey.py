"""`ftm survey`: recordings with truth in, what can be learned from them out."""

import logging
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ftm_engine.errors import FtmError, UnsuitableError
from ftm_tools.options import (
    FILE,
    FILE_OR_FOLDER,
    check_outputs,
    height_option,
    output_option,
    plot_option,
    venue_option,
)
from ftm_tools.progress import progress

if TYPE_CHECKING:
    from ftm_engine.measurements import Measurements
    from ftm_engine.survey.model import Survey
    from ftm_engine.truth import Recording
    from ftm_engine.venue import Venue

_log = logging.getLogger(__name__)


@click.command("survey")
@click.argument("paths", metavar="WALK...", type=FILE, nargs=-1, required=True)
@output_option(required=True, help="The survey file to write.")
@venue_option(
    type=FILE_OR_FOLDER,
    help="Use this venue's floor plan, client height, station positions and calibrations.",
)
@height_option(help="The client's height, where the truth has none.")
@plot_option(help="Draw what was learned here.")
def command(
    paths: tuple[Path, ...],
    output: Path,
    venue_path: Path | None,
    height: float | None,
    plot: Path | None,
) -> None:
    """Learn a venue from walks, for `ftm locate --survey`.

    Each WALK is a database CSV, a fingerprint table or a phone walk. Databases teach each
    station's error by place, and much less of it without truth. All but broadcast ones also
    train the learned methods, which need truth.
    """
    from ftm_engine._imports import load
    from ftm_engine.formats.floor_files import read_any_venue
    from ftm_engine.survey.file import write_survey
    from ftm_engine.survey.sources import with_sources
    from ftm_engine.trackers.learned.training import labelled_looks, learn_signals, one_kind
    from ftm_tools.file_run import unit_of, venue_beside

    venue = read_any_venue(venue_path) if venue_path else None
    plan = venue.map if venue else None
    check_outputs(output, plot, *paths, venue_path, venue=venue)
    as_read = {path: _read(path) for path in paths}
    walks = {path: _in_venue(walk, venue) for path, walk in as_read.items()}
    recordings = list(walks.values())
    try:
        has_stations = one_kind(recordings) in ("broadcast", "two-way")
        survey = _learn(walks, venue, height) if has_stations else learn_signals(recordings)
    except UnsuitableError as error:
        names = ", ".join(map(str, paths[:3])) + f" and {len(paths) - 3} more" * (len(paths) > 3)
        raise FtmError(f"{names}: {error}") from error
    write_survey(output, with_sources(survey, (walk.measurements for walk in as_read.values())))
    if has_stations:
        _summarise(survey, {station for w in recordings for station in w.measurements.stations})
    _list_models(survey, unit_of(survey.kind))
    if plot and has_stations:
        load("ftm_tools.plots.survey:plot_survey")(plot, output.name, survey, plan)
    elif plot:
        venue, (_, places) = (
            venue or venue_beside(paths[0], survey.kind),
            labelled_looks(recordings),
        )
        check_outputs(None, plot, venue=venue)
        draw = load("ftm_tools.plots.run:plot_places")
        draw(plot, output.name, places, venue.map if venue else None, unit_of(survey.kind))


def _read(path: Path) -> "Recording[Any]":
    from ftm_engine.formats.inputs import read_input

    with progress(f"Reading {path.name}") as report:
        return read_input(path, report)


def _in_venue(walk: "Recording[Any]", venue: "Venue | None") -> "Recording[Any]":
    from ftm_engine.measurements import Broadcasts, Ranges
    from ftm_engine.tracking import in_venue
    from ftm_engine.truth import Recording

    if venue and isinstance(walk.measurements, Broadcasts | Ranges):
        return Recording(in_venue(walk.measurements, venue), walk.truth)
    return walk


def _learn(
    walks: "dict[Path, Recording[Measurements]]", venue: "Venue | None", height_m: float | None
) -> "Survey":
    from ftm_engine.survey.learn import common_stations, learn_survey
    from ftm_engine.survey.unlabelled import learn_without_truth
    from ftm_engine.trackers.interface import Options
    from ftm_engine.trackers.learned.training import with_range_models
    from ftm_engine.tracking import venue_options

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


def _list_models(survey: "Survey", unit: str) -> None:
    from ftm_tools.tables import print_table

    rows = []
    for name, arrays in survey.models.items():
        if name == "gait":
            gain, turn = arrays["gain"]
            holds = f"stride gain {gain:.3f}; x lies {-math.degrees(turn):+.0f}° from magnetic east"
            rows.append([name, holds, ""])
        elif (heard := arrays.get("names", arrays.get("station"))) is not None:
            errors = " / ".join(f"{error:.2f}" for error in arrays.get("validation", [])[1:])
            rows.append([name, f"{len(heard):,} access points", errors])
    if rows:
        header = ["model", "holds", f"cross-validated, 67% / 95% ({unit})"]
        shown = 3 if any(row[2] for row in rows) else 2
        print_table(header[:shown], [row[:shown] for row in rows], "Learned models")


def _summarise(survey: "Survey", stations: set[int]) -> None:
    import numpy as np

    from ftm_engine.survey.learn import LEAST_SAMPLES
    from ftm_tools.tables import print_table

    rows = []
    for number, station in enumerate(survey.station.tolist()):
        nodes = survey.grid(number).reshape(-1, 4)
        if len(walked := nodes[nodes[:, 0] > 0.5]):
            stations = stations - {station}
            area_m2 = len(walked) * survey.grid_m[number, 2] ** 2
            bias = "{:+.1f} to {:+.1f}".format(*np.percentile(walked[:, 1], [5, 95]))
            typical = (f"{value:.2f}" for value in np.median(walked[:, 2:], axis=0))
            rows.append([str(station), f"{area_m2:,.0f}", bias, *typical])
    header = ("station", "area (m²)", "bias, 5 to 95% (m)", "uncertainty (m)", "noise (m)")
    print_table(header, rows, f"Surveyed {len(rows)} {survey.kind} stations")
    if stations:
        names = ", ".join(map(str, sorted(stations)))
        _log.warning("Left out, with under %d usable rows: station %s.", LEAST_SAMPLES, names)
