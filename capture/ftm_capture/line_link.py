"""Lines to and from another program, over a FIFO, a Unix socket, standard input or a file."""

import codecs
import contextlib
import itertools
import os
import select
import socket
import stat
from pathlib import Path
from typing import Protocol

from ftm_capture.radio import RadioError, RadioLostError
from ftm_engine.errors import quoted
from ftm_engine.formats.text import read_lines

LONGEST_LINE_BYTES = 8192
_UNSENT_LIMIT_BYTES = 1 << 18
_LINES_A_READ = 256


class LineLink(Protocol):
    @property
    def writable(self) -> bool: ...

    def read(self, timeout_s: float) -> list[tuple[int, bytes]]:
        """Numbered lines, perhaps none. One that is too long may be cut, but stays too long."""

    def write(self, line: bytes) -> None:
        """Send a line with its line end. This never waits."""

    def close(self) -> None: ...


def open_link(device: str) -> LineLink:
    """`-` is standard input. A FIFO named X is answered on the FIFO X.out, if there is one."""
    try:
        if device == "-":
            return _Stream("standard input", os.dup(0))
        mode = Path(device).stat().st_mode
        if stat.S_ISSOCK(mode):
            with socket.socket(socket.AF_UNIX) as link:
                link.settimeout(5)
                link.connect(device)
                link.setblocking(False)
                return _Stream(device, os.dup(link.fileno()), os.dup(link.fileno()))
        if stat.S_ISFIFO(mode):
            return _open_fifo(device)
        if stat.S_ISREG(mode):
            return _File(Path(device))
        cause = "it is not a FIFO, a Unix socket or a file"
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error)
    raise RadioError(
        f"cannot open the pipe {quoted(device, 200)}: {cause}. Make a FIFO with mkfifo, start the "
        "program that listens on the socket, or name a file, or - for standard input."
    )


def _open_fifo(device: str) -> LineLink:
    # Holding both ends of a named FIFO lets the other program start late, and start again.
    # An unnamed one, as from the shell's <(program), must end when its one writer does.
    named = Path(device).resolve().exists()
    source = os.open(device, (os.O_RDWR if named else os.O_RDONLY) | os.O_NONBLOCK)
    answers = Path(f"{device}.out")
    try:
        sink = os.open(answers, os.O_RDWR | os.O_NONBLOCK) if answers.is_fifo() else None
    except OSError:
        os.close(source)
        raise
    return _Stream(device, source, sink)


class _File:
    writable = False

    def __init__(self, path: Path) -> None:
        self._lines = read_lines(path)

    def read(self, timeout_s: float) -> list[tuple[int, bytes]]:
        lines = [(n, text.encode()) for n, text in itertools.islice(self._lines, _LINES_A_READ)]
        if not lines:
            raise EOFError
        return lines

    def write(self, line: bytes) -> None:
        raise RadioError("a file cannot be answered.")

    def close(self) -> None:
        self._lines = iter(())


class _Stream:
    def __init__(self, name: str, source: int, sink: int | None = None) -> None:
        self._name, self._source, self._sink = name, source, sink
        self._descriptors = [source] if sink is None else [source, sink]
        self._partial, self._unsent, self._count = b"", bytearray(), 0

    @property
    def writable(self) -> bool:
        return self._sink is not None

    def read(self, timeout_s: float) -> list[tuple[int, bytes]]:
        chunk = self._next_chunk(timeout_s)
        if chunk is None:
            return []
        if not chunk and not self._partial:
            raise self._lost("the other end closed it") if self.writable else EOFError
        *lines, rest = (self._partial + (chunk or b"\n")).split(b"\n")
        self._partial = rest[: 2 * LONGEST_LINE_BYTES]
        first, self._count = self._count + 1, self._count + len(lines)
        return [(n, line.removeprefix(codecs.BOM_UTF8)) for n, line in enumerate(lines, first)]

    def write(self, line: bytes) -> None:
        if len(self._unsent) > _UNSENT_LIMIT_BYTES:
            raise self._lost("the other end has stopped reading")
        self._unsent += line
        self._flush()

    def close(self) -> None:
        while self._descriptors:
            os.close(self._descriptors.pop())

    def _next_chunk(self, timeout_s: float) -> bytes | None:
        """Empty at the end of the stream; None if nothing has come."""
        if not self._descriptors:
            raise self._lost("it is closed")
        poller = select.poll()
        poller.register(self._source, select.POLLIN)
        if self._unsent and self._sink is not None:
            poller.register(self._sink, select.POLLOUT)
        if self._source not in dict(poller.poll(timeout_s * 1000)):
            self._flush()
            return None
        with contextlib.suppress(RadioLostError):  # What it said before it left still counts.
            self._flush()
        try:
            return os.read(self._source, 1 << 16)
        except BlockingIOError:
            return None
        except OSError as error:
            raise self._lost(error.strerror) from None

    def _flush(self) -> None:
        if not self._descriptors:
            raise self._lost("it is closed")
        try:
            if self._unsent and self._sink is not None:
                del self._unsent[: os.write(self._sink, self._unsent)]
        except BlockingIOError:
            pass
        except OSError as error:
            raise self._lost(error.strerror) from None

    def _lost(self, cause: str | None) -> RadioLostError:
        return RadioLostError(f"lost the pipe {self._name}: {cause}. Check the radio's program.")
