"""The one place that turns a file, however it was saved, into text.

It undoes gzip, UTF-16 and UTF-32, byte-order marks and CR or CRLF line ends. Bytes that are not
UTF-8 are read as Windows-1252, which gets digits and separators right in every legacy code page.
Files are read once from start to end, so a pipe serves as well.
"""

import codecs
import contextlib
import gzip
import io
import os
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, TypeAlias, cast

from ftm_engine.errors import InputError

FilePath: TypeAlias = str | os.PathLike[str]
OnProgress: TypeAlias = Callable[[float], None]

MAX_LINE_BYTES = 1 << 20
MAX_EXPANSION = 200
"""Real recordings shrink about tenfold under gzip. The limit applies past `_FREE_BYTES`."""

_FREE_BYTES = 64 << 20
_CHUNK_BYTES = 1 << 20
_MARKS = (  # UTF-32 comes first, because its little-endian mark starts with UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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

    def lines(self) -> Iterator[tuple[int, str]]:
        return enumerate(self.data.decode().split("\n")[:-1], self.first_line)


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
            yield Chunk(_as_utf8(data[:end]), line, count)
            line += count
    if rest := rest.rstrip(b"\r\x1a"):
        yield Chunk(_as_utf8(rest + b"\n"), line, 1)


def read_lines(path: FilePath, on_progress: OnProgress | None = None) -> Iterator[tuple[int, str]]:
    """Each line with its number, counted from 1, and without its line end."""
    for chunk in read_chunks(path, on_progress):
        yield from chunk.lines()


def read_text(path: FilePath, limit_bytes: int) -> str:
    """The whole text of a file that must be small."""
    data = bytearray()
    for chunk in read_chunks(path):
        data += chunk.data
        if len(data) > limit_bytes:
            cause = f"the file is larger than the limit of {limit_bytes:,} bytes"
            raise InputError(path, cause, "Check that this is the right file.")
    return data.decode()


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


def _as_utf8(data: bytes) -> bytes:
    if data.isascii():
        return data
    data = data.replace(b"\n" + codecs.BOM_UTF8, b"\n").removeprefix(codecs.BOM_UTF8)
    try:
        data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace").encode()
    return data


class _Source(io.RawIOBase):
    """A file's bytes, gunzipped if need be, with faults as input errors."""

    def __init__(
        self, path: FilePath, file: io.BufferedReader, on_progress: OnProgress | None
    ) -> None:
        self._path, self._file, self._on_progress = path, file, on_progress
        self._size = os.fstat(file.fileno()).st_size if file.seekable() else 0
        self._stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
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
        if self._size:
            taken = self._file.tell()
            if self._given > _FREE_BYTES + MAX_EXPANSION * taken:
                cause = f"it unpacks to over {MAX_EXPANSION} times its size, which is the limit"
                raise InputError(self._path, cause, "If it is sound, gunzip it first.")
            if self._on_progress:
                self._on_progress(min(taken / self._size, 1.0))
        return count
