"""Our own raw logs, behind the interface of the importers."""

from collections.abc import Iterator
from pathlib import Path

from ftm_capture import rawlog
from ftm_capture.events import Event
from ftm_capture.importers.interface import Head, Reading


def recognises(head: Head) -> bool:
    """Records that have no header, or text above it, count too, so that the message says so."""
    records = [line for line in head.lines[:5] if line.lstrip().startswith("{")]
    return any(f'"{rawlog.FORMAT}"' in line or '"host_ns"' in line for line in records)


def read(path: Path, reading: Reading) -> Iterator[Event]:
    return rawlog.read_log(path, reading.skipped, reading.on_progress, reading.wanted)
