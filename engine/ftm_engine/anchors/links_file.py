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
    for row in read_rows(path):
        cells = _filled(row)
        names_station = any(is_number(cell) or cell.casefold() in named for cell in cells[:2])
        if not ranges_m and (len(cells) < 3 or not (names_station or is_number(cells[2]))):
            if len(cells) == 3 and (unit := _OTHER_UNIT.search(cells[2])):
                raise row.error(f"the ranges are in {unit[0]}", "Convert them to metres.")
            continue  # A title or the header.
        if len(row.cells) < 3 or len(cells) > 3:
            raise row.error(f"the line has {len(cells)} values, not 3", _FORM)
        pair = _station(row, 0, named), _station(row, 1, named)
        if row.is_unknown(2):
            continue
        range_m = row.number(2, "the range")
        if pair[0] == pair[1] and range_m:
            raise row.error(f"station {pair[0]} has a range to itself", "Correct the line.")
        if abs(range_m) > LONGEST_LINK_M:
            raise row.error(f"the range is over the limit of {LONGEST_LINK_M:,.0f} m", _FORM)
        ranges_m.setdefault(pair, []).append(range_m)
    if not ranges_m:
        raise InputError(path, "it holds no range between stations", _FORM)
    return ((*pair, np.array(values)) for pair, values in ranges_m.items())


def _station(row: Row, index: int, named: Mapping[str, int]) -> int:
    cell = row.cells[index] if index < len(row.cells) else ""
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
