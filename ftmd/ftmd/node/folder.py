"""A node's log folder: raw logs and fixes in runs and parts, kept safe and within a quota.

A run is one life of the normaliser and the tracker, so its parts, in order, replay to its fixes.
"""

import contextlib
import fcntl
import logging
import os
import re
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from ftm_capture.events import Event
from ftm_capture.frames.keys import next_boot
from ftm_capture.rawlog import LogWriteError, LogWriter
from ftm_engine.errors import FtmError
from ftmd.node.disk import LineFile, Syncer

_NAME = re.compile(r"([0-9]{6,18})-([0-9]{4,18})\.(jsonl|fixes\.csv)")
_LARGEST_PART_BYTES = 32_000_000
_FEWEST_PARTS = 20
_SPARE_PARTS = 3
"""What may go is deleted this early, so that the hub has time to confirm the rest."""
_PRUNE_EVERY_S = 10.0
_log = logging.getLogger(__name__)


class LogFolder:
    """One node holds it at a time. A full disk raises nothing while it runs: see `problems`."""

    def __init__(self, path: Path, node: int, name: str, quota_bytes: int) -> None:
        self.path, self.quota_bytes = path, quota_bytes
        self.may_delete: Callable[[Path], bool] = lambda _: True
        """Whether a closed raw log is no longer needed here."""
        self.unlogged_events = self.lost_bytes = 0
        self._node, self._name = node, name
        self._raw: LogWriter | None = None
        self._fixes: LineFile | None = None
        self._error = ""
        self._has_gap = self._has_events = self._has_pruned = False
        self._boot = self._part = 0
        self._prune_at_s = 0.0
        self._lock = _lock(path)
        try:
            self.run = max((run for run, *_ in self._files()), default=0) + 1
            self._open_next_part()
        except BaseException:
            os.close(self._lock)
            raise
        self._syncer = Syncer()

    @property
    def problems(self) -> list[str]:
        found = [problem for problem in (self._error, self._syncer.error) if problem]
        if self._has_gap and self._error:
            found.append("events are going unlogged. A new run starts once the log can be written.")
        if self.lost_bytes:
            found.append(
                "logs were deleted before the hub had them, to stay within the quota. "
                "Bring the hub back, or raise quota_mb under [log]."
            )
        return found

    @property
    def needs_new_run(self) -> bool:
        """The disk works again, but this run misses events and would not replay."""
        return self._has_gap and not self._error

    def next_boot(self) -> int:
        try:
            self._boot = next_boot(self._boot, self.path / ".boot")
        except (FtmError, OSError) as error:
            _log.debug("The boot count follows the date alone: %s", error)
            self._boot = next_boot(self._boot)
        return self._boot

    def begin_run(self) -> None:
        """End the run, unless nothing has happened in it."""
        if self._part > 1 or self._has_events or self._has_gap:
            self._close_part()
            self.run, self._part, self._has_gap = self.run + 1, 0, False
            self.tend()

    def write(self, events: Sequence[Event]) -> None:
        """Hand events to the kernel at once. While the disk is full, a few MB wait in memory."""
        self._rotate_if_full()
        is_taken = False
        if self._raw is not None and not self._has_gap:
            size_bytes = self._raw.size_bytes
            with contextlib.suppress(LogWriteError):  # The flush meets the same fault.
                self._raw.write(events)
            is_taken = self._raw.size_bytes > size_bytes
            self._has_events = True
        if not is_taken:
            self._has_gap = True
            self.unlogged_events += len(events)
        self._flush()

    def write_fixes(self, header: bytes, lines: bytes) -> None:
        """Add to the fixes beside the current part, if the events behind them were logged."""
        if self._raw is not None and not self._has_gap:
            self._fixes = self._fixes or LineFile(self._raw.path.with_suffix(".fixes.csv"), header)
            self._fixes.add(lines)
            self._flush()

    def tend(self) -> None:
        """Try again what has failed, and keep to the quota. Call it about once a second."""
        try:
            if self._raw is not None and not self._raw.path.exists():
                _log.warning("%s has been deleted while it was being written.", self._raw.path)
                self._close_part()
                self._has_gap = True
            if self._raw is None:
                self._open_next_part()
            elif self._error:
                self._flush()
            if time.monotonic() >= self._prune_at_s:
                self._prune()
                self._prune_at_s = time.monotonic() + _PRUNE_EVERY_S
        except LogWriteError as error:
            self._error = str(error)

    def close(self) -> None:
        """Raises `LogWriteError` if the end of the log is lost."""
        try:
            self._close_part()
        finally:
            self._syncer.close()
            os.close(self._lock)
        if self._error:
            raise LogWriteError(self._error)

    @property
    def _part_bytes(self) -> int:
        return min(self.quota_bytes // _FEWEST_PARTS, _LARGEST_PART_BYTES)

    def _open_files(self) -> list[LogWriter | LineFile]:
        return [file for file in (self._raw, self._fixes) if file is not None]

    def _flush(self) -> None:
        """The raw log goes first, so that no fix is on disk without its events."""
        try:
            for file in self._open_files():
                file.flush()
                self._syncer.soon(file.path)
                self._error = ""
        except LogWriteError as error:
            self._error = str(error)

    def _rotate_if_full(self) -> None:
        size_bytes = sum(file.size_bytes for file in self._open_files())
        if size_bytes >= self._part_bytes and not self._error:
            with contextlib.suppress(LogWriteError):  # The old part takes more, if the disk does.
                self._open_next_part()
            self.tend()

    def _open_next_part(self) -> None:
        path = self.path / f"{self.run:06}-{self._part + 1:04}.jsonl"
        if not self.path.is_dir():  # It was deleted, and the lock went with it.
            lock, self._lock = self._lock, _lock(self.path)
            os.close(lock)
        try:
            raw = LogWriter(path, self._node, self._name)
        except LogWriteError:
            with contextlib.suppress(OSError):
                if not path.stat().st_size:
                    path.unlink()
            raise
        self._close_part()
        self._raw, self._part, self._error = raw, self._part + 1, ""
        self._prune_at_s = 0.0

    def _close_part(self) -> None:
        for file in self._open_files():
            try:
                file.close()
                self._error = "" if file is self._raw else self._error
            except LogWriteError as error:
                self._error = str(error)
        if self._raw is not None and not self._has_events:
            with contextlib.suppress(OSError):
                self._raw.path.unlink()
        self._raw, self._fixes, self._has_events = None, None, False

    def _prune(self) -> None:
        """Delete the oldest files. One that the hub lacks goes last, and never in silence."""
        in_use = {file.path for file in self._open_files()}
        closed = [(path, size) for *_, path, size in self._files() if path not in in_use]
        excess_bytes = sum(size for _, size in closed) + self._part_bytes - self.quota_bytes
        needed = []
        for path, size_bytes in closed:
            if excess_bytes + _SPARE_PARTS * self._part_bytes <= 0:
                break
            if path.suffix == ".jsonl" and not self.may_delete(path):
                needed.append((path, size_bytes))
                continue
            excess_bytes -= _delete(path, size_bytes)
            if not self._has_pruned:
                self._has_pruned = True
                _log.info("%s nears its quota, so its oldest files now make room.", self.path)
        for path, size_bytes in needed:
            if excess_bytes > 0:
                excess_bytes -= _delete(path, size_bytes)
                self.lost_bytes += size_bytes
                _log.warning("The quota is used up: deleted %s, which the hub lacks.", path)

    def _files(self) -> list[tuple[int, int, Path, int]]:
        """Run, part, path and size, oldest first. Files with other names are the user's."""
        found = []
        with contextlib.suppress(FileNotFoundError), os.scandir(self.path) as entries:
            for entry in entries:
                if name := _NAME.fullmatch(entry.name):
                    with contextlib.suppress(FileNotFoundError):
                        size_bytes = entry.stat().st_size
                        found.append((int(name[1]), int(name[2]), Path(entry), size_bytes))
        return sorted(found)


def _lock(folder: Path) -> int:
    """Lock the folder itself: that needs no room on the disk, and ends with the process."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise LogWriteError(
            f"cannot log in {folder}: {error.strerror}. Choose another folder under [log]."
        ) from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(lock)
        raise LogWriteError(
            f"another node is logging in {folder}. Stop it, or give each its own [log] folder."
        ) from None
    return lock


def _delete(path: Path, size_bytes: int) -> int:
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise LogWriteError(
            f"cannot delete {path} to keep to the quota: {error.strerror}. Delete it by hand."
        ) from None
    return size_bytes
