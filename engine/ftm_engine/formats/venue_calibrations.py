"""Writes calibrations into a venue file, and leaves the rest as its author laid it out."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import AoT, Array, InlineTable, Table

from ftm_engine.formats.venue_edit import edited_venue, spelling
from ftm_engine.venue import Calibration


def store_calibrations(source: Path, output: Path, calibrations: Mapping[int, Calibration]) -> None:
    """Each replaces its station's calibration for the same band and width, or joins the others.

    `source` is a valid venue, and `output` may be the same file.
    """
    with edited_venue(source, output) as document:
        for station in document[spelling(document, "station", "stations")]:
            if station["id"] in calibrations:
                _store(station, calibrations[station["id"]])


def _store(station: Any, new: Calibration) -> None:
    key = spelling(station, "calibration", "calibrations")
    for entry in station.get(key, ()):
        old = Calibration.model_validate(entry.unwrap())
        if (old.band, old.width_mhz) == (new.band, new.width_mhz):
            _set(entry, spelling(entry, "offset", "offset_m"), new.offset_m)
            _set(entry, "scale", new.scale)
            return
    values = new.model_dump(by_alias=True, exclude_none=True)
    if isinstance(entries := station.get(key), AoT):
        table = tomlkit.table()
        table.update(values)
        closing = _take_closing_lines(entries[-1])
        entries[-1].add(tomlkit.nl())
        entries.append(table)
        table.trivia.indent = ""
        table.value.body.extend(closing)
        return
    inline = tomlkit.inline_table()
    inline.update(values)
    if isinstance(entries, Array):
        entries.append(inline)
    else:
        _set(station, key, _array_of(inline))


def _array_of(entry: InlineTable) -> Array:
    array = tomlkit.array()
    array.append(entry)
    return array


def _set(table: Table | InlineTable, key: str, value: object) -> None:
    closing = _take_closing_lines(table) if isinstance(table, Table) else []
    table[key] = value
    table.value.body.extend(closing)


def _take_closing_lines(table: Table) -> list[Any]:
    """Blank lines and comments at a table's end introduce what follows, so they must stay last."""
    body = table.value.body
    closing: list[Any] = []
    while body and body[-1][0] is None:
        closing.insert(0, body.pop())
    return closing
