"""Reading a robot's trajectory (TUM or CSV) and a list of planned waypoints."""

import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from ftm_engine.errors import InputError, quoted
from ftm_engine.formats.delimited import Dialect, Row, is_number, read_rows
from ftm_engine.formats.text import read_lines
from ftm_engine.units import MAX_METRES
from ftmd.dataset.track import Track

_MOST_ROWS = 2_000_000
_MOST_PLANNED = 10_000
_LONGEST_S = 48 * 3600
_SERIAL_DAYS = 36_526, 73_051
"""The years 2000 and 2100, as a spreadsheet counts them."""
_HEAD_ROWS = 20
_TUM_COLUMNS = 8
_UNITS = {"s": 1, "sec": 1, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}
_UNITS |= {"m": 1, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048}
_UNIT = re.compile(rf"(.+?)[\s_/(\[]+({'|'.join(_UNITS)})[)\]]?")
_AXIS = r"(?:.*(?:position|translation)[._ ]?|pos[._ ]?|p_\w+_|[tp]_?)?"
_TITLES = {
    "time": re.compile(r"t|(?:unix[_ ]?|date[_ ]?)?time(?:[_ ]?stamp)?|(?:.*\.)?stamp|seconds"),
    "name": re.compile(r"name|label|point|waypoint|id"),
} | {axis: re.compile(_AXIS + axis) for axis in "xyz"}


@dataclass(frozen=True)
class Planned:
    name: str
    x: float
    y: float
    z: float | None


@dataclass(frozen=True)
class _Column:
    index: int
    unit: float | None = None


_Columns = Mapping[str, _Column]


def read_trajectory(path: Path) -> Track:
    """Time, x, y and perhaps z. Rows with no position are passed over."""
    shape = "Give TUM lines (time x y z qx qy qz qw), or a CSV with the header time,x,y,z."
    columns, rows = _table(path, ("time", "x", "y"), shape, _MOST_ROWS)
    samples = []
    for row in rows:
        if not columns:
            if len(row.cells) not in (3, 4, _TUM_COLUMNS):
                raise row.error(f"there are {len(row.cells)} columns and no header", shape)
            columns = _in_order(["time", "x", "y", "z"])
        lost = len(row.cells) > columns["y"].index and row.is_unknown(columns["x"].index)
        if not lost:
            samples.append((_time_s(row, columns["time"]), *_place(row, columns)))
    track = Track.of(samples)
    if not len(track):
        raise InputError(path, "it holds no position", shape)
    if (span_s := np.ptp(track.time_s)) > _LONGEST_S:
        cause = f"its times span {span_s / 3600:,.0f} hours, and the limit is {_LONGEST_S // 3600}"
        raise InputError(path, cause, "Cut it to the walk, or name the time's unit: time_ms.")
    if 0 < span_s < 1 and _SERIAL_DAYS[0] < track.time_s[0] < _SERIAL_DAYS[1]:
        cause = "its times look like a spreadsheet's count of days"
        raise InputError(path, cause, "Save them as seconds, or as 2024-05-31T14:00:00.")
    return track


def read_plan(path: Path) -> list[Planned]:
    """x, y and perhaps z, with a name before or after them."""
    shape = "Give one point a line, as x,y or name,x,y."
    titled, rows = _table(path, ("x", "y"), shape, _MOST_PLANNED)
    plan = []
    for number, row in enumerate(rows, 1):
        columns = titled or _plan_columns(row, shape)
        name = row.cells[columns["name"].index :][:1] if "name" in columns else []
        plan.append(Planned("".join(name) or str(number), *_place(row, columns)))
    if len(plan) < 2:
        raise InputError(path, "a walk needs at least two waypoints", shape)
    return plan


def _plan_columns(row: Row, shape: str) -> _Columns:
    cells = list(itertools.dropwhile(lambda cell: not cell, reversed(row.cells)))[::-1]
    before = ["name"] * (not is_number(cells[0]))
    after = ["name"] * (not before and len(cells) > 2 and not is_number(cells[-1]))
    if (count := len(cells) - len(before + after)) not in (2, 3):
        raise row.error("this is not a point", shape)
    return _in_order([*before, *"xyz"[:count], *after])


def _table(
    path: Path, needed: tuple[str, ...], shape: str, most: int
) -> tuple[_Columns, Iterator[Row]]:
    """The columns by a header, which may be a comment, or none; and the rows below it."""
    rows = _limited(read_rows(path), most)
    head = [row for row in itertools.islice(rows, _HEAD_ROWS) if not _is_comment(row)]
    for at, row in enumerate(head):
        if set(needed) <= set(columns := _titled(row.cells)):
            return columns, itertools.chain(head[at + 1 :], rows)
    data = list(itertools.dropwhile(lambda row: not _is_data(row), head))
    for row in head[: len(head) - len(data)]:
        if len(_titled(row.cells)) > 1:
            lacking = " and ".join(name for name in needed if name not in _titled(row.cells))
            raise row.error(f"the header names no column {lacking}", shape)
    body = (row for row in itertools.chain(data, rows) if not row.cells[0].startswith("#"))
    for number, line in read_lines(path) if data else ():
        if number > data[0].line:
            break
        if set(needed) <= set(columns := _titled(_titles_in_comment(line, len(data[0].cells)))):
            return columns, body
    return {}, body


def _is_data(row: Row) -> bool:
    return sum(map(is_number, row.cells)) >= 2


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("#") and not _is_data(row)


def _titles_in_comment(line: str, width: int) -> list[str]:
    """In "# robot: time x y z", the first word heads no column."""
    text = line.lstrip("#% ")
    for delimiter in ",;\t":
        if len(_titled(cells := Dialect(delimiter).split(text))) > 1:
            return cells if len(cells) == width or _titled(cells[:1]) else []
    words = re.sub(r"\s+(?=[(\[])", "", text).split()
    if len(words) == width != _TUM_COLUMNS:
        return words
    return list(itertools.dropwhile(lambda word: not _titled([word]), words))


def _limited(rows: Iterator[Row], most: int) -> Iterator[Row]:
    yield from itertools.islice(rows, most)
    for row in rows:
        raise row.error(f"there are more than {most:,} rows", "Thin the file, or cut it.")


def _titled(cells: list[str]) -> _Columns:
    columns: dict[str, _Column] = {}
    for index, cell in enumerate(cells):
        title = cell[:200].lower().strip("#% ")
        with_unit = _UNIT.fullmatch(title)
        for name, pattern in _TITLES.items():
            if pattern.fullmatch(with_unit[1] if with_unit else title):
                columns.setdefault(name, _Column(index, with_unit and _UNITS[with_unit[2]]))
    return columns


def _in_order(names: list[str]) -> _Columns:
    return {name: _Column(index) for index, name in enumerate(names)}


def _time_s(row: Row, column: _Column) -> float:
    cell = "".join(row.cells[column.index : column.index + 1])
    if ":" in cell:
        try:
            moment = datetime.fromisoformat(cell)
        except ValueError:
            cause = f"the time {quoted(cell)} is neither a number nor an ISO 8601 date and time"
            raise row.error(cause, "Write it as seconds.") from None
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    time = row.number(column.index, "the time")
    # Unix time in ms, µs or ns is too large to be seconds.
    unit = column.unit or next((u for u in (1.0, 1e-3, 1e-6) if abs(time) * u < 1e11), 1e-9)
    if abs(time * unit) >= 1e11:
        raise row.error(f"the time {quoted(cell)} is too large", "Write it as seconds.")
    return time * unit


def _place(row: Row, columns: _Columns) -> tuple[float, float, float | None]:
    def metres(axis: str) -> float:
        value = row.number(columns[axis].index, axis) * (columns[axis].unit or 1)
        if abs(value) > MAX_METRES:
            raise row.error(f"{axis} is over {MAX_METRES:,.0f} m", "Check the order of columns.")
        return value

    has_z = "z" in columns and not row.is_unknown(columns["z"].index)
    return metres("x"), metres("y"), metres("z") if has_z else None
