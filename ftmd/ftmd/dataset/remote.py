"""Driving a hub's recordings from another program."""

import logging
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import msgspec

from ftm_engine.errors import FtmError, quoted
from ftmd.connection import Connection, HubError
from ftmd.dataset.folder import check_target, unpack
from ftmd.dataset.messages import ROUTE, Entry, Listing, Place, Quality, Start, Tap, Waypoint
from ftmd.messages import NodeView

T = TypeVar("T")

_PATIENCE_S = 60.0
_BUILD_S = 3600.0
_TAP_S = 3.0
_RETRY_S = 0.5
_log = logging.getLogger(__name__)


class Recorder:
    """Once a recording is on, it waits for a hub that is restarting."""

    def __init__(self, url: str, token: str | None = None, ca_file: Path | None = None) -> None:
        self._hub = url, token, ca_file

    def listing(self) -> Listing:
        with self._connect() as hub:
            return hub.get(ROUTE, Listing)

    def nodes(self) -> list[NodeView]:
        with self._connect() as hub:
            return hub.get("/api/v1/nodes", list[NodeView])

    def find(self, which: str | None = None) -> Entry:
        """By id or else by name; the newest if neither is given."""
        entries = self.listing().recordings
        named = [entry for entry in entries if which in (None, entry.name)]
        if found := [entry for entry in entries if str(entry.id) == which] or named:
            return found[-1]
        if which is None:
            raise FtmError("the hub has no recording. Make one with `ftm record -o DIR`.")
        raise FtmError(f"the hub has no recording {quoted(which)}. `ftm record list` shows them.")

    def start(self, name: str | None = None) -> Entry:
        with self._connect(60) as hub:
            return hub.post(ROUTE, Start(name), Entry)

    def stop(self, entry: Entry) -> Entry:
        return self._patiently(lambda hub: hub.post(f"{ROUTE}/{entry.id}/stop", {}, Entry))

    def delete(self, entry: Entry) -> None:
        with self._connect() as hub:
            hub.request("DELETE", f"{ROUTE}/{entry.id}")

    def set_point(self, entry: Entry, place: Place) -> None:
        body = msgspec.json.encode(place)
        self._patiently(lambda hub: hub.request("PUT", f"{ROUTE}/{entry.id}/point", body))

    def tap(self, entry: Entry, tap: Tap) -> None:
        with self._connect(_TAP_S) as hub:
            hub.post(f"{ROUTE}/{entry.id}/waypoints", tap, list[Waypoint])

    def undo(self, entry: Entry, key: str) -> None:
        with self._connect(_TAP_S) as hub:
            hub.request("DELETE", f"{ROUTE}/{entry.id}/waypoints/{key}")

    def report(self, entry: Entry) -> Quality:
        return self._patiently(lambda hub: hub.get(f"{ROUTE}/{entry.id}/report", Quality), _BUILD_S)

    def fetch(self, entry: Entry, folder: Path, wait_s: float = 0) -> Quality:
        """Write the dataset, after waiting this much longer for nodes that have not uploaded."""
        check_target(folder, entry)
        end_s = time.monotonic() + wait_s
        while time.monotonic() < end_s and self.report(entry).missing_nodes:
            time.sleep(1)

        def download(hub: Connection) -> Quality:
            with tempfile.TemporaryFile(dir=folder.resolve().parent) as archive:
                hub.download(f"{ROUTE}/{entry.id}/dataset.zip", archive)
                return unpack(archive, folder)

        return self._patiently(download, _BUILD_S)

    def _connect(self, timeout_s: float = 10) -> Connection:
        return Connection(*self._hub, timeout_s)

    def _patiently(self, ask: Callable[[Connection], T], timeout_s: float = 10) -> T:
        """For requests that are harmless to repeat."""
        end_s = None
        while True:
            try:
                with self._connect(timeout_s) as hub:
                    return ask(hub)
            except HubError as error:
                if error.status not in (None, 429) or (end_s and time.monotonic() > end_s):
                    raise
                if end_s is None:
                    _log.warning("%s Trying again for %.0f s.", error, _PATIENCE_S)
                    end_s = time.monotonic() + _PATIENCE_S
            time.sleep(_RETRY_S)
