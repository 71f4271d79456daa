"""`ftm locate`: a recording in, fixes out."""

from pathlib import Path

import click

from ftm_engine.trackers.registry import summaries
from ftm_engine.units import Position
from ftm_tools.options import (
    FILE,
    FILE_OR_FOLDER,
    METRES,
    CommaList,
    Number,
    check_outputs,
    exclude_option,
    height_option,
    output_option,
    output_stream,
    plot_option,
    seed_option,
    venue_option,
)


class _ListsMethods(click.Command):
    """Other packages' methods are looked for only when the help is shown."""

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Methods"):
            formatter.write_dl(list(summaries().items()))


@click.command("locate", cls=_ListsMethods)
@click.argument("path", metavar="INPUT", type=FILE)
@output_option(help="Write the fixes here, not to standard output.")
@click.option(
    "--method",
    metavar="NAME",
    help="One of those below.  [default: ekf; fingerprint for a table; fusion for a phone walk]",
)
@venue_option(
    type=FILE_OR_FOLDER,
    help="Use this venue's floor plan, client height, station positions and calibrations.",
)
@exclude_option(help="Leave these stations out.")
@click.option(
    "--start", type=CommaList(METRES, 3), metavar="X,Y,Z", help="Roughly where the client starts."
)
@height_option(help="The client's height, if known.")
@click.option("--smooth", is_flag=True, help="Use later measurements for earlier fixes.")
@click.option("--lag", type=Number(0, 600), metavar="S", help="Smooth with S seconds of delay.")
@click.option("--survey", "survey_path", type=FILE, help="What `ftm survey` learned.")
@click.option(
    "--signal",
    type=click.Choice(["rss", "rtt", "both"]),
    help="What fingerprints compare.  [default: the survey's best]",
)
@click.option("--gnss", "gnss_path", type=FILE, help="For fusion: an NMEA log of the same walk.")
@click.option(
    "--no-clock-tracking", is_flag=True, help="For reference: forget the stations' clocks."
)
@seed_option(default=0, help="For methods that draw random numbers.")
@plot_option(help="Draw the track, the error CDF and the clocks here.")
def command(
    path: Path,
    output: Path | None,
    method: str | None,
    venue_path: Path | None,
    exclude: tuple[int, ...],
    start: Position | None,
    height: float | None,
    smooth: bool,
    lag: float | None,
    survey_path: Path | None,
    signal: str | None,
    gnss_path: Path | None,
    no_clock_tracking: bool,
    seed: int,
    plot: Path | None,
) -> None:
    """Track the client through a recording.

    INPUT is a database CSV, a fingerprint table or a phone walk.
    """
    from ftm_engine._imports import load
    from ftm_engine.formats.fixes_file import HEADER, fixes_text
    from ftm_engine.trackers.interface import Options
    from ftm_tools.progress import progress
    from ftm_tools.workflows.file_run import FileRun

    venue = (
        load("ftm_engine.formats.floor_files:read_any_venue")(venue_path) if venue_path else None
    )
    check_outputs(output, plot, path, venue_path, survey_path, gnss_path, venue=venue)
    gnss = None
    if gnss_path:
        if venue is None or venue.origin is None:
            raise click.UsageError("--gnss needs --venue with an [origin], to place the fixes.")
        gnss = load("ftm_engine.formats.nmea_file:read_nmea")(gnss_path, venue.origin)
    options = Options(
        height_m=height,
        start_m=start,
        smooth=smooth,
        lag_s=lag or 0.0,
        survey=load("ftm_engine.survey.file:read_survey")(survey_path) if survey_path else None,
        signal=signal,
        gnss=gnss,
        clock_tracking=not no_clock_tracking,
        seed=seed,
    )
    run = FileRun(path, method, options, venue, exclude, keep=plot is not None)

    with output_stream(output) as stream, progress(f"Tracking {path.name}") as report:
        for count, fixes in enumerate(run.fixes(report)):
            stream.write(HEADER * (count == 0) + fixes_text(fixes))
        stream.flush()
    if plot:
        check_outputs(None, plot, venue=run.venue)  # It may have been found beside the input.
        run.plot(plot)
