"""A plain table of ranges between stations: station, station, metres."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from ftm_engine.anchors.links import LONGEST_LINK_M, Samples
from ftm_engine.errors import InputError, quoted
from ftm_engine.formats.delimited import SAMPLE_LINES, Row, is_number, most_common, read_rows
from ftm_engine.formats.text import FilePath
from ftm_engine.units import CLIENT
from ftm_engine.venue import Venue

_FORM = "Each line is station, station, metres, such as 1,2,7.35."
_OTHER_UNIT = re.compile(r"(?<![a-z])(mm|cm|km|ft|feet|inch(es)?|[pn]s)(?![a-z])", re.IGNORECASE)
_STATION = re.compile(r"^(station|from|to|tx|rx|id|ap|a|b|one|other)(?![a-z])", re.IGNORECASE)
_RANGE = re.compile(r"range|dist|length|metre|meter|^m$", re.IGNORECASE)
_NARROWEST_DATABASE = 6


def is_links_file(path: FilePath) -> bool:
    """Whether a table is too narrow for a database."""
    rows = itertools.islice(read_rows(path), SAMPLE_LINES)
    return most_common(len(_filled(row)) for row in rows) < _NARROWEST_DATABASE


def read_link_ranges(path: FilePath, venue: Venue | None = None) -> Iterator[Samples]:
    """A station is given by its id, or by its name or MAC address in the venue."""
    stations = venue.stations if venue else ()
    labels = [(label.casefold(), s.id) for s in stations for label in (s.name, s.mac) if label]
    counts = Counter(label for label, _ in labels)
    named = {label: station for label, station in labels if counts[label] == 1}
    ranges_m: dict[tuple[int, int], list[float]] = {}
    width, (one, other, metres) = 3, (0, 1, 2)
    for row in read_rows(path):
        cells = _filled(row)
        is_data = len(cells) >= 3 and any(is_number(c) or c.casefold() in named for c in cells)
        if not ranges_m and not is_data:  # A title or the header.
            if len(cells) >= 3 and (columns := _columns(row, cells)):
                width, (one, other, metres) = len(cells), columns
            continue
        if len(row.cells) <= max(one, other, metres) or len(cells) > width:
            raise row.error(f"the line has {len(cells)} values, not {width}", _FORM)
        pair = _station(row, one, named), _station(row, other, named)
        if row.is_unknown(metres):
            continue
        range_m = row.number(metres, "the range")
        if pair[0] == pair[1] and range_m:
            raise row.error(f"station {pair[0]} has a range to itself", "Correct the line.")
        if abs(range_m) > LONGEST_LINK_M:
            raise row.error(f"the range is over the limit of {LONGEST_LINK_M:,.0f} m", _FORM)
        ranges_m.setdefault(pair, []).append(range_m)
    if not ranges_m:
        raise InputError(path, "it holds no range between stations", _FORM)
    return ((*pair, np.array(values)) for pair, values in ranges_m.items())


def _columns(header: Row, names: list[str]) -> tuple[int, int, int] | None:
    """Those of the two stations and the range, if the header makes them clear."""
    stations, ranges = (
        [i for i, name in enumerate(names) if pattern.search(name)]
        for pattern in (_STATION, _RANGE)
    )
    if len(names) == 3:
        ranges = ranges if len(ranges) == 1 else [2]
        stations = [i for i in range(3) if i not in ranges]
    if len(stations) != 2 or len(ranges) != 1:
        return None
    if unit := _OTHER_UNIT.search(names[ranges[0]]):
        raise header.error(f"the ranges are in {unit[0]}", "Convert them to metres.")
    return stations[0], stations[1], ranges[0]


def _station(row: Row, index: int, named: Mapping[str, int]) -> int:
    cell = row.cells[index]
    if is_number(cell):
        value = row.decimal(index, "the station")
        if value == int(value) and value != CLIENT and abs(value) < 2**63:
            return int(value)
    if cell.casefold() in named:
        return named[cell.casefold()]
    cause = f"{quoted(cell)} is no station's id, nor one station's name or MAC address in the venue"
    raise row.error(cause, _FORM)


def _filled(row: Row) -> list[str]:
    return row.cells[: max((i + 1 for i, cell in enumerate(row.cells) if cell), default=0)]
