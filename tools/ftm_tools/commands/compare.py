"""`ftm compare`: a recording in; every method's error, coverage and speed out."""

import dataclasses
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ftm_engine._imports import load
from ftm_engine.errors import FtmError
from ftm_engine.trackers.registry import find_method, summaries
from ftm_engine.units import Position
from ftm_tools.options import (
    FILE,
    FILE_OR_FOLDER,
    METRES,
    CommaList,
    cell_option,
    check_outputs,
    exclude_option,
    height_option,
    jobs_option,
    json_option,
    methods_option,
    output_option,
    plot_option,
    print_json,
    venue_option,
)
from ftm_tools.progress import progress

if TYPE_CHECKING:
    from ftm_engine.survey.model import Survey
    from ftm_engine.venue import Venue
    from ftm_tools.comparison.ranking import Comparison


@click.command("compare")
@click.argument("path", metavar="INPUT", type=FILE)
@output_option(help="Write an HTML report here.")
@methods_option(help="Only these methods, which `ftm locate --help` lists.")
@venue_option(
    type=FILE_OR_FOLDER,
    help="Use this venue's floor plan, client height, station positions and calibrations.",
)
@exclude_option(help="Leave these stations out.")
@click.option(
    "--start", type=CommaList(METRES, 3), metavar="X,Y,Z", help="Roughly where the client starts."
)
@height_option(help="The client's height, if known.")
@click.option("--smooth", is_flag=True, help="Let the methods that can smooth do so.")
@click.option("--survey", "survey_path", type=FILE, help="What `ftm survey` learned elsewhere.")
@cell_option
@jobs_option
@plot_option(help="Draw the error CDFs here; without truth, the tracks.")
@json_option
def command(
    path: Path,
    output: Path | None,
    methods: tuple[str, ...],
    venue_path: Path | None,
    exclude: tuple[int, ...],
    start: Position | None,
    height: float | None,
    smooth: bool,
    survey_path: Path | None,
    cell: float | None,
    jobs: int | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Run every method that fits a recording, and rank them.

    INPUT is a database CSV, a fingerprint table or a phone walk. Each method gets those of the
    options that it can use.
    """
    from ftm_engine.atomic import atomic_output
    from ftm_engine.formats.floor_files import read_any_venue
    from ftm_engine.survey.file import read_survey
    from ftm_engine.trackers.interface import Options

    chosen = _methods(methods)
    venue = read_any_venue(venue_path) if venue_path else None
    survey = read_survey(survey_path) if survey_path else None
    check_outputs(output, plot, path, venue_path, survey_path, venue=venue)
    if output:  # For want of matplotlib, fail before the long work.
        load("ftm_tools.plots.canvas:picture")

    comparison = _prepared(path, venue, survey, exclude, cell)
    options = Options(height_m=height, start_m=start, smooth=smooth, survey=survey)
    with progress(f"Comparing on {path.name}") as report:
        comparison.run(chosen, options, jobs, report)
    if as_json:
        print_json(comparison.as_json())
    else:
        _print(comparison)
    if not comparison.results:
        raise FtmError(f"{path}: no method gave a fix, for the reasons that are listed.")
    if plot:
        draw = "plot_errors" if comparison.scored else "plot_tracks"
        load(f"ftm_tools.plots.comparison:{draw}")(plot, comparison, comparison.name)
    if output:
        given = _flags(venue=venue_path, survey=survey_path, exclude=exclude or None)
        given += _flags(start=start, height=height, cell=cell)
        page = load("ftm_tools.comparison.report:report")(comparison, given)
        with atomic_output(output) as stream:
            stream.write(page)


def _methods(chosen: tuple[str, ...]) -> list[str]:
    known = summaries()
    for name in chosen:
        if name not in known:
            find_method(name)  # It raises, and names the choices.
    return list(dict.fromkeys(chosen or known))


def _prepared(
    path: Path,
    venue: "Venue | None",
    survey: "Survey | None",
    exclude: tuple[int, ...],
    cell_m: float | None,
) -> "Comparison":
    from ftm_engine.formats.inputs import read_input
    from ftm_engine.measurements import Broadcasts, Ranges
    from ftm_engine.survey.sources import was_learned_from
    from ftm_engine.tracking import in_venue
    from ftm_tools.comparison.ranking import Comparison
    from ftm_tools.workflows.input_kinds import no_stations_to_exclude, venue_beside

    with progress(f"Reading {path.name}") as report:
        recording = read_input(path, report)
    rows, name = recording.measurements, click.format_filename(path.name)
    if cell_m and rows.kind != "fingerprint":
        raise FtmError(f"{path} is in metres already. Leave out --cell.")
    if survey and survey.kind != rows.kind:
        raise FtmError(
            f"{path} is {rows.kind} input, and the survey was learned from {survey.kind} input. "
            "Give another survey, or none."
        )
    comparison = Comparison(name, recording, venue or venue_beside(path, rows.kind), cell_m)
    if survey and was_learned_from(survey, rows):
        comparison.warn(
            f"The survey was learned from {name} itself, so the errors of the methods that use it "
            "are too small. Survey other recordings than the one that you score."
        )
    if isinstance(rows, Broadcasts | Ranges):
        for station in sorted(set(exclude) - rows.stations.keys()):
            comparison.warn(f"{name} has no station {station} to exclude.")
        rows = (in_venue(rows, venue) if venue else rows).without(exclude)
        comparison.recording = dataclasses.replace(recording, measurements=rows)
    elif exclude:
        raise no_stations_to_exclude(path, rows.kind)
    return comparison


def _print(comparison: "Comparison") -> None:
    from ftm_tools.comparison.table import legend, reasons, table
    from ftm_tools.tables import print_table

    if comparison.results:
        print_table(*table(comparison))
        click.echo(f"\n{click.wrap_text(legend(comparison))}\n")
    if groups := reasons(comparison):
        wrap = textwrap.TextWrapper(40, break_on_hyphens=False).fill
        rows = [[wrap(", ".join(names)), wrap(f"{cause}: {why}")] for cause, names, why in groups]
        print_table(["left out", "why"], rows)


def _flags(**given: Path | tuple[float, ...] | float | None) -> list[str]:
    """The options as they were typed, but without folders, as a report is passed on."""
    flags = []
    for name, value in given.items():
        if isinstance(value, Path):
            flags.append(f"--{name} {click.format_filename(value.absolute().name)}")
        elif value is not None:
            numbers = value if isinstance(value, tuple) else (value,)
            flags.append(f"--{name} {','.join(map(str, numbers))}")
    return flags
