"""The places where a station may go: a table of x, y and perhaps z."""

import itertools

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.errors import InputError
from ftm_engine.formats.delimited import Row, is_number, read_rows
from ftm_engine.formats.text import FilePath
from ftm_engine.planning.placement import MOST_SPOTS
from ftm_engine.units import MAX_METRES, Position

_CURE = "Give one line of x, y and perhaps z for each spot."


def read_spots(path: FilePath, height_m: float) -> Floats:
    """Titles and a header are passed over. A spot with no z is at `height_m`."""
    rows = itertools.dropwhile(lambda row: not any(map(is_number, row.cells)), read_rows(path))
    spots = [_spot(row, height_m) for row in itertools.islice(rows, MOST_SPOTS + 1)]
    if not spots:
        raise InputError(path, "it lists no spots", _CURE)
    if len(spots) > MOST_SPOTS:
        raise InputError(path, f"it lists over {MOST_SPOTS:,} spots", "Leave out near twins.")
    return np.array(list(dict.fromkeys(spots)))


def _spot(row: Row, height_m: float) -> Position:
    if any(row.cells[3:]):
        raise row.error("the line has more than three values", _CURE)
    spot = row.number(0, "x"), row.number(1, "y"), height_m
    if not row.is_unknown(2):
        spot = spot[0], spot[1], row.number(2, "z")
    if max(map(abs, spot)) > MAX_METRES:
        raise row.error(f"a coordinate is beyond {MAX_METRES:g} m", "Give metres.")
    return spot
