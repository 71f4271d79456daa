"""Our own raw logs, behind the interface of the importers."""

from collections.abc import Iterator
from pathlib import Path

from ftm_capture import rawlog
from ftm_capture.events import Event
from ftm_capture.importers.interface import Head, Reading


def recognises(head: Head) -> bool:
    """Records with no header count too, so that the message says what they lack."""
    first = head.lines[0].strip() if head.lines else ""
    return first.startswith("{") and (f'"{rawlog.FORMAT}"' in first or '"host_ns"' in first)


def read(path: Path, reading: Reading) -> Iterator[Event]:
    return rawlog.read_log(path, reading.skipped, reading.on_progress, reading.wanted)
