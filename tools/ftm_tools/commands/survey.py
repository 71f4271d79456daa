"""`ftm survey`: walks in, each station's error by place out."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ftm_engine.errors import FtmError, UnsuitableError
from ftm_tools.options import FILE, METRES, refuse_overwriting
from ftm_tools.progress import progress

if TYPE_CHECKING:
    from ftm_engine.measurements import Measurements
    from ftm_engine.survey.model import Survey
    from ftm_engine.truth import Recording
    from ftm_engine.venue import Venue

_log = logging.getLogger(__name__)


@click.command("survey")
@click.argument("paths", metavar="WALK...", type=FILE, nargs=-1, required=True)
@click.option("-o", "--output", type=FILE, required=True, help="The survey file to write.")
@click.option(
    "--venue",
    "venue_path",
    type=FILE,
    help="Use this venue's station positions, calibrations, client height and floor plan.",
)
@click.option(
    "--height", type=METRES, metavar="Z", help="The client's height where truth has none."
)
@click.option("--plot", type=FILE, help="Draw what was learned here.")
def command(
    paths: tuple[Path, ...],
    output: Path,
    venue_path: Path | None,
    height: float | None,
    plot: Path | None,
) -> None:
    """Learn each station's error by place, for `ftm locate --survey`.

    Each WALK is a database CSV. One without truth teaches much less than one with it.
    """
    from ftm_engine._imports import load
    from ftm_engine.formats.venue_file import read_venue
    from ftm_engine.survey.file import write_survey

    venue = read_venue(venue_path) if venue_path else None
    plan = venue.map if venue else None
    for target in (output, plot):
        refuse_overwriting(target, *paths, venue_path, plan.image if plan else None)
    if plot:
        load("ftm_tools.plots.canvas:picture_format")(plot)
        if plot.resolve() == output.resolve():
            raise click.UsageError("--plot and -o need different names.")
    walks = {path: _read(path, venue) for path in paths}
    try:
        survey = _learn(walks, venue, height)
    except UnsuitableError as error:
        raise FtmError(f"{', '.join(map(str, walks))}: {error}") from error
    write_survey(output, survey)
    _summarise(survey, {station for w in walks.values() for station in w.measurements.stations})
    if plot:
        load("ftm_tools.plots.survey:plot_survey")(plot, output.name, survey, plan)


def _read(path: Path, venue: "Venue | None") -> "Recording[Measurements]":
    from ftm_engine.formats.database import read_database
    from ftm_engine.tracking import in_venue
    from ftm_engine.truth import Recording

    with progress(f"Reading {path.name}") as report:
        walk = read_database(path, report)
    return Recording(in_venue(walk.measurements, venue), walk.truth) if venue else walk


def _learn(
    walks: "dict[Path, Recording[Measurements]]", venue: "Venue | None", height_m: float | None
) -> "Survey":
    from ftm_engine.survey.learn import common_stations, learn_survey
    from ftm_engine.survey.unlabelled import learn_without_truth
    from ftm_engine.trackers.interface import Options
    from ftm_engine.tracking import venue_options

    common_stations([walk.measurements for walk in walks.values()])
    if height_m is None and venue:
        height_m = venue.client_height_m
    labelled = [walk for walk in walks.values() if walk.truth.known.any()]
    bare = {path: walk.measurements for path, walk in walks.items() if not walk.truth.known.any()}
    for path in bare:
        _log.warning("%s has no truth, so its smoothed track stands in. That teaches less.", path)
    with progress("Learning") as report:
        if not bare:
            return learn_survey(labelled, height_m, report)
        options = Options(height_m=height_m)
        options = venue_options(options, venue) if venue else options
        return learn_without_truth(list(bare.values()), options, labelled, report)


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
