"""The one place that turns a file, however it was saved, into text.

It undoes gzip, UTF-16 and UTF-32, byte-order marks and CR or CRLF line ends. Bytes that are not
UTF-8 are read as Windows-1252, which gets digits and separators right in every legacy code page.
Files are read once from start to end, so a pipe serves as well.
"""

import codecs
import contextlib
import gzip
import io
import logging
import os
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import BinaryIO, TypeAlias, cast

from ftm_engine.errors import InputError

FilePath: TypeAlias = str | os.PathLike[str]
OnProgress: TypeAlias = Callable[[float], None]

_log = logging.getLogger(__name__)

MAX_LINE_BYTES = 1 << 20
MAX_EXPANSION = 200
"""Real recordings shrink about tenfold under gzip. The limit applies past `_FREE_BYTES`."""

_FREE_BYTES = 2 << 20
_CHUNK_BYTES = 1 << 20
_MARKS = (  # UTF-32 comes first, because its little-endian mark starts with UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(0x80, 0x100)}
"""For the bytes that `surrogateescape` has set aside."""
_NOT_TEXT = {
    b"PK\x03\x04": ("a zip archive or a spreadsheet", "Unpack it, or save the sheet as CSV."),
    b"\xd0\xcf\x11\xe0": ("a spreadsheet", "Save the sheet as CSV."),
    b"\xfd7zXZ": ("compressed with xz", "Unpack it; only gzip is read as it is."),
    b"BZh91AY": ("compressed with bzip2", "Unpack it; only gzip is read as it is."),
    b"\x28\xb5\x2f\xfd": ("compressed with zstd", "Unpack it; only gzip is read as it is."),
    b"\x89PNG": ("a picture", "Check the file name."),
    b"\xff\xd8\xff": ("a picture", "Check the file name."),
    b"\xd4\xc3\xb2\xa1": ("a packet capture", "`ftm normalise` reads those."),
    b"\x4d\x3c\xb2\xa1": ("a packet capture", "`ftm normalise` reads those."),
    b"\x0a\x0d\x0d\x0a\x00": ("a packet capture", "`ftm normalise` reads those."),
}


@dataclass(frozen=True)
class Chunk:
    """Whole lines of UTF-8, each ended by a line feed."""

    data: bytes
    first_line: int
    line_count: int
    was_utf8: bool

    def lines(self) -> Iterator[tuple[int, str]]:
        """Those that are not empty, each with its number."""
        return filter(itemgetter(1), enumerate(self.data.decode().split("\n"), self.first_line))


@contextlib.contextmanager
def open_binary(path: FilePath, on_progress: OnProgress | None = None) -> Iterator[BinaryIO]:
    """Open a file for reading, unpacking gzip on the way."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115 (only this line's errors are the file's)
    except OSError as error:
        raise InputError(path, (error.strerror or "cannot be read").lower()) from None
    with file:
        yield cast(BinaryIO, io.BufferedReader(_Source(path, file, on_progress)))


def read_chunks(path: FilePath, on_progress: OnProgress | None = None) -> Iterator[Chunk]:
    """The text of a file in pieces of about a megabyte."""
    line, rest = 1, b""
    for block in _utf8_blocks(path, on_progress):
        data = rest + block
        held = b"\r" if data.endswith(b"\r") else b""  # Its line feed may be in the next block.
        if b"\r" in data:
            data = data.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        end = data.rfind(b"\n") + 1
        if (data.find(b"\n") if end else len(data)) > MAX_LINE_BYTES:
            cause = f"the line is longer than the limit of {MAX_LINE_BYTES:,} bytes"
            raise InputError(path, cause, "Check that this is the right file.", line)
        rest = data[end:] + held
        if end:
            count = data.count(b"\n")
            yield _chunk(data[:end], line, count)
            line += count
    if rest := rest.rstrip(b"\r\x1a"):
        yield _chunk(rest + b"\n", line, 1)


def read_lines(path: FilePath, on_progress: OnProgress | None = None) -> Iterator[tuple[int, str]]:
    """Each line that is not empty, with its number from 1, and without its line end."""
    for chunk in read_chunks(path, on_progress):
        yield from chunk.lines()


def read_text(path: FilePath, limit_bytes: int) -> str:
    """The whole text of a file that must be small."""
    data, was_utf8 = bytearray(), True
    for chunk in read_chunks(path):
        data += chunk.data
        was_utf8 &= chunk.was_utf8
        if len(data) > limit_bytes:
            cause = f"the file is larger than the limit of {limit_bytes:,} bytes"
            raise InputError(path, cause, "Check that this is the right file.")
    if not was_utf8:
        _log.warning("%s is not UTF-8, so names in it may be garbled. Save it as UTF-8.", path)
    return data.decode()


def refuse_bomb(path: FilePath, packed_bytes: int, unpacked_bytes: int) -> None:
    if unpacked_bytes > _FREE_BYTES + MAX_EXPANSION * packed_bytes:
        cause = f"it unpacks to over {MAX_EXPANSION} times its size, which is the limit"
        raise InputError(path, cause, "If it is sound, unpack it first.")


def _utf8_blocks(path: FilePath, on_progress: OnProgress | None) -> Iterator[bytes]:
    with open_binary(path, on_progress) as stream:
        block = stream.read(_CHUNK_BYTES)
        wide = _wide_encoding(block)
        if wide is None:
            _refuse_binary(path, block)
        decoder = codecs.getincrementaldecoder(wide)("replace") if wide else None
        while block:
            yield decoder.decode(block).encode() if decoder else block
            block = stream.read(_CHUNK_BYTES)


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:512:2], head[1:512:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) * 0.7 and 0 not in others:
            return encoding
    return None


def _refuse_binary(path: FilePath, head: bytes) -> None:
    for magic, (what, cure) in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(path, f"this is {what}, not text", cure)
    if 0 in head[:256].partition(b"\n")[0]:
        raise InputError(path, "this is a binary file, not text", "Check the file name.")


def _chunk(data: bytes, first_line: int, line_count: int) -> Chunk:
    if data.isascii():
        return Chunk(data, first_line, line_count, True)
    data = data.replace(b"\n" + codecs.BOM_UTF8, b"\n").removeprefix(codecs.BOM_UTF8)
    try:
        data.decode()
    except UnicodeDecodeError:
        data = data.decode(errors="surrogateescape").translate(_WINDOWS_1252).encode()
        return Chunk(data, first_line, line_count, False)
    return Chunk(data, first_line, line_count, True)


class _Counted:
    """Counts what gzip takes from a file, which a pipe cannot tell."""

    def __init__(self, file: io.BufferedReader) -> None:
        self._file, self.taken = file, 0

    def read(self, size: int) -> bytes:
        data = self._file.read(min(size, io.DEFAULT_BUFFER_SIZE))
        self.taken += len(data)
        return data


class _Source(io.RawIOBase):
    """A file's bytes, gunzipped if need be, with faults as input errors."""

    def __init__(
        self, path: FilePath, file: io.BufferedReader, on_progress: OnProgress | None
    ) -> None:
        self._path, self._on_progress = path, on_progress
        self._size = os.fstat(file.fileno()).st_size if file.seekable() else 0
        self._packed = _Counted(file) if file.peek(2)[:2] == b"\x1f\x8b" else None
        packed = cast(BinaryIO, self._packed)
        self._stream = gzip.GzipFile(fileobj=packed) if self._packed else file
        self._given = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "bytearray | memoryview") -> int:  # type: ignore[override]
        try:
            count = self._stream.readinto1(buffer)
        except (OSError, EOFError, zlib.error) as error:
            cause = f"the file is damaged or cut short ({error})"
            raise InputError(self._path, cause, "Copy it again.") from None
        self._given += count
        taken = self._packed.taken if self._packed else self._given
        refuse_bomb(self._path, taken, self._given)
        if self._size and self._on_progress:
            self._on_progress(min(taken / self._size, 1.0))
        return count
