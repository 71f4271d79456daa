"""Stations with no radio and no daemon: they upload simulated reports as real ones would."""

import contextlib
import gzip
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlencode

import msgspec
import numpy as np

from ftm_capture.events import Arrival, Departure, Event, Packet, Stamp, StampSource, TagArrivals
from ftm_capture.rawlog import Header
from ftm_capture.records import to_line
from ftm_engine.tags.packing import Rows
from ftm_engine.tags.reports import Report
from ftm_engine.units import COUNTER_WRAP_PS
from ftmd import messages
from ftmd.connection import Connection, HubError
from ftmd.hub.tag_store import unpacked
from ftmd.node.tag_blocks import HOLD_S, MOST_A_LINE

_RESOLUTION_PS = 1


def events_of(report: Report) -> Iterator[Event]:
    """What a station would have logged: blocks of receptions, with its beacons between them."""
    rows, beacons = report.receptions, report.beacons
    slices = np.flatnonzero(np.diff(rows["time_ns"] // int(HOLD_S * 1e9))) + 1
    cuts = np.union1d(slices, np.searchsorted(rows["time_ns"], beacons["time_ns"]))
    events: list[Event] = [_beacon(*row) for row in beacons.tolist()]
    for part in np.split(rows, cuts.astype(int)):
        events += (_block(part[at : at + MOST_A_LINE]) for at in range(0, len(part), MOST_A_LINE))
    yield from sorted(events, key=lambda event: event.host_ns)


def _beacon(
    time_ns: int,
    station: int,
    clock: int,
    ps: int,
    boot: int,
    number: int,
    sender: int,
    wrap_ps: int,
) -> Event:
    packet, stamp = (
        Packet(sender, boot, number),
        Stamp(ps, StampSource.MOCK, _RESOLUTION_PS, wrap_ps),
    )
    if sender == station:
        return Departure(time_ns, packet, stamp)
    return Arrival(time_ns, packet, station, clock, stamp)


def _block(rows: Rows) -> TagArrivals:
    time_ns, station, clock, *_ = rows[-1].tolist()
    return TagArrivals(
        *(time_ns, station, clock, _RESOLUTION_PS, COUNTER_WRAP_PS),
        tags=[tag.decode() for tag in rows["tag"].tolist()],
        boots=rows["boot"].tolist(),
        numbers=rows["number"].tolist(),
        toas_ps=rows["stamp_ps"].tolist(),
        ages_us=((time_ns - rows["time_ns"]) // 1000).tolist(),
        rssis_dbm=rows["rssi_dbm"].tolist(),
    )


class Uploader:
    """One station's side of the uplink's protocol."""

    def __init__(self, url: str, station: int, venue: str = "", token: str | None = None) -> None:
        self.hub, self.name = Connection(url, token, timeout_s=120), f"{venue}-{station}"
        self.pushbacks = 0
        self._status = messages.NodeStatus(station=station, venue=venue)
        self._unsent, self._offset = msgspec.json.encode(Header(node=station)) + b"\n", 0

    def packed(self, report: Report) -> list[tuple[int, bytes]]:
        """The uploads that continue its log with this report, each with its offset."""
        data, self._unsent, uploads = (
            self._unsent + b"".join(map(to_line, events_of(report))),
            b"",
            [],
        )
        while data:
            size = data.rfind(b"\n", 0, messages.UPLOAD_BYTES) + 1
            uploads.append((self._offset, gzip.compress(data[:size], 1)))
            data, self._offset = data[size:], self._offset + size
        return uploads

    def send(self, uploads: list[tuple[int, bytes]], patient: bool = True) -> None:
        """Report, and upload. If `patient`, wait and send again whatever the hub puts off."""
        report = messages.Report(node=self.name, version="0", time=time.time(), status=self._status)
        self.hub.post("/api/v1/reports", report, messages.Reply)
        for offset, body in uploads:
            place = urlencode(
                {"node": self.name, "file": "log", "digest": "0" * 16, "offset": offset}
            )
            request = f"/api/v1/uploads?{place}", body, "application/x-ndjson"
            while True:
                try:
                    self.hub.request("POST", *request, {"Content-Encoding": "gzip"})
                    break
                except HubError as error:
                    if error.status not in (429, 503) or not patient:
                        raise
                    self.pushbacks += 1
                    time.sleep(error.retry_after_s)


def stored_fixes(store: Path) -> Iterator[Rows] | None:
    """The tags' history in a hub's store, block by block; None until it has every report's."""
    address = f"{store.absolute().as_uri()}?mode=ro"
    with contextlib.closing(sqlite3.connect(address, uri=True)) as db:
        if db.execute("SELECT count(*) FROM tag_report").fetchone()[0]:
            return None
        return (unpacked(data) for (data,) in db.execute("SELECT fixes FROM tag_block").fetchall())
