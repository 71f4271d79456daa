"""The public database CSV: 15 columns for broadcast time stamps, 9 for two-way ranges."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np

from ftm_engine._imports import load
from ftm_engine.arrays import Table
from ftm_engine.atomic import atomic_output
from ftm_engine.errors import InputError
from ftm_engine.formats.text import FilePath, OnProgress
from ftm_engine.formats.times import seconds_text
from ftm_engine.measurements import Broadcasts, Measurements, Ranges
from ftm_engine.truth import Recording, Truth
from ftm_engine.units import CLIENT, Position

_ROWS_AT_ONCE = 20_000

T = TypeVar("T", bound=Table)


def read_batches(
    path: FilePath, on_progress: OnProgress | None = None
) -> Iterator[Recording[Measurements]]:
    """Read a database of either kind piece by piece, in bounded memory."""
    # The reader is compiled, and hosts that only write databases have no numba.
    for part in load("ftm_engine.formats.inputs:read_input_batches")(path, on_progress):
        if not isinstance(part.measurements, Broadcasts | Ranges):
            cause = f"this is a {part.measurements.kind} recording, not a database CSV"
            raise InputError(path, cause, "`ftm survey` and `ftm locate` read it.")
        yield part


def read_database(path: FilePath, on_progress: OnProgress | None = None) -> Recording[Measurements]:
    """Read a whole database of either kind."""
    return join_batches(list(read_batches(path, on_progress)))


def join_batches(parts: Sequence[Recording[T]]) -> Recording[T]:
    batches = [part.measurements for part in parts]
    measurements = type(batches[0]).concatenate(batches)
    return Recording(measurements, Truth.concatenate([part.truth for part in parts]))


def write_database(path: FilePath, measurements: Measurements, truth: Truth | None = None) -> None:
    """Write a database that reads back exactly. Unknown truth is written NaN."""
    with atomic_output(path) as output:
        for start in range(0, len(measurements), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            output.write(database_text(measurements[rows], None if truth is None else truth[rows]))


def database_text(measurements: Measurements, truth: Truth | None = None) -> bytes:
    """The lines of one batch, for writing a database piece by piece."""
    truths = ["NaN,NaN,NaN"] * len(measurements)
    if truth is not None:
        if not np.array_equal(truth.row, measurements.row):
            raise ValueError("the truth and the measurements must have the same rows")
        truths = [_place(position) for position in truth.position_m.tolist()]
    places = {station: _place(position) for station, position in measurements.stations.items()}
    if isinstance(measurements, Broadcasts):
        lines = _broadcast_lines(measurements, places | {CLIENT: "0,0,0"}, truths)
    else:
        lines = _two_way_lines(measurements, places, truths)
    return "".join(lines).encode()


def _place(position: Position) -> str:
    x, y, z = position
    return f"{float(x)!r},{float(y)!r},{float(z)!r}".replace("nan", "NaN")


def _broadcast_lines(rows: Broadcasts, places: dict[int, str], truths: list[str]) -> Iterator[str]:
    columns = (c.tolist() for c in (rows.packet, rows.tx, rows.rx, rows.tod_ps, rows.toa_ps))
    for packet, tx, rx, tod_ps, toa_ps, truth in zip(*columns, truths, strict=True):
        tod = seconds_text(tod_ps, rows.origins_s.get(tx, 0))
        toa = seconds_text(toa_ps, rows.origins_s.get(rx, 0))
        yield f"{packet},{rx != CLIENT:d},{tx},{rx},{places[tx]},{places[rx]},{tod},{toa},{truth}\n"


def _two_way_lines(rows: Ranges, places: dict[int, str], truths: list[str]) -> Iterator[str]:
    columns = (c.tolist() for c in (rows.time_ps, rows.range_m, rows.station))
    for time_ps, range_m, station, truth in zip(*columns, truths, strict=True):
        time = seconds_text(time_ps, rows.client_origin_s)
        yield f"{time},{truth},{range_m!r},{places[station]},{station}\n"
