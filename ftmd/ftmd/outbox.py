"""A node's log files as things to upload: which there are, and how far each is acknowledged."""

import contextlib
import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from ftm_capture.rawlog import FORMAT
from ftmd.messages import UPLOAD_BYTES, LogId

_BLOCK_BYTES = 1 << 16


@dataclass
class Parcel:
    """One log file."""

    path: Path
    id: LogId
    seen: tuple[int, int, int]
    """The file's modification time, size and inode when `end` was found."""
    end: int
    """Where its last whole line ends; 0 while it holds no record."""
    offset: int | None = None
    """How much the hub has; None until it has been asked."""
    error: str = ""
    retry_at: float = 0.0

    @property
    def backlog_bytes(self) -> int:
        return max(0, self.end - (self.offset or 0))

    def read(self, offset: int) -> bytes:
        """The next whole lines, or the next part of a line that no upload could hold."""
        with self.path.open("rb") as file:
            data = os.pread(file.fileno(), min(UPLOAD_BYTES, self.end - offset), offset)
            # Were the hub to have bytes that a power cut takes from this file, the two would
            # disagree on what lies at an offset. A read-only medium may refuse, and is safe.
            with contextlib.suppress(OSError):
                os.fdatasync(file.fileno())
        return data[: data.rfind(b"\n") + 1] or data


class Outbox:
    def __init__(self, folder: Path, pattern: str) -> None:
        self._folder, self._pattern = folder, pattern
        self._by_name: dict[str, Parcel] = {}
        self.unreadable: list[str] = []

    @property
    def parcels(self) -> list[Parcel]:
        """Oldest first."""
        return sorted(self._by_name.values(), key=lambda p: (p.seen[0], p.path.name))

    def scan(self) -> None:
        """Notice files that are new, longer, replaced or gone."""
        found, unreadable = {}, []
        for path in self._folder.glob(self._pattern):
            try:
                if path.is_file() and (parcel := self._refreshed(path)):
                    found[path.name] = parcel
            except FileNotFoundError:
                continue
            except OSError as error:
                unreadable.append(f"cannot read {path}: {error.strerror}.")
        self._by_name, self.unreadable = found, unreadable

    def is_uploaded(self, path: Path) -> bool:
        """May be asked from any thread."""
        parcel = self._by_name.get(path.name)
        try:
            unchanged = parcel is not None and parcel.seen == _signature(path)
        except OSError:
            return False
        return parcel is not None and unchanged and parcel.end == (parcel.offset or 0)

    def _refreshed(self, path: Path) -> Parcel | None:
        seen, known = _signature(path), self._by_name.get(path.name)
        if known and known.seen == seen:
            return known
        with path.open("rb") as file:
            header, first = file.readline(_BLOCK_BYTES), file.readline(_BLOCK_BYTES)
            if FORMAT.encode() not in header:
                return None
            end = _end_of_last_line(file, seen[1])
        name = os.fsencode(path.name).decode(errors="replace")
        log = LogId(name, hashlib.sha256(header + first).hexdigest()[:16])
        parcel = Parcel(path, log, seen, end if end > len(header) else 0)
        if known and known.id == log:
            parcel.offset, parcel.error, parcel.retry_at = known.offset, known.error, known.retry_at
        return parcel


def _signature(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_mtime_ns, status.st_size, status.st_ino


def _end_of_last_line(file: BinaryIO, end: int) -> int:
    for start in reversed(range(0, end, _BLOCK_BYTES)):
        block = os.pread(file.fileno(), min(_BLOCK_BYTES, end - start), start)
        if (found := block.rfind(b"\n")) >= 0:
            return start + found + 1
    return 0
