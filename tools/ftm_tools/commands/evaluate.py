"""`ftm evaluate`: fixes and truth in, errors out."""

import dataclasses
import json
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ftm_tools.options import FILE, CommaList, json_option, refuse_overwriting

if TYPE_CHECKING:
    from ftm_engine.metrics import Score


@click.command("evaluate")
@click.argument("path", metavar="FIXES", type=FILE)
@click.option("--truth", type=FILE, required=True, help="The database CSV that was tracked.")
@click.option(
    "--exclude",
    type=CommaList(click.INT),
    metavar="ID,…",
    help="Stations that were left out, whose rows do not count towards coverage.",
)
@click.option("--venue", "venue_path", type=FILE, help="Draw on this venue's floor plan.")
@click.option("--plot", type=FILE, help="Draw the track and the error CDF here.")
@json_option
def command(
    path: Path,
    truth: Path,
    exclude: tuple[int, ...] | None,
    venue_path: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Score fixes against a recording's ground truth."""
    from ftm_engine.errors import FtmError, UnsuitableError
    from ftm_engine.formats.database import read_database
    from ftm_engine.formats.fixes_file import read_fixes
    from ftm_engine.formats.venue_file import read_venue
    from ftm_engine.metrics import evaluate
    from ftm_tools.progress import progress

    refuse_overwriting(plot, path, truth, venue_path)
    fixes, plan = read_fixes(path), read_venue(venue_path).map if venue_path else None
    with progress(f"Reading {truth.name}") as report:
        recording = read_database(truth, report)
    if exclude:
        recording = dataclasses.replace(
            recording, measurements=recording.measurements.without(exclude)
        )
    try:
        score = evaluate(fixes, recording)
    except UnsuitableError as error:
        raise FtmError(f"{path} against {truth}: {error}") from error
    if plot:
        from ftm_tools.plots.run import plot_run

        plot_run(plot, path.name, fixes, recording, plan)
    if as_json:
        click.echo(json.dumps(dataclasses.asdict(score), indent=2))
    else:
        _print(score)


def _print(score: "Score") -> None:
    from ftm_tools.tables import print_table

    print_table(
        ["error (m)", "50%", "67%", "90%", "95%", "max", "mean", "RMSE"],
        [
            [label, *(f"{value:.3f}" for value in dataclasses.astuple(errors))]
            for label, errors in (("2-D", score.horizontal), ("3-D", score.spatial))
            if errors
        ],
    )
    click.echo(f"\nCoverage: {score.coverage:.1%} of {score.client_rows:,} client rows have a fix.")
    if score.scored < score.fixes:
        click.echo(f"Only {score.scored:,} of the {score.fixes:,} fixes have a true position.")
    if score.inside_ellipse_95 is not None:
        click.echo(f"The stated 95% ellipse holds the truth for {score.inside_ellipse_95:.1%}.")
