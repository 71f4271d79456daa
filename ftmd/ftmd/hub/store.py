"""What the hub keeps: logs, fixes, nodes and recordings.

Methods that write run on one thread, through `Hub.call`. Those that read may run on any.
"""

import io
import secrets
import sqlite3
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import msgspec

from ftm_capture.records import from_line
from ftm_engine.errors import FtmError, quoted
from ftmd.hub.chunks import Chunk
from ftmd.hub.database import Database
from ftmd.messages import Acknowledgement, Fix, LogId, NodeView

_FIX = "client, time, x, y, z, sigma_x, sigma_y, sigma_z, rho_xy, state"
_THE_LOG = "FROM log WHERE node = ? AND file = ? AND digest = ?"
_EARLIEST_NS, _LATEST_NS = -(2**63), 2**63 - 1


class Span(msgspec.Struct, frozen=True):
    """When a recording ran, by the hub's clock. Retention spares it."""

    id: int
    name: str
    start: float
    stop: float | None


class StoredLog(msgspec.Struct, frozen=True):
    id: int
    node: str
    file: str
    size_bytes: int
    """How much of the file was acknowledged."""
    refused: int
    """How many of its lines held no valid record."""


class Store:
    def __init__(self, path: Path) -> None:
        self.database = Database(path)
        self.id = secrets.token_hex(8)
        """New at each opening, since the file may have been put back from an older copy."""
        self.recording = next((span for span in self.recordings() if span.stop is None), None)

    def close(self) -> None:
        self.database.close()

    def append(
        self,
        node: str,
        log: LogId,
        chunk: Chunk,
        clock_offset_s: float,
        also: Callable[[sqlite3.Connection], None] = lambda _: None,
    ) -> tuple[bool, Acknowledgement]:
        """Add a chunk if it is the next one. Say whether it was, and how much is here now.

        `also` writes what must be stored with the chunk or not at all.
        """
        key = node, log.file, log.digest
        with self.database.writing() as db:
            found = db.execute(f"SELECT id, size_bytes, lines {_THE_LOG}", key).fetchone()
            log_id, size_bytes, lines = found or (None, 0, 0)
            if chunk.offset != size_bytes:
                return False, Acknowledgement(store=self.id, offset=size_bytes)
            if log_id is None:
                insert = "INSERT INTO log (node, file, digest, header) VALUES (?, ?, ?, ?)"
                log_id = db.execute(insert, (*key, chunk.header)).lastrowid
            db.execute(
                "INSERT INTO chunk VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                (log_id, *_chunk_row(chunk, clock_offset_s)),
            )
            db.execute(
                "UPDATE log SET size_bytes = size_bytes + ?, lines = lines + ?, "
                "refused = refused + ? WHERE id = ?",
                (chunk.size_bytes, chunk.line_ends, len(chunk.refused), log_id),
            )
            also(db)
        fault = chunk.first_fault
        return True, Acknowledgement(
            store=self.id,
            offset=size_bytes + chunk.size_bytes,
            refused=len(chunk.refused),
            cause=f"line {lines + fault[0]}: {fault[1]}" if fault else "",
        )

    def offsets(self, node: str, logs: Iterable[LogId]) -> tuple[int, ...]:
        query = f"SELECT coalesce(max(size_bytes), 0) {_THE_LOG}"
        with self.database.reading() as db:
            return tuple(db.execute(query, (node, x.file, x.digest)).fetchone()[0] for x in logs)

    def logs(self, node: str) -> list[StoredLog]:
        """A node's logs, in the order that it began to upload them."""
        query = "SELECT id, node, file, size_bytes, refused FROM log WHERE node = ? ORDER BY id"
        return [StoredLog(*row) for row in self._rows(query, node)]

    def read_log(
        self, log_id: int, start_ns: int | None = None, stop_ns: int | None = None
    ) -> Iterator[bytes]:
        """A log's header, then its records from start to stop inclusive, byte for byte."""
        yield from (header for (header,) in self._rows("SELECT header FROM log WHERE id=?", log_id))
        yield from self._records(log_id, start_ns, stop_ns)

    def read_node(
        self, node: str, start_ns: int | None = None, stop_ns: int | None = None
    ) -> Iterator[bytes]:
        """A node's logs as one, under the first header. Nothing if the span holds no record."""
        begun = False
        for log_id, header in self._rows(
            "SELECT id, header FROM log WHERE node=? ORDER BY 1", node
        ):
            for block in self._records(log_id, start_ns, stop_ns):
                yield block if begun else header + block
                begun = True

    def add_fixes(self, fixes: Iterable[Fix], clock_offset_s: float) -> None:
        """A client has one fix for each time, so a resend adds nothing."""
        now = time.time()
        rows = ((*msgspec.structs.astuple(f), min(f.time - clock_offset_s, now)) for f in fixes)
        with self.database.writing() as db:
            db.executemany(f"INSERT OR REPLACE INTO fix VALUES (?{', ?' * 10})", rows)

    def fixes(self, client: str, start: float, stop: float, most: int | None = None) -> list[Fix]:
        """Oldest first, by the client's clock. If there are over `most`, the last of each step."""
        span = "FROM fix WHERE client = ?1 AND time BETWEEN ?2 AND ?3"
        if most is not None:
            summary = f"SELECT count(*), min(time), max(time) {span}"
            [(count, first, last)] = self._rows(summary, client, start, stop)
            if count > most:
                query = (
                    f"SELECT {_FIX}, max(time) {span} GROUP BY round((time - ?2) / ?4) ORDER BY 2"
                )
                rows = self._rows(query, client, first, last, (last - first) / (most - 1))
                return [Fix(*row[:-1]) for row in rows]
        rows = self._rows(f"SELECT {_FIX} {span} ORDER BY time", client, start, stop)
        return [Fix(*row) for row in rows]

    def newest_fixes(self) -> list[tuple[Fix, float]]:
        """Each client's, with its time by the hub's clock."""
        rows = self._rows(f"SELECT {_FIX}, max(hub_time) FROM fix GROUP BY client")
        return [(Fix(*row[:-1]), row[-1]) for row in rows]

    def save_nodes(self, nodes: Iterable[NodeView]) -> None:
        rows = ((node.name, node.last_seen, msgspec.json.encode(node)) for node in nodes)
        with self.database.writing() as db:
            db.executemany("INSERT OR REPLACE INTO node VALUES (?, ?, ?)", rows)

    def nodes(self) -> list[NodeView]:
        rows = self._rows("SELECT view FROM node")
        return [msgspec.json.decode(view, type=NodeView) for (view,) in rows]

    def start_recording(self, name: str) -> Span:
        if self.recording:
            raise FtmError(f"the recording {quoted(self.recording.name)} is on. Stop it first.")
        start = time.time()
        with self.database.writing() as db:
            insert = "INSERT INTO recording (name, start) VALUES (?, ?) RETURNING id"
            [(recording_id,)] = db.execute(insert, (name, start)).fetchall()
        self.recording = Span(recording_id, name, start, None)
        return self.recording

    def stop_recording(self) -> Span:
        if not self.recording:
            raise FtmError("no recording is on. Start one first.")
        span = msgspec.structs.replace(self.recording, stop=max(time.time(), self.recording.start))
        with self.database.writing() as db:
            db.execute("UPDATE recording SET stop = ? WHERE id = ?", (span.stop, span.id))
        self.recording = None
        return span

    def delete_recording(self, recording_id: int) -> None:
        """Remove it and its notes, and leave its logs and fixes to retention."""
        with self.database.writing() as db:
            db.execute("DELETE FROM recording WHERE id = ?", (recording_id,))
        if self.recording and self.recording.id == recording_id:
            self.recording = None

    def recordings(self) -> list[Span]:
        return [Span(*r) for r in self._rows("SELECT id, name, start, stop FROM recording")]

    def add_note(self, recording_id: int, kind: str, body: bytes) -> None:
        """Keep something with a recording, such as a waypoint."""
        insert = (
            "INSERT INTO note (recording, kind, body) SELECT id, ?, ? FROM recording WHERE id=?"
        )
        with self.database.writing() as db:
            if not db.execute(insert, (kind, body, recording_id)).rowcount:
                raise FtmError(f"there is no recording {recording_id}.")

    def notes(self, recording_id: int, kind: str) -> list[bytes]:
        query = "SELECT body FROM note WHERE recording = ? AND kind = ? ORDER BY id"
        return [body for (body,) in self._rows(query, recording_id, kind)]

    def _rows(self, query: str, *values: object) -> list[Any]:
        with self.database.reading() as db:
            return db.execute(query, values).fetchall()

    def _records(self, log_id: int, start_ns: int | None, stop_ns: int | None) -> Iterator[bytes]:
        start = _EARLIEST_NS if start_ns is None else start_ns
        stop = _LATEST_NS if stop_ns is None else stop_ns
        query = (
            "SELECT first_ns, last_ns, records FROM chunk "
            "WHERE log = ? AND last_ns >= ? AND first_ns <= ? ORDER BY offset"
        )
        with self.database.reading() as db:
            for first_ns, last_ns, packed in db.execute(query, (log_id, start, stop)):
                block = zlib.decompress(packed)
                if first_ns < start or last_ns > stop:
                    lines = io.BytesIO(block)
                    block = b"".join(x for x in lines if start <= from_line(x).host_ns <= stop)
                if block:
                    yield block


def _chunk_row(chunk: Chunk, clock_offset_s: float) -> tuple[object, ...]:
    now = time.time()
    times_ns = [event.host_ns for event in chunk.events]
    first_ns, last_ns = min(times_ns, default=None), max(times_ns, default=None)
    begun = now if first_ns is None else min(now, first_ns / 1e9 - clock_offset_s)
    records, refused = (zlib.compress(b"".join(x), 3) for x in (chunk.records, chunk.refused))
    return chunk.offset, first_ns, last_ns, begun, now, records, refused
