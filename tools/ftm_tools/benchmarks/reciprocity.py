"""The error of each station of a recording, when it is tracked as a tag."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ftm_engine.errors import InputError
from ftm_engine.formats.database import read_database
from ftm_engine.measurements import Broadcasts
from ftm_engine.tags.reciprocity import track_as_tag
from ftm_tools.benchmarks.tag_errors import errors_of


class Line(NamedTuple):
    station: int
    fixes: int
    error_p50_m: float | None = None
    error_p95_m: float | None = None
    stated_error_m: float | None = None
    """The median of √(σx² + σy²)."""
    inside_ellipse_95: float | None = None


def measure(path: Path) -> list[Line]:
    rows = read_database(path).measurements
    if not isinstance(rows, Broadcasts):
        raise InputError(path, "this holds two-way ranges", "Give a broadcast database.")
    return [_line(rows, station) for station in sorted(rows.stations)]


def _line(rows: Broadcasts, station: int) -> Line:
    if not len(fixes := track_as_tag(rows, station)):
        return Line(station, 0)
    errors_m, inside = errors_of(fixes, np.array([rows.stations[station]]))
    stated_m = np.median(np.hypot(fixes["sigma_x_m"], fixes["sigma_y_m"]))
    figures = *np.percentile(errors_m, [50, 95]), stated_m, inside.mean()
    return Line(station, len(fixes), *map(float, figures))
