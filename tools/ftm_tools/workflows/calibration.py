"""Fitting each station's calibration, and storing them in a venue."""

import logging
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from ftm_engine.calibration import Fit, fit_calibration
from ftm_engine.errors import FtmError, UnsuitableError
from ftm_engine.formats.venue_calibrations import store_calibrations
from ftm_engine.formats.venue_file import write_venue
from ftm_engine.units import Position
from ftm_engine.venue import Venue
from ftm_tools.workflows.known_distances import KnownDistances

_log = logging.getLogger(__name__)


def venue_of(known: list[KnownDistances]) -> Venue:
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


def fit_stations(venue: Venue, known: list[KnownDistances], offset_only: bool) -> dict[int, Fit]:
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


def store_fits(venue: Venue, source: Path | None, output: Path, fits: dict[int, Fit]) -> None:
    if source:
        store_calibrations(source, output, {i: fit.calibration for i, fit in fits.items()})
        return
    stations = tuple(
        s.model_copy(update={"calibrations": (fits[s.id].calibration,)}) if s.id in fits else s
        for s in venue.stations
    )
    write_venue(output, venue.model_copy(update={"stations": stations}))
