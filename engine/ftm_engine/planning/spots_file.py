"""The places where a station may go: a table of x, y and perhaps z."""

import re

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.errors import InputError
from ftm_engine.formats.delimited import Row, is_number, read_rows
from ftm_engine.formats.text import FilePath
from ftm_engine.planning.placement import MOST_SPOTS
from ftm_engine.units import MAX_METRES, Position

_AXIS = re.compile(r"([xyz]|height)([ _(\[]+m[)\]]?)?")
_CURE = "Give one line of x, y and perhaps z for each spot."


def read_spots(path: FilePath, height_m: float) -> Floats:
    """Columns go by a header that names x and y, or else in order. With no z, it is `height_m`."""
    named: dict[str, int] = {}
    spots: list[Position] = []
    for row in read_rows(path):
        if spots or any(map(is_number, row.cells)):
            spots.append(_spot(row, named, height_m))
        elif {"x", "y"} <= (axes := _axes(row)).keys():
            named = axes
        if len(spots) > MOST_SPOTS:
            break
    if not spots:
        raise InputError(path, "it lists no spots", _CURE)
    if len(spots) > MOST_SPOTS:
        raise InputError(path, f"it lists over {MOST_SPOTS:,} spots", "Leave out near twins.")
    return np.array(list(dict.fromkeys(spots)))


def _axes(header: Row) -> dict[str, int]:
    found = ((_AXIS.fullmatch(cell.lower()), i) for i, cell in enumerate(header.cells))
    return {axis[1].replace("height", "z"): i for axis, i in found if axis}


def _spot(row: Row, named: dict[str, int], height_m: float) -> Position:
    at = named or {"x": 0, "y": 1, "z": 2}
    if not named and any(row.cells[3:]):
        raise row.error("the line has more than three values", _CURE)
    spot = row.number(at["x"], "x"), row.number(at["y"], "y"), height_m
    if "z" in at and not row.is_unknown(at["z"]):
        spot = spot[0], spot[1], row.number(at["z"], "z")
    if max(map(abs, spot)) > MAX_METRES:
        raise row.error(f"a coordinate is beyond {MAX_METRES:g} m", "Give metres.")
    return spot
