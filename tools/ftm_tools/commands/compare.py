"""`ftm compare`: a recording in; every method's error, coverage and speed out."""

import dataclasses
import json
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
    METRES,
    VENUE,
    CommaList,
    Number,
    json_option,
    refuse_overwriting,
)
from ftm_tools.progress import progress

if TYPE_CHECKING:
    from ftm_engine.survey.model import Survey
    from ftm_engine.venue import Venue
    from ftm_tools.comparison.ranking import Comparison


@click.command("compare")
@click.argument("path", metavar="INPUT", type=FILE)
@click.option("-o", "--output", type=FILE, help="Write an HTML report here.")
@click.option(
    "--method",
    "chosen",
    type=CommaList(click.STRING),
    multiple=True,
    metavar="NAME,…",
    help="Only these methods, which `ftm locate --help` lists.",
)
@click.option(
    "--venue",
    "venue_path",
    type=VENUE,
    help="Use this venue's floor plan, client height, station positions and calibrations.",
)
@click.option("--exclude", type=CommaList(click.INT), metavar="ID,…", help="Leave stations out.")
@click.option("--start", type=CommaList(METRES, 3), metavar="X,Y,Z", help="Roughly the start.")
@click.option("--height", type=METRES, metavar="Z", help="The client's height, if known.")
@click.option("--smooth", is_flag=True, help="Let the methods that can smooth do so.")
@click.option("--survey", "survey_path", type=FILE, help="What `ftm survey` learned elsewhere.")
@click.option(
    "--cell",
    type=Number(1e-6, 1e4),
    metavar="M",
    help="The size of a fingerprint table's grid cell, for errors in metres.",
)
@click.option("--jobs", type=click.IntRange(1, 256), help="Processes; by default one a core.")
@click.option("--plot", type=FILE, help="Draw the error CDFs here; without truth, the tracks.")
@json_option
def command(
    path: Path,
    output: Path | None,
    chosen: tuple[tuple[str, ...], ...],
    venue_path: Path | None,
    exclude: tuple[int, ...] | None,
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

    methods = _methods([name.strip() for names in chosen for name in names])
    venue = read_any_venue(venue_path) if venue_path else None
    survey = read_survey(survey_path) if survey_path else None
    for target in filter(None, (output, plot)):
        image = venue.map.image if venue and venue.map else None
        refuse_overwriting(target, path, venue_path, survey_path, image)
        if not target.resolve().parent.is_dir():
            raise FtmError(f"cannot write {target}: its folder does not exist.")
    if output or plot:  # Also for want of matplotlib, fail before the long work.
        load("ftm_tools.plots.canvas:picture_format")(plot or Path())
    if output and plot and output.resolve() == plot.resolve():
        raise click.UsageError("--plot and -o need different names.")

    comparison = _prepared(path, venue, survey, exclude or (), cell)
    options = Options(height_m=height, start_m=start, smooth=smooth, survey=survey)
    with progress(f"Comparing on {path.name}") as report:
        comparison.run(methods, options, jobs, report)
    if as_json:
        click.echo(json.dumps(comparison.as_json(), indent=2))
    else:
        _print(comparison)
    if not comparison.results:
        raise FtmError(f"{path}: no method gave a fix, for the reasons that are listed.")
    if plot:
        draw = "plot_errors" if comparison.scored else "plot_tracks"
        load(f"ftm_tools.plots.comparison:{draw}")(plot, comparison, comparison.name)
    if output:
        given = _flags(venue=venue_path, survey=survey_path, exclude=exclude)
        given += _flags(start=start, height=height, cell=cell)
        page = load("ftm_tools.comparison.report:report")(comparison, given)
        with atomic_output(output) as stream:
            stream.write(page)


def _methods(chosen: list[str]) -> list[str]:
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
