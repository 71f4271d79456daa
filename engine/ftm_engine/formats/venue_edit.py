"""Changes a venue file, and leaves the rest as its author laid it out."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import Array

from ftm_engine.atomic import atomic_output
from ftm_engine.formats.text import read_text
from ftm_engine.formats.toml_file import MAX_TOML_BYTES
from ftm_engine.units import Position


@contextlib.contextmanager
def edited_venue(source: Path | None, output: Path) -> Iterator[Any]:
    """Yields the document of a valid venue, or an empty one, and saves it when the block ends.

    `output` may be the same file.
    """
    document: Any = tomlkit.parse(read_text(source, MAX_TOML_BYTES) if source else "")
    yield document
    folder, new_folder = (source or output).parent.resolve(), output.parent.resolve()
    if "map" in document and folder != new_folder:
        document["map"]["image"] = os.path.relpath(folder / document["map"]["image"], new_folder)
    line_end = "\r\n" if source and b"\r\n" in source.read_bytes() else "\n"
    with atomic_output(output) as stream:
        stream.write(tomlkit.dumps(document).replace("\n", line_end).encode())


def spelling(table: Any, usual: str, other: str) -> str:
    """A venue's keys may also be spelled as the model's fields."""
    return other if other in table else usual


def store_positions(source: Path | None, output: Path, positions: Mapping[int, Position]) -> None:
    """Move these stations, and add those that the venue lacks."""
    new = dict(positions)
    with edited_venue(source, output) as document:
        key = spelling(document, "station", "stations")
        for station in document.get(key, ()):
            stated = station[spelling(station, "position", "position_m")]
            for axis, value_m in enumerate(new.pop(station["id"], ())):
                if stated[axis] != value_m:
                    stated[axis] = value_m
        if new and key not in document:
            document[key] = tomlkit.aot()
        for number, position_m in new.items():
            inline = isinstance(document[key], Array)
            entry = tomlkit.inline_table() if inline else tomlkit.table()
            entry.update({"id": number, "position": list(position_m)})
            if not inline and len(document[key]):
                entry.trivia.indent = "\n"
            document[key].append(entry)
