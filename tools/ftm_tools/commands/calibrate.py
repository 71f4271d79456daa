"""`ftm calibrate`: each station's offset and scale, from ranges at known distances."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ftm_engine.errors import FtmError, UnsuitableError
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

if TYPE_CHECKING:
    from ftm_engine.calibration import Fit
    from ftm_engine.units import Position
    from ftm_engine.venue import Venue
    from ftm_tools.known_distances import KnownDistances

_log = logging.getLogger(__name__)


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
    from ftm_tools.known_distances import read_known_distances

    stated = _one_for_each(inputs, distance, at)
    venue = read_venue(venue_path) if venue_path else Venue.model_validate({})
    check_outputs(output, None, *inputs, venue=venue)
    known = []
    for path, truth in zip(inputs, stated, strict=True):
        with progress(f"Reading {path.name}") as on_progress:
            known.append(read_known_distances(path, venue, truth, station, on_progress))
    if not venue_path:
        venue = _venue_of(known)
    fits = _fit(venue, known, offset_only)
    written = None if dry_run else output or venue_path
    if written:
        _store(venue, venue_path, written, fits)
    if as_json:
        print_json(_as_json(fits, written))
    else:
        _print(fits, written)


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


def _venue_of(known: list[KnownDistances]) -> Venue:
    from pydantic import ValidationError

    from ftm_engine.venue import Venue

    positions: dict[int, Position] = {}
    for station, position in (item for part in known for item in part.ranges.stations.items()):
        if positions.setdefault(station, position) != position:
            raise FtmError(f"the inputs put station {station} in two places. Give a --venue.")
    stations = [{"id": i, "position": position} for i, position in sorted(positions.items())]
    try:
        return Venue.model_validate({"station": stations})
    except ValidationError as error:
        cause = error.errors()[0]["msg"]
        raise FtmError(f"the inputs' stations make no venue ({cause}). Give a --venue.") from None


def _fit(venue: Venue, known: list[KnownDistances], offset_only: bool) -> dict[int, Fit]:
    import numpy as np

    from ftm_engine.calibration import fit_calibration

    ids = np.concatenate([part.ranges.station for part in known])
    measured_m = np.concatenate([part.ranges.range_m for part in known])
    true_m = np.concatenate([part.true_m for part in known])
    stations = {station.id: station for station in venue.stations}
    fits, reasons = {}, []
    for i in np.unique(ids).tolist():
        rows = ids == i
        if i not in stations:
            reasons.append(f"station {i} is not in the venue. Add it to calibrate it.")
            continue
        try:
            fits[i] = fit_calibration(
                stations[i], true_m[rows], measured_m[rows], offset_only=offset_only
            )
        except UnsuitableError as error:
            reasons.append(str(error))
    if not fits:
        raise FtmError("\n  ".join(["no station can be calibrated.", *reasons[:10]]))
    for reason in reasons:
        _log.warning(reason)
    if obstructed := [str(i) for i, fit in fits.items() if fit.looks_obstructed]:
        _log.warning(
            "the ranges to station %s seem to pass through walls, and such a fit can make "
            "positions worse. Record in line of sight.",
            ", ".join(obstructed),
        )
    return fits


def _store(venue: Venue, source: Path | None, output: Path, fits: dict[int, Fit]) -> None:
    from ftm_engine.formats.venue_calibrations import store_calibrations
    from ftm_engine.formats.venue_file import write_venue

    if source:
        store_calibrations(source, output, {i: fit.calibration for i, fit in fits.items()})
        return
    stations = tuple(
        s.model_copy(update={"calibrations": (fits[s.id].calibration,)}) if s.id in fits else s
        for s in venue.stations
    )
    write_venue(output, venue.model_copy(update={"stations": stations}))


def _print(fits: dict[int, Fit], written: Path | None) -> None:
    from ftm_tools.tables import print_table

    header = "station", "GHz", "MHz", "ranges", "outliers", "span", "offset", "scale"
    rows = [
        (
            str(station),
            fit.calibration.band or "any",
            str(fit.calibration.width_mhz or "any"),
            f"{fit.ranges:,}",
            f"{fit.outliers:,}",
            f"{fit.span_m:.1f}",
            f"{fit.calibration.offset_m:+.2f}",
            f"{fit.calibration.scale:.3f}" if fit.has_scale else "-",
            f"{fit.before_m:.2f}",
            f"{fit.after_m:.2f}",
        )
        for station, fit in fits.items()
    ]
    print_table([*header, "before", "after"], rows)
    click.echo("In metres. Before and after are the median errors of these same ranges.")
    if not all(fit.has_scale for fit in fits.values()):
        click.echo("-: only an offset was fitted. A scale needs ranges from near and far.")
    click.echo(f"Stored in {click.format_filename(written)}." if written else "Nothing was stored.")


def _as_json(fits: dict[int, Fit], written: Path | None) -> dict[str, object]:
    stations = [
        {"id": station, **fit.calibration.model_dump()}
        | {name: value for name, value in vars(fit).items() if name != "calibration"}
        for station, fit in fits.items()
    ]
    return {"stations": stations, "stored_in": written and str(written)}
