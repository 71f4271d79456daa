"""Tells a log's kind by its content. An importer is a module here, named in `_IMPORTERS`."""

import contextlib
import importlib
import itertools
from pathlib import Path
from typing import cast

from ftm_capture import rawlog
from ftm_capture.importers.interface import Head, Importer
from ftm_engine.errors import InputError
from ftm_engine.formats.delimited import Dialect, is_number
from ftm_engine.formats.text import open_binary, read_lines

_IMPORTERS = ("raw", "pcap", "iw", "esp_idf", "android")
_HEAD_BYTES = 1 << 16
_HEAD_LINES = 2000
_HEAD_COLUMNS = 8192
_WHAT_IS_READ = (
    "Give raw logs, saved `iw` output, pcap or pcapng, ESP-IDF FTM reports or Android RTT CSV logs."
)


class UnknownFormatError(InputError):
    """No importer recognises the file."""


def recognise(path: Path) -> Importer | None:
    """The importer for a file; None if it was cut off before it said anything."""
    head = _head(path)
    written = head.data.rstrip(b"\0").strip()
    header_start = f'{{"format":"{rawlog.FORMAT}"'.encode()
    if written[: len(header_start)] == header_start[: len(written)] and b"}" not in written:
        return None
    for name in _IMPORTERS:
        importer = cast(Importer, importlib.import_module(f"{__package__}.{name}"))
        if importer.recognises(head):
            return importer
    if _is_database(head):
        raise UnknownFormatError(path, "this is a database CSV already", "Run `ftm locate` on it.")
    raise UnknownFormatError(path, "this is not a log of a known kind", _WHAT_IS_READ)


def _head(path: Path) -> Head:
    with open_binary(path) as stream:
        data = stream.read(_HEAD_BYTES)
    lines: list[str] = []
    with contextlib.suppress(InputError):  # It is not text.
        for _, line in itertools.islice(read_lines(path), 10 * _HEAD_LINES):
            if line.strip() and len(lines) < _HEAD_LINES:
                lines.append(line[:_HEAD_COLUMNS])
    return Head(data, tuple(lines))


def _is_database(head: Head) -> bool:
    lines = head.lines[:20]
    cells = Dialect.of(lines).split(lines[-1]) if lines else []
    return len(cells) in (6, 9, 12, 15) and all(is_number(c) or c == "NaN" for c in cells)
