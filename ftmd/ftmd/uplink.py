"""A node's link to the hub: a thread that uploads its raw logs, its status and its fixes.

The log files are the queue, and the hub knows how much of each it has. So the node keeps no
state of its own, and picks up after a crash of either side by asking.
"""

import gzip
import logging
import threading
import time
from collections import deque
from importlib.metadata import version
from pathlib import Path
from typing import Self
from urllib.parse import urlencode

import msgspec

from ftm_engine.errors import FtmError
from ftmd.connection import Connection, HubError
from ftmd.messages import (
    REPORT_FIXES,
    REPORT_LOGS,
    Acknowledgement,
    Fix,
    NodeStatus,
    Reply,
    Report,
)
from ftmd.outbox import Outbox, Parcel
from ftmd.tokens import NODE_VARIABLE, find_token

_PERIOD_S = 1.0
_PAUSE_S = 0.1
"""The least time between two reports, which gathers fixes into batches."""
_UPLOADING_S = 0.5
"""How long a backlog may keep the next report waiting."""
_LONGEST_WAIT_S = 5.0
_SET_ASIDE_S = 60.0
_HELD_FIXES = 50_000
_ABOUT_ONE_LOG = (400, 413, 422)
_log = logging.getLogger(__name__)


class Uplink:
    """Only `close` ever waits. Raw logs in `log_folder` that match `pattern` are uploaded."""

    def __init__(
        self,
        url: str,
        name: str,
        log_folder: Path,
        pattern: str = "*.jsonl",
        token_file: Path | None = None,
        ca_file: Path | None = None,
    ) -> None:
        if not 1 <= len(name) <= 200:
            raise FtmError("a node's name must have 1 to 200 characters.")
        self.recording: str | None = None
        """The name of the recording that the hub last said was on."""
        self.backlog_bytes = 0
        self.error: str | None = None
        """Why the hub is not taking what it is sent."""
        self._hub = Connection(url, find_token(token_file, NODE_VARIABLE), ca_file)
        self._name, self._version = name, version("ftmstack")
        self._outbox = Outbox(log_folder, pattern)
        self._status = NodeStatus()
        self._fixes: deque[Fix] = deque(maxlen=_HELD_FIXES)
        self._unacknowledged: list[Fix] = []
        self._dropped_fixes = 0
        self._store = ""
        self._scanned_at = 0.0
        self._uploaded_until: float | None = None
        self._wake, self._closing = threading.Event(), threading.Event()
        self._give_up_at = float("inf")
        self._thread = threading.Thread(target=self._run, name="uplink", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def close(self, timeout_s: float = 3.0) -> None:
        """Try for a while to send what is left. What stays behind goes after the next start."""
        self._give_up_at = time.monotonic() + timeout_s
        self._closing.set()
        self._wake.set()
        if self._thread.is_alive():
            self._thread.join(timeout_s)

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def set_status(self, status: NodeStatus) -> None:
        self._status = status

    def send_fix(self, fix: Fix) -> None:
        """Queue a fix. In a long outage the oldest are dropped and counted."""
        try:  # One fix that the hub would refuse must not hold up the rest.
            msgspec.json.decode(msgspec.json.encode(fix), type=Fix)
        except ValueError:
            self._dropped_fixes += 1
            return
        self._dropped_fixes += len(self._fixes) == _HELD_FIXES
        self._fixes.append(fix)
        self._wake.set()

    def is_uploaded(self, path: Path) -> bool:
        """Whether every whole line that the file has now is on the hub's disk."""
        return self._outbox.is_uploaded(path)

    def _run(self) -> None:
        wait_s, next_scan = _PAUSE_S, 0.0
        with self._hub:
            while time.monotonic() < self._give_up_at:
                last = self._closing.is_set()
                self._wake.clear()
                try:
                    if last or time.monotonic() >= next_scan:
                        next_scan = time.monotonic() + _PERIOD_S
                        self._scan()
                    self._report()
                    more = self._upload() or bool(self._fixes)
                    if last and not more:
                        self._report()  # So that the hub knows that nothing is left.
                        return
                except Exception as error:  # Whatever it is, the node must not lose its uplink.
                    self._set_error(str(error) if isinstance(error, FtmError) else repr(error))
                    if last:
                        return
                    wait_s = min(2 * wait_s, _LONGEST_WAIT_S)
                    asked_s = error.retry_after_s if isinstance(error, HubError) else 0
                    self._closing.wait(max(wait_s, min(asked_s, _SET_ASIDE_S)))
                    continue
                self._set_error(None)
                wait_s = _PAUSE_S
                if not (more and self.backlog_bytes):
                    self._closing.wait(_PAUSE_S)
                if not more and not self._closing.is_set():
                    self._wake.wait(next_scan - time.monotonic())

    def _set_error(self, message: str | None) -> None:
        if message and message != self.error:
            _log.warning("%s The log is kept, and will be uploaded later.", message)
        elif self.error and not message:
            _log.info("The hub at %s takes uploads again.", self._hub.url)
        self.error = message

    def _scan(self) -> None:
        self._scanned_at = time.time()
        self._outbox.scan()
        self._take_stock()

    def _take_stock(self) -> None:
        self.backlog_bytes = sum(parcel.backlog_bytes for parcel in self._outbox.parcels)
        if not self.backlog_bytes and not self._outbox.unreadable:
            self._uploaded_until = self._scanned_at

    def _report(self) -> None:
        unknown = [p for p in self._outbox.parcels if p.end and p.offset is None][:REPORT_LOGS]
        report = Report(
            node=self._name,
            version=self._version,
            time=time.time(),
            status=self._full_status(),
            store=self._store,
            backlog_bytes=self.backlog_bytes,
            uploaded_until=self._uploaded_until,
            logs=tuple(parcel.id for parcel in unknown),
            fixes=self._next_fixes(),
        )
        reply = self._hub.post("/api/v1/reports", report, Reply)
        self._unacknowledged.clear()
        self.recording = reply.recording
        self._meet(reply.store)
        for parcel, offset in zip(unknown, reply.offsets, strict=True):
            parcel.offset = offset
        self._take_stock()

    def _next_fixes(self) -> tuple[Fix, ...]:
        """The oldest, and then the newest of all, so that a backlog does not hold up the map."""
        while self._fixes and len(self._unacknowledged) < REPORT_FIXES - 1:
            self._unacknowledged.append(self._fixes.popleft())
        return (*self._unacknowledged, *([self._fixes[-1]] if self._fixes else []))

    def _full_status(self) -> NodeStatus:
        status = self._status
        errors = [*status.errors, self.error, *self._outbox.unreadable]
        errors += [parcel.error for parcel in self._outbox.parcels]
        dropped = {"fixes_not_sent": self._dropped_fixes} if self._dropped_fixes else {}
        return msgspec.structs.replace(
            status,
            errors=tuple(_sendable(error) for error in errors if error)[:10],
            counters=status.counters | dropped,
        )

    def _meet(self, store: str) -> None:
        """Another store may have less than was acknowledged, so every offset is asked again."""
        if store != self._store:
            self._store, self._uploaded_until = store, None
            for parcel in self._outbox.parcels:
                parcel.offset, parcel.retry_at = None, 0.0

    def _upload(self) -> bool:
        """Send for a while, oldest first. True if more could be sent at once."""
        until = time.monotonic() + _UPLOADING_S
        try:
            for parcel in self._outbox.parcels:
                while parcel.end != (parcel.offset or 0) and parcel.retry_at <= time.monotonic():
                    if parcel.offset is None or time.monotonic() > until:
                        return True
                    self._send(parcel, parcel.offset)
            return False
        finally:
            self._take_stock()

    def _send(self, parcel: Parcel, offset: int) -> None:
        try:
            data = parcel.read(offset) if offset < parcel.end else b""
        except OSError as error:
            return _set_aside(parcel, f"{error.strerror}.")
        if not data:
            return _set_aside(parcel, "it has been cut shorter. Rename it to upload it anew.")
        place = {"node": self._name, **msgspec.structs.asdict(parcel.id), "offset": offset}
        try:
            answer = self._hub.request(
                "POST",
                f"/api/v1/uploads?{urlencode(place)}",
                gzip.compress(data, compresslevel=1),
                "application/x-ndjson",
                {"Content-Encoding": "gzip"},
            )
        except HubError as error:
            if error.status not in _ABOUT_ONE_LOG:
                raise
            return _set_aside(parcel, str(error))
        acknowledged = self._hub.decode(answer, Acknowledgement)
        self._meet(acknowledged.store)
        parcel.offset, parcel.error = acknowledged.offset, ""
        if acknowledged.refused:
            message = "%s, %s. The hub leaves out %d such line(s) and keeps the rest."
            _log.warning(message, parcel.path, acknowledged.cause, acknowledged.refused)
        return None


def _set_aside(parcel: Parcel, cause: str) -> None:
    """Let the other logs pass one that cannot be uploaded."""
    message = f"cannot upload {parcel.path}: {cause}"
    if message != parcel.error:
        _log.warning("%s", message)
    parcel.error, parcel.retry_at = message, time.monotonic() + _SET_ASIDE_S


def _sendable(text: str) -> str:
    return text[:600].encode(errors="replace").decode()
