"""`ftm calibrate`: each station's offset and scale, from ranges at known distances."""

from pathlib import Path

import click

from ftm_engine.units import Position
from ftm_tools.options import (
    FILE_OR_FOLDER,
    METRES,
    STATION,
    CommaList,
    Number,
    check_outputs,
    json_option,
    output_option,
    print_json,
    venue_option,
)
from ftm_tools.progress import progress


@click.command("calibrate")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=FILE_OR_FOLDER)
@venue_option(help="The venue to read and to update.")
@output_option(help="Write the calibrated venue here instead.")
@click.option(
    "--distance",
    type=Number(0, 10_000),
    multiple=True,
    metavar="M",
    help="Metres from the client to the station. Give it once, or once for each INPUT.",
)
@click.option(
    "--at",
    type=CommaList(METRES, 3),
    multiple=True,
    metavar="X,Y,Z",
    help="Where the client stood. Give it once, or once for each INPUT.",
)
@click.option("--station", type=STATION, metavar="ID", help="Calibrate only this station.")
@click.option("--offset-only", is_flag=True, help="Keep the scale at 1.")
@click.option("--dry-run", is_flag=True, help="Show the fits, and write nothing.")
@json_option
def command(
    inputs: tuple[Path, ...],
    venue_path: Path | None,
    output: Path | None,
    distance: tuple[float, ...],
    at: tuple[Position, ...],
    station: int | None,
    offset_only: bool,
    dry_run: bool,
    as_json: bool,
) -> None:
    """Fit each station's range offset and scale, for the venue.

    Each INPUT is a two-way database with true positions, or any database or log that was recorded
    standing still, with --distance or --at. A fit holds for the band and width that the venue
    gives its station. Without --venue the stations are the databases', and -o writes a new venue.
    """
    from ftm_engine.formats.venue_file import read_venue
    from ftm_engine.venue import Venue
    from ftm_tools.reports.calibration import fits_as_json, print_fits
    from ftm_tools.workflows.calibration import fit_stations, store_fits, venue_of
    from ftm_tools.workflows.known_distances import read_known_distances

    stated = _one_for_each(inputs, distance, at)
    venue = read_venue(venue_path) if venue_path else Venue.model_validate({})
    check_outputs(output, None, *inputs, venue=venue)
    known = []
    for path, truth in zip(inputs, stated, strict=True):
        with progress(f"Reading {path.name}") as on_progress:
            known.append(read_known_distances(path, venue, truth, station, on_progress))
    if not venue_path:
        venue = venue_of(known)
    fits = fit_stations(venue, known, offset_only)
    written = None if dry_run else output or venue_path
    if written:
        store_fits(venue, venue_path, written, fits)
    if as_json:
        print_json(fits_as_json(fits, written))
    else:
        print_fits(fits, written)


def _one_for_each(
    inputs: tuple[Path, ...], distance: tuple[float, ...], at: tuple[Position, ...]
) -> list[float | Position | None]:
    if distance and at:
        raise click.UsageError("give --distance or --at, not both.")
    stated: list[float | Position | None] = [*distance, *at] or [None]
    if len(stated) not in (1, len(inputs)):
        option = "--at" if at else "--distance"
        raise click.UsageError(f"give {option} once, or once for each of {len(inputs)} inputs.")
    return stated * (len(inputs) // len(stated))
