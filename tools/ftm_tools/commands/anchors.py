"""`ftm anchors`: where the stations stand, from the ranges or beacons between them."""

from __future__ import annotations

import dataclasses
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from ftm_engine.anchors.layout import Layout

_log = logging.getLogger(__name__)
_TIED = {
    "known": "Tied to the known stations.",
    "stated": "Tied to the stated positions.",
    "own": "Tied to nothing.",
}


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
    from ftm_tools.station_ranges import StationRanges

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
        _print(layout)
    if output:
        _store(layout, ranges.stated, venue_path, set(venue.positions), output, keep_agreeing)
    if as_json:
        print_json(_as_json(layout, output))
    elif output:
        click.echo(f"Stored in {click.format_filename(output)}.")


def _store(
    layout: Layout,
    in_files: dict[int, Position],
    source: Path | None,
    in_venue: set[int],
    output: Path,
    keep_agreeing: bool,
) -> None:
    from ftm_engine.formats.venue_edit import store_positions

    if layout.frame != "own" and not layout.mirror_resolved:
        raise FtmError(
            f"{output} is not written, as the layout may be mirrored. Give three --known stations "
            "that are far from one line."
        )
    positions, doubtful = {}, []
    for station, at in layout.stations.items():
        if at.position_m is None or at.ambiguous:
            doubtful.append(str(station))
        elif not (keep_agreeing and at.status == "agrees"):
            x_m, y_m, z_m = at.position_m
            rounded_m = round(x_m, 2) + 0.0, round(y_m, 2) + 0.0, z_m
            positions[station] = at.position_m if at.status == "known" else rounded_m
        if station in in_files and station not in in_venue:
            positions.setdefault(station, in_files[station])
    store_positions(source, output, positions)
    if doubtful:
        _log.warning(
            "station %s: not placed for sure, so stored as stated or else left out.",
            ", ".join(doubtful),
        )


def _print(layout: Layout) -> None:
    from ftm_tools.tables import print_table

    def metres(*values: float | None) -> list[str]:
        return ["" if value is None else f"{value:z.2f}" for value in values]

    rows = [
        (
            str(station),
            *metres(*(at.position_m or (None,) * 3), at.sigma_m, at.off_m),
            str(at.links),
            at.status + ", ambiguous" * at.ambiguous,
        )
        for station, at in layout.stations.items()
    ]
    print_table(["station", "x", "y", "z", "sigma", "from stated", "links", "verdict"], rows)
    click.echo(
        f"In metres. {_TIED[layout.frame]} {len(layout.links):,} links, with an error of about "
        f"{layout.link_sigma_m:.2f} m."
    )
    for fit in layout.links:
        if fit.outlier:
            click.echo(
                f"The link {fit.link.one}-{fit.link.other} is off by {fit.residual_m:+.1f} m, and "
                "counts for little."
            )


def _as_json(layout: Layout, output: Path | None) -> dict[str, object]:
    return vars(layout) | {
        "stations": [{"id": i, **dataclasses.asdict(at)} for i, at in layout.stations.items()],
        "links": [
            {**vars(fit.link), "residual_m": fit.residual_m, "outlier": fit.outlier}
            for fit in layout.links
        ],
        "stored_in": output and str(output),
    }
