"""Getting lines onto the disk whole and soon, without making the radio's loop wait for it."""

import contextlib
import io
import os
import threading
from pathlib import Path

from ftm_capture.rawlog import LogWriteError

_SYNC_REST_S = 0.5
"""This and the disk's own delay are what a power cut can lose."""


class LineFile:
    """A new file that grows by whole lines. What the disk refuses waits for the next flush."""

    def __init__(self, path: Path, header: bytes) -> None:
        self.path = path
        self._file: io.FileIO | None = None
        self._held, self._written = bytearray(header), 0

    @property
    def size_bytes(self) -> int:
        return self._written + len(self._held)

    def add(self, lines: bytes) -> None:
        self._held += lines

    def flush(self) -> None:
        try:
            self._file = self._file or self.path.open("ab", buffering=0)
            done = 0
            while done < len(self._held):
                done += self._file.write(self._held[done:])
        except OSError as error:
            if self._file is not None:
                with contextlib.suppress(OSError):
                    self._file.truncate(self._written)
            raise LogWriteError(_failure(self.path, error)) from error
        self._written += done
        self._held.clear()

    def close(self) -> None:
        try:
            self.flush()
        finally:
            if self._file is not None:
                self._file.close()
                if not self._written:  # Without its header it would be no CSV.
                    self.path.unlink(missing_ok=True)


class Syncer:
    """A thread that makes files, and their names, outlive a power cut."""

    def __init__(self) -> None:
        self.error = ""
        self._dirty: set[Path] = set()
        self._due, self._closed = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="sync", daemon=True)
        self._thread.start()

    def soon(self, path: Path) -> None:
        self._dirty.add(path)
        if not self._due.is_set():
            self._due.set()

    def close(self) -> None:
        self._closed.set()
        self._due.set()
        self._thread.join()

    def _run(self) -> None:
        named: set[Path] = set()
        is_last = False
        while not is_last:
            if not (is_last := self._closed.is_set()):
                self._due.wait()
            self._due.clear()
            paths = {self._dirty.pop() for _ in range(len(self._dirty))}
            failures = [_sync(path) for path in paths | {path.parent for path in paths - named}]
            self.error, named = max(failures, default=self.error), paths
            self._closed.wait(_SYNC_REST_S)


def _sync(path: Path) -> str:
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fdatasync(descriptor)
        finally:
            os.close(descriptor)
    except FileNotFoundError:
        pass  # The quota took it.
    except OSError as error:
        return _failure(path, error)
    return ""


def _failure(path: Path, error: OSError) -> str:
    return (
        f"cannot write {path}: {error.strerror}. "
        "What was written before is whole; make room there or log to another place."
    )
