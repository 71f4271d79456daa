"""`ftm evaluate`: fixes and truth in, errors out."""

import dataclasses
import logging
from pathlib import Path

import click

from ftm_tools.options import (
    FILE,
    FILE_OR_FOLDER,
    cell_option,
    check_outputs,
    exclude_option,
    json_option,
    plot_option,
    print_json,
    venue_option,
)

_log = logging.getLogger(__name__)


@click.command("evaluate")
@click.argument("path", metavar="FIXES", type=FILE)
@click.option(
    "--truth", type=FILE, required=True, metavar="INPUT", help="The recording that was tracked."
)
@exclude_option(help="Stations that were left out, whose rows do not count towards coverage.")
@cell_option
@venue_option(type=FILE_OR_FOLDER, help="Draw on this venue's floor plan.")
@plot_option(help="Draw the track and the error CDF here.")
@json_option
def command(
    path: Path,
    truth: Path,
    exclude: tuple[int, ...],
    cell: float | None,
    venue_path: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Score fixes against a recording's ground truth."""
    from ftm_engine.errors import FtmError, UnsuitableError
    from ftm_engine.formats.fixes_file import read_fixes
    from ftm_engine.formats.floor_files import read_any_venue
    from ftm_engine.formats.inputs import read_input
    from ftm_engine.measurements import Broadcasts, Ranges
    from ftm_engine.metrics import evaluate, in_metres
    from ftm_tools.progress import progress
    from ftm_tools.reports.score import print_score
    from ftm_tools.workflows.input_kinds import no_stations_to_exclude, unit_of, venue_beside
    from ftm_tools.workflows.pairing import times_disagree

    fixes, venue = read_fixes(path), read_any_venue(venue_path) if venue_path else None
    check_outputs(None, plot, path, truth, venue_path, venue=venue)
    with progress(f"Reading {truth.name}") as report:
        recording = read_input(truth, report)
    rows, unit = recording.measurements, unit_of(recording.measurements.kind)
    if exclude:
        if not isinstance(rows, Broadcasts | Ranges):
            raise no_stations_to_exclude(truth, rows.kind)
        recording = dataclasses.replace(recording, measurements=rows.without(exclude))
    if cell:
        if unit == "m":
            raise FtmError(f"{truth} is in metres already. Leave out --cell.")
        (fixes, recording), unit = in_metres(fixes, recording, cell), "m"
    try:
        score = evaluate(fixes, recording)
    except UnsuitableError as error:
        raise FtmError(f"{path} against {truth}: {error}") from error
    if times_disagree(fixes, rows):
        message = "the times in %s are not those of its rows in %s. Did the fixes come from there?"
        _log.warning(message, path, truth)
    if plot:
        from ftm_tools.plots.run import plot_run

        venue = venue or venue_beside(truth, rows.kind)
        check_outputs(None, plot, venue=venue)
        plot_run(plot, path.name, fixes, recording, venue.map if venue else None, unit=unit)
    if as_json:
        print_json(dataclasses.asdict(score) | {"unit": unit})
    else:
        print_score(score, unit)
