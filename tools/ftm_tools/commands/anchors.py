"""`ftm anchors`: where the stations stand, from the ranges or beacons between them."""

import logging
from pathlib import Path
from typing import Any

import click

from ftm_engine.errors import FtmError
from ftm_engine.units import CLIENT, Position
from ftm_tools.options import (
    FILE_OR_FOLDER,
    METRES,
    STATION,
    CommaList,
    Number,
    check_outputs,
    client_option,
    json_option,
    output_option,
    plot_option,
    print_json,
    refuse_overwriting,
    venue_option,
)

_log = logging.getLogger(__name__)


def _parse_known(ctx: click.Context, param: Any, values: tuple[str, ...]) -> dict[int, Position]:
    known = {}
    for value in values:
        station, equals, position = value.partition("=")
        if not equals:
            raise click.BadParameter("write it as ID=X,Y,Z, such as 1=0,0,2.2.")
        known[STATION(station, param, ctx)] = CommaList(METRES, 3)(position, param, ctx)
    if values and len({position[:2] for position in known.values()}) < max(len(values), 3):
        raise click.BadParameter("give three or more stations, each once and in its own place.")
    return known


@click.command("anchors")
@click.argument("inputs", metavar="[INPUT]...", nargs=-1, type=FILE_OR_FOLDER)
@output_option(help="Write the venue here, with the positions found.")
@click.option("--keep-agreeing", is_flag=True, help="In it, keep stated positions that agree.")
@venue_option(help="The stations' stated positions, heights and MAC addresses.")
@click.option(
    "--station",
    "recordings",
    type=(STATION, FILE_OR_FOLDER),
    multiple=True,
    metavar="ID FILE",
    help="A two-way database or log that was recorded where this station stands. Repeat it.",
)
@click.option(
    "--known",
    multiple=True,
    callback=_parse_known,
    metavar="ID=X,Y,Z",
    help="A station whose place you have measured. Give three or more, far from one line.",
)
@click.option(
    "--sigma", type=Number(0.001, 100), metavar="M", help="A link's error.  [default: estimated]"
)
@click.option(
    "--tolerance",
    type=Number(0, 1000),
    default=1.0,
    metavar="M",
    help="A stated position this near always agrees.",
)
@client_option
@plot_option(help="Draw the stations and their links here.")
@json_option
def command(
    inputs: tuple[Path, ...],
    recordings: tuple[tuple[int, Path], ...],
    venue_path: Path | None,
    known: dict[int, Position],
    output: Path | None,
    keep_agreeing: bool,
    sigma: float | None,
    tolerance: float,
    client: str | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Work out where the stations stand, or check stated positions.

    Each INPUT is a broadcast database, a table of station, station, metres, or the stations' raw
    logs. The result is tied to the --known stations, or else to the stated positions. Heights are
    taken as stated.
    """
    from ftm_engine._imports import load
    from ftm_engine.anchors.layout import locate_stations
    from ftm_engine.anchors.links import links_of
    from ftm_engine.formats.venue_file import read_venue
    from ftm_engine.venue import Venue
    from ftm_tools.reports.anchors import layout_as_json, print_layout
    from ftm_tools.workflows.anchors import store_layout
    from ftm_tools.workflows.station_ranges import StationRanges

    if not (paths := [*inputs, *(path for _, path in recordings)]):
        raise click.UsageError("give an INPUT, or --station ID FILE for each station.")
    if CLIENT in (*known, *(station for station, _ in recordings)):
        raise click.UsageError(f"the id {CLIENT} stands for the client, and is no station's.")
    venue = read_venue(venue_path) if venue_path else Venue.model_validate({})
    check_outputs(output, plot, *paths, venue=venue)
    refuse_overwriting(plot, venue_path)

    ranges = StationRanges(venue)
    ranges.read(inputs, client)
    for station, path in recordings:
        ranges.read_at(station, path)
    if not (links := links_of(ranges.samples)):
        raise FtmError(
            f"{paths[0]} gives no link between two stations. A link needs a range from one to the "
            "other, or at least four beacons that each hears from the other."
        )
    stated = ranges.stated | venue.positions
    layout = locate_stations(links, stated, known, link_sigma_m=sigma, tolerance_m=tolerance)
    for warning in layout.warnings:
        _log.warning(warning)
    if plot:
        title = venue.name or paths[0].name
        load("ftm_tools.plots.anchors:plot_layout")(plot, title, layout, venue.map)
    if not as_json:
        print_layout(layout)
    if output:
        store_layout(layout, ranges.stated, venue_path, set(venue.positions), output, keep_agreeing)
    if as_json:
        print_json(layout_as_json(layout, output))
    elif output:
        click.echo(f"Stored in {click.format_filename(output)}.")
