"""`ftm locate`: a recording in, fixes out."""

from pathlib import Path

import click

from ftm_engine.trackers.registry import summaries
from ftm_engine.units import Position
from ftm_tools.options import (
    FILE,
    METRES,
    VENUE,
    CommaList,
    Number,
    output_stream,
    refuse_overwriting,
)


class _ListsMethods(click.Command):
    """Other packages' methods are looked for only when the help is shown."""

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Methods"):
            formatter.write_dl(list(summaries().items()))


@click.command("locate", cls=_ListsMethods)
@click.argument("path", metavar="INPUT", type=FILE)
@click.option("-o", "--output", type=FILE, help="Write the fixes here, not to standard output.")
@click.option(
    "--method",
    metavar="NAME",
    help="By default ekf; fingerprint for a table, and fusion for a phone walk.",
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
@click.option("--smooth", is_flag=True, help="Use later measurements for earlier fixes.")
@click.option("--lag", type=Number(0, 600), metavar="S", help="Smooth with S seconds of delay.")
@click.option("--survey", "survey_path", type=FILE, help="What `ftm survey` learned.")
@click.option(
    "--signal",
    type=click.Choice(["rss", "rtt", "both"]),
    help="What fingerprints compare; by default the survey's best.",
)
@click.option("--gnss", "gnss_path", type=FILE, help="For fusion: an NMEA log of the same walk.")
@click.option("--no-clock-tracking", is_flag=True, help="For the reference: forget the clocks.")
@click.option("--seed", type=click.IntRange(0), default=0, help="For methods that draw numbers.")
@click.option("--plot", type=FILE, help="Draw the track, the error CDF and the clocks here.")
def command(
    path: Path,
    output: Path | None,
    method: str | None,
    venue_path: Path | None,
    exclude: tuple[int, ...] | None,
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
    """Track the client through a database CSV, a fingerprint table or a phone walk."""
    from ftm_engine._imports import load
    from ftm_engine.formats.fixes_file import HEADER, fixes_text
    from ftm_engine.trackers.interface import Options
    from ftm_tools.file_run import FileRun
    from ftm_tools.progress import progress

    for target in (output, plot):
        refuse_overwriting(target, path, venue_path, survey_path, gnss_path)
    if plot:
        load("ftm_tools.plots.canvas:picture_format")(plot)
    venue = (
        load("ftm_engine.formats.floor_files:read_any_venue")(venue_path) if venue_path else None
    )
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
    run = FileRun(path, method, options, venue, exclude or (), keep=plot is not None)

    with output_stream(output) as stream, progress(f"Tracking {path.name}") as report:
        for count, fixes in enumerate(run.fixes(report)):
            stream.write(HEADER * (count == 0) + fixes_text(fixes))
        stream.flush()
    if plot:
        run.plot(plot)
