"""The store's SQLite file: its schema, and opening it safely."""

import contextlib
import fcntl
import os
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path

from ftm_engine.errors import FtmError, InputError

VERSION = 2

_RECOVERY_S = 10.0
"""On a full disk a small write may pass now and then, so one success proves little."""
_APPLICATION_ID = int.from_bytes(b"ftmd")
_FIRST_SCHEMA = """
CREATE TABLE node (name TEXT PRIMARY KEY, last_seen REAL NOT NULL, view BLOB NOT NULL);
CREATE TABLE log (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    node TEXT NOT NULL, file TEXT NOT NULL, digest TEXT NOT NULL, header BLOB NOT NULL,
    size_bytes INTEGER NOT NULL DEFAULT 0,  -- Acknowledged. Retention leaves it as it is.
    lines INTEGER NOT NULL DEFAULT 0, refused INTEGER NOT NULL DEFAULT 0,
    UNIQUE (node, file, digest)
);
CREATE TABLE chunk (
    log INTEGER NOT NULL REFERENCES log ON DELETE CASCADE, offset INTEGER NOT NULL,
    first_ns INTEGER, last_ns INTEGER,  -- By the node's clock.
    begun REAL NOT NULL, hub_time REAL NOT NULL,  -- Its first record and its arrival, by the hub's.
    records BLOB NOT NULL,  -- The valid lines, through zlib.
    refused BLOB NOT NULL,  -- The others, so that nothing acknowledged is lost.
    PRIMARY KEY (log, offset)
);
CREATE INDEX chunk_age ON chunk (hub_time);
CREATE TABLE fix (
    client TEXT NOT NULL, time REAL NOT NULL, x REAL, y REAL, z REAL,
    sigma_x REAL, sigma_y REAL, sigma_z REAL, rho_xy REAL, state TEXT, hub_time REAL NOT NULL,
    PRIMARY KEY (client, time)
) WITHOUT ROWID;
CREATE INDEX fix_age ON fix (hub_time);
CREATE TABLE recording (
    id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT NOT NULL, start REAL NOT NULL, stop REAL
);
CREATE TABLE note (
    id INTEGER PRIMARY KEY, recording INTEGER NOT NULL REFERENCES recording ON DELETE CASCADE,
    kind TEXT NOT NULL, body BLOB NOT NULL
);
CREATE INDEX note_of ON note (recording, kind);
"""
_TAG_SCHEMA = """
CREATE TABLE tag_report (
    id INTEGER PRIMARY KEY AUTOINCREMENT, venue TEXT NOT NULL, report BLOB NOT NULL
);
CREATE TABLE tag_state (venue TEXT, state BLOB NOT NULL);  -- With no venue, the directory.
CREATE TABLE tag_block (
    id INTEGER PRIMARY KEY, hub_time REAL NOT NULL, shard INTEGER NOT NULL, venue TEXT NOT NULL,
    first_ns INTEGER NOT NULL, last_ns INTEGER NOT NULL, fixes BLOB NOT NULL
);
CREATE INDEX tag_block_of ON tag_block (shard, last_ns, first_ns);
CREATE INDEX tag_block_age ON tag_block (hub_time);
CREATE TABLE tag_event (
    id INTEGER PRIMARY KEY AUTOINCREMENT, tag TEXT NOT NULL, time REAL NOT NULL,
    venue TEXT NOT NULL, floor INTEGER NOT NULL, zone TEXT NOT NULL, kind TEXT NOT NULL,
    hub_time REAL NOT NULL, UNIQUE (tag, time, venue, floor, zone, kind)
);
CREATE INDEX tag_event_age ON tag_event (hub_time);
CREATE TABLE tag_name (tag TEXT PRIMARY KEY, name TEXT NOT NULL);
"""
_STEPS = (_FIRST_SCHEMA, _TAG_SCHEMA)
"""What each version adds to the one before."""


class StoreError(FtmError):
    """The store cannot be used just now. What it had committed is intact."""


class Database:
    """One writing connection, for one thread at a time, and any number of reading ones."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.error: str | None = None
        """Why writes fail, while they do."""
        self._failed_at = 0.0
        with contextlib.ExitStack() as stack:
            # Closed last: closing any descriptor of a file drops SQLite's POSIX locks on it.
            stack.callback(os.close, _claim(path))
            with self._failing_clearly("open"):
                self._writer = sqlite3.connect(path.absolute(), check_same_thread=False)
                stack.callback(self._writer.close)
                self._prepare()
            self.close = stack.pop_all().close

    @contextlib.contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """A transaction that has reached the disk when the block ends."""
        changes = self._writer.total_changes
        try:
            with self._failing_clearly("write"), self._writer:
                yield self._writer
        except StoreError as error:
            self.error, self._failed_at = str(error), time.monotonic()
            with contextlib.suppress(sqlite3.Error):  # Lets the journal's room be used again.
                self._writer.execute("PRAGMA wal_checkpoint(PASSIVE)")
            raise
        wrote = self._writer.total_changes > changes
        if wrote and time.monotonic() - self._failed_at > _RECOVERY_S:
            self.error = None

    @contextlib.contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        address = f"{self.path.absolute().as_uri()}?mode=ro"
        with self._failing_clearly("read"):
            reader = sqlite3.connect(address, uri=True, check_same_thread=False)
            with contextlib.closing(reader):
                yield reader

    def scrub(self) -> bool:
        """Rewrite the file and empty its journal, so that nothing deleted lingers in either.

        False if a reader still needs the old pages.
        """
        with self._failing_clearly("rewrite"):
            self._writer.execute("VACUUM")
            return not self._writer.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]

    def _prepare(self) -> None:
        """Check whose file this is before changing anything in it."""
        cure = "Give --store another file."
        try:
            owner, version, tables = self._writer.execute(
                "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master) "
                "FROM pragma_application_id, pragma_user_version"
            ).fetchone()
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_NOTADB:
                raise
            raise InputError(self.path, "this is not a hub's store", cure) from None
        new = not (owner or version or tables)
        if new and 0 < self.path.stat().st_size < 512:  # SQLite takes one byte for an empty file.
            raise InputError(self.path, "this is not a hub's store", cure)
        if not new and owner != _APPLICATION_ID:
            raise InputError(self.path, "this is another program's database", cure)
        if version > VERSION:
            cause = f"the store has format version {version}, and this hub reads up to {VERSION}"
            raise InputError(self.path, cause, "Upgrade ftmstack.")
        self._writer.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;"
            "PRAGMA journal_size_limit = 8388608;"
        )
        if steps := "".join(_STEPS[version:]):
            marks = f"PRAGMA application_id = {_APPLICATION_ID}; PRAGMA user_version = {VERSION};"
            self._writer.executescript(f"BEGIN; {steps} {marks} COMMIT;")

    @contextlib.contextmanager
    def _failing_clearly(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (sqlite3.IntegrityError, sqlite3.ProgrammingError):
            raise
        except sqlite3.DatabaseError as error:
            damaged = getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_CORRUPT
            cure = (
                "Move the file away; the nodes will upload the logs they have to a new one."
                if damaged
                else "Check that the hub's disk has room and can be written."
            )
            raise StoreError(f"cannot {verb} the store {self.path}: {error}. {cure}") from error


def _claim(path: Path) -> int:
    """Open the file, private to its owner if it is new, and keep other hubs out of it."""
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        cause = f"cannot open the store: {error.strerror}"
        raise InputError(path, cause, "Give --store a file in a writable folder.") from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        cure = "Stop it, or give --store another file."
        raise InputError(path, "another hub is using this store", cure) from None
    return descriptor
