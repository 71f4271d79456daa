"""Ranges from a database or a log, each beside the true distance, for calibration."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ftm_capture.importers.recognise import UnknownFormatError, recognise
from ftm_capture.normalise import normalise_logs
from ftm_engine.arrays import Floats
from ftm_engine.errors import InputError
from ftm_engine.formats.database import read_database
from ftm_engine.formats.text import OnProgress
from ftm_engine.measurements import Ranges
from ftm_engine.units import Position
from ftm_engine.venue import Venue

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class KnownDistances:
    ranges: Ranges
    true_m: Floats
    """NaN where unknown."""


def read_known_distances(
    path: Path,
    venue: Venue,
    stated: float | Position | None,
    only: int | None,
    on_progress: OnProgress,
) -> KnownDistances:
    """`stated` is the distance to the one station, or the client's place; or else the file says.

    With `only`, the ranges to other stations are left out.
    """
    ranges, client_m = _read(path, venue, on_progress)
    if only is not None:
        ranges, client_m = ranges[ranges.station == only], client_m[ranges.station == only]
    ids, index = np.unique(ranges.station, return_inverse=True)
    if not len(ids):
        cause = "there is no range" + ("" if only is None else f" to station {only}")
        raise InputError(path, cause, "Check the stations' ids and MAC addresses in the venue.")
    if isinstance(stated, int | float):
        if len(ids) > 1:
            cause = f"it has ranges to {len(ids)} stations, and one distance cannot fit them all"
            raise InputError(
                path, cause, "Choose one with --station, or give a position with --at."
            )
        return KnownDistances(ranges, np.full(len(ranges), float(stated)))
    if stated is not None:
        client_m[:] = stated
    if venue.client_height_m is not None:
        client_m[np.isnan(client_m[:, 2]), 2] = venue.client_height_m
    positions = {**ranges.stations, **venue.positions}
    station_m = np.array([positions[i] for i in ids.tolist()])[index]
    true_m = np.linalg.norm(client_m - station_m, axis=1)
    if np.isnan(true_m).all():
        cure = "State where the client stood with --at X,Y,Z, or how far away with --distance."
        raise InputError(path, "it holds no true positions", cure)
    return KnownDistances(ranges, true_m)


def _read(path: Path, venue: Venue, on_progress: OnProgress) -> tuple[Ranges, Floats]:
    """The ranges, and where the file says that the client was."""
    if is_log(path):
        normalised = normalise_logs([path], venue, kind="two-way", on_progress=on_progress)
        for warning in normalised.report.warnings():
            if warning not in normalised.report.notes:  # Those are of times, which play no part.
                _log.warning("%s: %s", path, warning)
        ranges = normalised.measurements
        client_m = np.full((len(ranges), 3), np.nan)
    else:
        recording = read_database(path, on_progress)
        ranges, client_m = recording.measurements, recording.truth.position_m.copy()
    if not isinstance(ranges, Ranges):
        cure = "Give two-way ranges; a broadcast tracker finds its own clock offsets."
        raise InputError(path, "it holds broadcast time stamps", cure)
    return ranges, client_m


def is_log(path: Path) -> bool:
    try:
        return path.is_dir() or recognise(path) is not None
    except UnknownFormatError:
        return False
