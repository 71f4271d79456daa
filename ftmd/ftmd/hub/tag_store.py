"""The store's tables for tags. Methods that write run through `Hub.call`, as the store's do.

A report stays until a checkpoint holds all that came of it. History is written with that same
checkpoint, so after a crash the reports that are left give each missing fix exactly once.
"""

import json
import math
import sqlite3
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping
from itertools import repeat
from typing import NamedTuple

import msgspec
import numpy as np

from ftm_engine.tags.packing import Rows, pack, unpack
from ftm_engine.tags.reports import FIX, TAG_ID, Report, partition_of
from ftmd.hub.database import Database
from ftmd.tags.directory import fix_fields
from ftmd.tags.engine import Crossing
from ftmd.tags.messages import TagFix, ZoneEvent

_SHARDS = 64
"""A tag's history is read from this share of all the blocks. Stored blocks depend on it."""
_BATCH_BLOCKS = 200
_BATCH_BYTES = 2 << 20
_EVENT = "id, tag, time, venue, floor, zone, kind"


class Block(NamedTuple):
    """The fixes of one shard and venue between two checkpoints."""

    shard: int
    venue: str
    first_ns: int
    last_ns: int
    fixes: bytes


def blocks_of(venue: str, fixes: Rows) -> Iterator[Block]:
    shards = partition_of(fixes["tag"], _SHARDS)
    for shard in np.unique(shards).tolist():
        its = fixes.take(np.flatnonzero(shards == shard))
        yield Block(
            shard, venue, int(its["time_ns"].min()), int(its["time_ns"].max()), _packed(its)
        )


def insert_report(db: sqlite3.Connection, venue: str, report: Report) -> int:
    insert = "INSERT INTO tag_report (venue, report) VALUES (?, ?)"
    return db.execute(insert, (venue, report.to_bytes())).lastrowid or 0


class TagStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add_reports(self, venue: str, reports: Iterable[Report]) -> None:
        with self._database.writing() as db:
            for report in reports:
                insert_report(db, venue, report)

    def reports(self, after: int) -> tuple[list[tuple[int, str, bytes]], bool]:
        """The next few, with their ids and venues; and whether there may be more."""
        found, size_bytes = [], 0
        with self._database.reading() as db:
            for row in db.execute("SELECT * FROM tag_report WHERE id > ? ORDER BY id", (after,)):
                found.append(row)
                if (size_bytes := size_bytes + len(row[2])) > _BATCH_BYTES:
                    return found, True
        return found, False

    def newest_report(self) -> int:
        with self._database.reading() as db:
            return db.execute("SELECT max(id) FROM tag_report").fetchone()[0] or 0

    def save(
        self, through: int, tracks: Mapping[str, bytes], directory: bytes, blocks: Iterable[Block]
    ) -> None:
        """A checkpoint, of all that the reports up to the id `through` gave."""
        now = time.time()
        with self._database.writing() as db:
            db.execute("DELETE FROM tag_report WHERE id <= ?", (through,))
            db.execute("DELETE FROM tag_state")
            db.executemany(
                "INSERT INTO tag_state VALUES (?, ?)", [*tracks.items(), (None, directory)]
            )
            insert = "INSERT INTO tag_block VALUES (NULL, ?, ?, ?, ?, ?, ?)"
            db.executemany(insert, ((now, *block) for block in blocks))

    def checkpoint(self) -> tuple[dict[str, bytes], bytes | None]:
        """Each venue's tracks, and the directory."""
        with self._database.reading() as db:
            tracks = dict(db.execute("SELECT venue, state FROM tag_state"))
        return tracks, tracks.pop(None, None)

    def history(self, tag: str, start_ns: int, stop_ns: int, limit: int) -> list[TagFix]:
        """Its first fixes in that span; a few more than `limit` at most."""
        query = (
            "SELECT venue, fixes FROM tag_block WHERE shard = ? AND last_ns >= ? AND first_ns <= ? "
            "ORDER BY last_ns"
        )
        found: list[TagFix] = []
        with self._database.reading() as db:
            for venue, data in db.execute(query, (_shard(tag), start_ns, stop_ns)):
                found += fixes_of(tag, venue, unpacked(data, tag), start_ns, stop_ns)
                if len(found) >= limit:
                    break
        return found

    def add_crossings(self, crossings: Iterable[Crossing]) -> None:
        """Those that a replay gives again are not added again."""
        now = time.time()
        rows = ((c.tag, c.time, *c.zone, "entry" if c.entered else "exit", now) for c in crossings)
        with self._database.writing() as db:
            db.executemany(
                "INSERT OR IGNORE INTO tag_event VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", rows
            )

    def events(self, equal: Mapping[str, object], after: int | None, limit: int) -> list[ZoneEvent]:
        """In the order stored: the first after an id, or else the last of all."""
        tests = "".join(f" AND {column} = :{column}" for column in equal)
        order = "DESC" if after is None else "ASC"
        query = (
            f"SELECT {_EVENT} FROM tag_event WHERE id > :after{tests} ORDER BY id {order} LIMIT :n"
        )
        with self._database.reading() as db:
            rows = db.execute(query, {**equal, "after": after or 0, "n": limit}).fetchall()
        return [ZoneEvent(*row) for row in sorted(rows)]

    def names(self) -> dict[str, str]:
        with self._database.reading() as db:
            return dict(db.execute("SELECT tag, name FROM tag_name"))

    def rename(self, tag: str, name: str | None) -> None:
        with self._database.writing() as db:
            db.execute("DELETE FROM tag_name WHERE tag = ?", (tag,))
            db.executemany("INSERT INTO tag_name VALUES (?, ?)", [(tag, name)] if name else [])

    def end_of_oldest(self) -> float:
        """When the newest of a short batch of the oldest blocks was stored."""
        oldest = f"SELECT hub_time FROM tag_block ORDER BY hub_time LIMIT {_BATCH_BLOCKS}"
        with self._database.reading() as db:
            return db.execute(f"SELECT max(hub_time) FROM ({oldest})").fetchone()[0] or math.inf

    def remove_oldest(self, before: float) -> int:
        """Remove one short batch of the history that is older than `before`, and count its rows."""
        until = (min(before, self.end_of_oldest()),)
        with self._database.writing() as db:
            deletions = (f"DELETE FROM {t} WHERE hub_time <= ?" for t in ("tag_block", "tag_event"))
            return sum(db.execute(deletion, until).rowcount for deletion in deletions)

    def erase_history(self, tag: str, after: int) -> int | None:
        """From a short batch of the blocks after an id. Gives the last id, or None at the end."""
        query = "SELECT id, fixes FROM tag_block WHERE id > ? AND +shard = ? ORDER BY id LIMIT ?"
        with self._database.writing() as db:
            blocks = db.execute(query, (after, _shard(tag), _BATCH_BLOCKS)).fetchall()
            for block, data in blocks:
                others = (fixes := unpacked(data, tag))["tag"] != tag.encode()
                if not others.all():
                    change = _packed(fixes[others]), block
                    db.execute("UPDATE tag_block SET fixes = ? WHERE id = ?", change)
        return blocks[-1][0] if blocks else None

    def erase_rest(self, tag: str, nodes: Iterable[str]) -> None:
        """Its events, its name, the nodes that are it, and broken lines of logs that name it."""
        spellings = msgspec.json.encode(tag), json.dumps(tag).encode()
        with self._database.writing() as db:
            for table in ("tag_event", "tag_name"):
                db.execute(f"DELETE FROM {table} WHERE tag = ?", (tag,))
            db.executemany("DELETE FROM node WHERE name = ?", ((node,) for node in nodes))
            broken = "SELECT chunk.rowid FROM log JOIN chunk ON log = log.id WHERE log.refused"
            for key in db.execute(f"{broken} AND length(chunk.refused) > 8").fetchall():
                [(data,)] = db.execute("SELECT refused FROM chunk WHERE rowid = ?", key)
                lines = zlib.decompress(data).splitlines(keepends=True)
                kept = b"".join(x for x in lines if not any(name in x for name in spellings))
                db.execute(
                    "UPDATE chunk SET refused = ? WHERE rowid = ?", (zlib.compress(kept), *key)
                )


def fixes_of(tag: str, venue: str, fixes: Rows, start_ns: int, stop_ns: int) -> list[TagFix]:
    its = fixes.take(np.flatnonzero(fixes["tag"] == tag.encode()))
    its = its[(its["time_ns"] >= start_ns) & (its["time_ns"] <= stop_ns)]
    return [TagFix(*fields) for fields in fix_fields(its, repeat(venue))]


def _shard(tag: str) -> int:
    return int(partition_of(np.array([tag.encode()], TAG_ID), _SHARDS)[0])


def _packed(fixes: Rows) -> bytes:
    return zlib.compress(pack("tag-fixes", {"fixes": fixes}), 1)


def unpacked(data: bytes, tag: str = "") -> Rows:
    """A block's fixes, or none if it cannot have any of this tag."""
    if tag.encode() not in (data := zlib.decompress(data)):
        return np.zeros(0, FIX)
    fixes: Rows = unpack("tag-fixes", data, fixes=FIX)["fixes"]
    return fixes
