"""One upload, checked line by line."""

import io
from dataclasses import dataclass, field

import msgspec

from ftm_capture import rawlog
from ftm_capture.events import Event, TagArrivals
from ftm_capture.records import from_line
from ftmd.hub.http import Refusal
from ftmd.messages import UPLOAD_BYTES

_LONGEST_LINE = 1 << 16


@dataclass
class Chunk:
    offset: int
    size_bytes: int
    line_ends: int
    header: bytes = b""
    """Only at offset 0."""
    records: list[bytes] = field(default_factory=list)
    """Without the tags' receptions, which are kept apart from the logs and not for long."""
    events: list[Event] = field(default_factory=list)
    refused: list[bytes] = field(default_factory=list)
    first_fault: tuple[int, str] | None = None
    """The line, counted from 1 within the chunk, and the cause."""


def check_chunk(data: bytes, offset: int) -> Chunk:
    """Sort the lines into records and the rest. A bad line never holds up those after it."""
    part_of_a_huge_line = len(data) == UPLOAD_BYTES and b"\n" not in data
    if not data.endswith(b"\n") and not part_of_a_huge_line:
        raise Refusal(400, "the upload does not end on a whole line", "Send whole lines only.")
    chunk = Chunk(offset, len(data), data.count(b"\n"))
    for number, line in enumerate(io.BytesIO(data), 1):
        if number == 1 and offset == 0:
            chunk.header = _checked_header(line)
            continue
        try:
            if len(line) > _LONGEST_LINE:
                raise ValueError(f"the line is longer than {_LONGEST_LINE} bytes")
            chunk.events.append(event := from_line(line))
            if not isinstance(event, TagArrivals):
                chunk.records.append(line)
        except ValueError as error:
            chunk.refused.append(line)
            chunk.first_fault = chunk.first_fault or (number, str(error))
    return chunk


class _Format(msgspec.Struct):
    format: str
    version: int = 1


def _checked_header(line: bytes) -> bytes:
    try:
        found = msgspec.json.decode(line[:_LONGEST_LINE], type=_Format)
        if found.format != rawlog.FORMAT:
            raise ValueError("it names another format")
        if found.version > rawlog.VERSION:
            cause = f"the log has format version {found.version}, and this hub reads up to"
            raise Refusal(422, f"{cause} {rawlog.VERSION}", "Upgrade the hub.")
        msgspec.json.decode(line, type=rawlog.Header)
    except (ValueError, RecursionError) as error:
        cause = f"line 1 is not the header of a raw log: {str(error)[:200]}"
        raise Refusal(422, cause, "Mend the line, or move the file away.") from None
    return line
