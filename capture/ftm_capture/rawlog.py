"""A node's raw log: a header line, then one JSON line an event, only ever appended to."""

import codecs
import contextlib
import fcntl
import json
import os
from collections import Counter, deque
from collections.abc import Generator, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Self

import msgspec

from ftm_capture.events import Event
from ftm_capture.records import StampFilter, from_line, from_line_if, to_line
from ftm_engine.errors import FtmError, InputError
from ftm_engine.formats.text import OnProgress, open_binary, read_lines

FORMAT = "ftmstack-log"
VERSION = 1

_LONGEST_LINE = 1 << 16
_FLUSH_BYTES = 1 << 16
_HELD_BYTES = 1 << 22


class LogWriteError(FtmError):
    """The log cannot be written. The file still ends on a whole line."""


class Header(msgspec.Struct, frozen=True, kw_only=True):
    """Whose log this is."""

    format: str = FORMAT
    version: Annotated[int, msgspec.Meta(ge=1)] = VERSION
    node: Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
    """A station's id, or `CLIENT`."""
    name: str = ""
    """Tells one client from another."""


class LogWriter:
    """Appends events to a log, and makes it if it is new. One writer at a time may hold a file.

    To rotate, close it and open the next file: each has its own header.
    """

    def __init__(self, path: str | os.PathLike[str], node: int, name: str = "") -> None:
        self.path = Path(path)
        self._held = bytearray()
        try:
            self._file = self.path.open("a+b", buffering=0)
        except OSError as error:
            raise self._failure(error) from error
        try:
            self._resume(Header(node=node, name=name))
        except BaseException:
            self._file.close()
            raise

    @property
    def size_bytes(self) -> int:
        """How long the file will be once it is flushed."""
        return self._written + len(self._held)

    def write(self, events: Iterable[Event]) -> None:
        """Hold events for the next flush, which comes by itself when there are many."""
        if len(self._held) >= _HELD_BYTES:
            self.flush()  # While the disk stays full, this refuses more and so bounds memory.
        for event in events:
            self._held += to_line(event)
        if len(self._held) >= _FLUSH_BYTES:
            self.flush()

    def flush(self) -> None:
        """Hand what is held to the kernel, where it outlives `kill -9`. It may be tried again."""
        done = 0
        try:
            while done < len(self._held):
                done += self._file.write(self._held[done:])
        except OSError as error:
            done = self._held.rfind(b"\n", 0, done) + 1
            with contextlib.suppress(OSError):
                self._file.truncate(self._written + done)
            raise self._failure(error) from error
        finally:
            self._written += done
            del self._held[:done]

    def sync(self) -> None:
        """Flush, and wait until the log would outlive a power cut."""
        self.flush()
        try:
            os.fdatasync(self._file.fileno())
        except OSError as error:
            raise self._failure(error) from error

    def close(self) -> None:
        """Sync and let go of the file. Closing twice is harmless."""
        if not self._file.closed:
            with self._file:
                self.sync()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _resume(self, header: Header) -> None:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise LogWriteError(
                f"another process is writing {self.path}. Give each node its own log."
            ) from None
        line = json.dumps(msgspec.to_builtins(header), separators=(",", ":")).encode() + b"\n"
        start = os.pread(self._file.fileno(), _LONGEST_LINE, 0)
        if line[:-1].startswith(start.rstrip(b"\0")):  # New, or torn within its header.
            self._written = 0
            self._held += line
        elif _header(self.path, start.partition(b"\n")[0], 1) == header:
            self._written = self._end_of_last_line()
        else:
            raise InputError(self.path, "this is another node's log", "Give each node its own.")
        if self._written < os.fstat(self._file.fileno()).st_size:
            self._file.truncate(self._written)
        self.flush()

    def _end_of_last_line(self) -> int:
        end = os.fstat(self._file.fileno()).st_size
        while end:
            start = max(0, end - _LONGEST_LINE)
            if (found := os.pread(self._file.fileno(), end - start, start).rfind(b"\n")) >= 0:
                return start + found + 1
            end = start
        return 0

    def _failure(self, error: OSError) -> LogWriteError:
        return LogWriteError(
            f"cannot write {self.path}: {error.strerror}. "
            "What was written before is whole; make room there or log to another place."
        )


def read_header(path: str | os.PathLike[str]) -> Header:
    with contextlib.closing(_lines(Path(path))) as lines:
        for number, line in lines:
            if line.strip():
                return _header(path, line, number)
    raise InputError(path, "the log is empty", "Check that the node was running.")


def read_log(
    path: str | os.PathLike[str],
    skipped: Counter[str] | None = None,
    on_progress: OnProgress | None = None,
    wanted: StampFilter | None = None,
) -> Iterator[Event]:
    """A log's events. Lines that a crash tore are left out, and counted in `skipped`."""
    damage = _Damage(path, read_header(path), Counter() if skipped is None else skipped)
    for number, line in _lines(Path(path), on_progress):
        try:
            event = from_line_if(line, wanted) if wanted else from_line(line)
        except ValueError as error:
            damage.judge(number, line, str(error))
            continue
        if damage.unexplained:
            raise damage.unexplained
        if event is not None:
            yield event
    damage.end()


class _Damage:
    """Tells what a crash leaves from other faults: a torn line is the last before an end."""

    def __init__(self, path: str | os.PathLike[str], header: Header, skipped: Counter[str]) -> None:
        self._path, self._header, self._skipped = path, header, skipped
        self.unexplained: InputError | None = None
        """What to raise if another record follows the broken line."""

    def judge(self, number: int, line: bytes, cause: str) -> None:
        """Take a line that holds no event."""
        if not line.strip():
            return
        if len(line) >= _LONGEST_LINE and b"\0" not in line and not line.endswith(b"\n"):
            cause = f"the line is longer than the limit of {_LONGEST_LINE:,} bytes"
        if FORMAT.encode() in line:  # The first line, or where parts were joined by `cat`.
            torn, mark, rest = line.rpartition(b'{"format"')
            if _header(self._path, mark + rest, number) != self._header:
                cause = "another node's log starts here"
                raise InputError(self._path, cause, "Keep one node a file.", number)
            self.end(torn=bool(mark and torn.strip()))
        elif b"\0" in line:  # A power cut leaves blocks that were never written.
            self.end(torn=bool(line.strip(b"\0\r\n")))
        elif self.unexplained:
            raise self.unexplained
        else:
            self.unexplained = InputError(self._path, cause, "Mend or delete the line.", number)
            if _is_json(line):
                raise self.unexplained

    def end(self, torn: bool = False) -> None:
        if torn or self.unexplained:
            self._skipped["torn line"] += 1
        self.unexplained = None


def span_ns(path: str | os.PathLike[str]) -> tuple[int, int] | None:
    """The host times of a log's first and last events, found without parsing those between."""
    first = next(read_log(path), None)
    if first is None:
        return None
    for _, line in reversed(deque(_lines(Path(path)), maxlen=16)):
        with contextlib.suppress(ValueError):
            return first.host_ns, from_line(line).host_ns
    return first.host_ns, first.host_ns


def _lines(
    path: Path, on_progress: OnProgress | None = None
) -> Generator[tuple[int, bytes], None, None]:
    """Undecoded where possible: that is faster, and a tear may fall inside a character."""
    with open_binary(path, on_progress) as stream:
        first = stream.readline(_LONGEST_LINE).removeprefix(codecs.BOM_UTF8)
        if first.startswith(b'{"') and b"\r{" not in first and first.rstrip(b"\0").isascii():
            yield 1, first
            yield from enumerate(iter(partial(stream.readline, _LONGEST_LINE), b""), 2)
            return
    yield from ((number, line.encode()) for number, line in read_lines(path, on_progress))


def _is_json(line: bytes) -> bool:
    try:
        msgspec.json.decode(line, type=msgspec.Raw)
    except (ValueError, RecursionError):
        return False
    return True


def _header(path: str | os.PathLike[str], line: bytes, number: int) -> Header:
    try:
        fields = msgspec.json.decode(line)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        cure = f'A raw log starts with {{"format":"{FORMAT}","version":{VERSION},"node":…}}.'
        raise InputError(path, "this is not the header of a raw log", cure, number)
    if isinstance(version := fields.get("version"), int) and version > VERSION:
        cause = f"the log has format version {version}, and this ftmstack reads up to {VERSION}"
        raise InputError(path, cause, "Upgrade ftmstack.", number)
    try:
        return msgspec.convert(fields, Header)
    except msgspec.ValidationError as error:
        raise InputError(path, f"bad header: {error}", "Mend the line.", number) from None
