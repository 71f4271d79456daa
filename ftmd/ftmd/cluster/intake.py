"""A gateway's way in: each report goes to every partition's stream before its upload is stored."""

import asyncio
import contextlib
import hashlib
import logging
import math
import sqlite3
import time
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ftm_engine.errors import quoted
from ftm_engine.tags.layout import Layout
from ftm_engine.tags.reports import TAG_ID, Report, partition_of
from ftm_engine.tags.windows import Windows
from ftmd.cluster.link import TROUBLE, Link, explained, is_full
from ftmd.cluster.messages import Erase, Order, Reported, Setup, encode
from ftmd.hub.http import Refusal
from ftmd.hub.tag_intake import Arriving, Stretch, TagIntake
from ftmd.hub.tag_service import SILENT
from ftmd.tags.engine import Standing, standing_of
from ftmd.tags.patience import Patience

if TYPE_CHECKING:
    from ftmd.hub.state import Hub

_ANSWER_S = 6.0
"""A node waits 10 s for the hub."""
_SETUP_S = 60.0
"""The setup is repeated, for a partition that has lost its checkpoint."""
_TRACKED = {"name", "floor", "client_height_m", "stations", "zones"}
_log = logging.getLogger(__name__)


class _Watch:
    """A venue's watermarks, followed as the workers will follow them."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.windows, self.patience = layout, Windows(layout), Patience()
        self._waiting: dict[int, deque[tuple[int, int]]] = defaultdict(deque)

    def add(self, report: Report) -> None:
        if self.patience.is_stranded(self.windows, report):
            self.windows, self._waiting = Windows(self.layout), defaultdict(deque)
        self.windows.add(Report(report.station, report.until_ns, given_up=report.given_up))
        deque(self.windows.close())
        stamps = len(report.beacons) + len(report.receptions)
        self._waiting[report.station].append((report.until_ns, stamps))

    def standing(self) -> Standing:
        for reports in self._waiting.values():
            while reports and reports[0][0] <= self.windows.closed_ns:
                reports.popleft()
        return standing_of(self.windows, sum(n for r in self._waiting.values() for _, n in r))


class ClusterIntake(TagIntake):
    """One report of a venue is on its way at a time, so all partitions get them in one order."""

    link: Link

    def __init__(self, hub: "Hub", active: set[str], streams: Sequence[str]) -> None:
        super().__init__(hub, active)
        self._streams = streams
        self._turns: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._watches: dict[str, _Watch] = {}
        self._setup: tuple[object, float] = None, -math.inf

    async def prepare(self, arriving: Arriving, stretch: Stretch) -> None:
        hub, venue, report = self._hub, arriving.venue, arriving.report
        if report is None:
            return
        if await hub.call(hub.store.offsets, stretch.node, [stretch.log]) != (stretch.offset,):
            return  # The store will say where to go on from.
        try:
            async with self._turn(venue):
                if venue not in self.active:
                    if not len(report.receptions):
                        self._preludes[venue].append(report)
                        return
                    await self._begin(venue, report)
                name = hashlib.sha256(repr(stretch).encode()).hexdigest()[:32]
                await self._send(venue, self._without_erased(report, arriving.left_out), name)
        except TROUBLE as error:
            self.link.complain(error)
            self._refused_s = time.monotonic()
            hub.metrics.tag_pushbacks.labels("full" if is_full(error) else "cluster").inc()
            cause = f"the cluster did not take the upload: {explained(error)}"
            cure = f"If this lasts, check {'the workers' if is_full(error) else 'the servers'}."
            raise Refusal(429 if is_full(error) else 503, cause, cure, retry_after_s=1) from None

    def write(self, arriving: Arriving, db: sqlite3.Connection) -> None:
        """The cluster has it already."""

    async def forward(self, venue: str, report: Report) -> None:
        async with self._turn(venue):
            await self._send(venue, report)

    async def give_up_silent(self) -> None:
        for venue in list(self._watches):
            async with self._turn(venue):
                if (watch := self._watches.get(venue)) is None:
                    continue
                if self.is_overloaded or self._hub.store.database.error:
                    watch.patience.forget()  # The hub itself keeps the stations from reporting.
                patience_s = self._hub.config.tag_patience_s
                for station in watch.patience.overdue(watch.windows, time.monotonic(), patience_s):
                    await self._send(venue, Report(station, 0, given_up=True))
                    _log.warning(SILENT, station, quoted(venue))

    def wait_anew(self) -> None:
        for watch in self._watches.values():
            watch.patience.forget()

    def standings(self) -> dict[str, Standing]:
        return {venue: watch.standing() for venue, watch in self._watches.items()}

    async def order_erasure(self, tag: str) -> tuple[str, int]:
        """Gives the stream, and the order's sequence number in it."""
        self.bar(tag)
        for turn in list(self._turns.values()):
            async with turn:  # A report that is on its way may still have the tag.
                pass
        [number] = partition_of(np.array([tag.encode()], TAG_ID), len(self._streams))
        stream = self._streams[number]
        return stream, (await self.link.js.publish(stream, encode(Erase(tag)))).seq

    @contextlib.asynccontextmanager
    async def _turn(self, venue: str) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(_ANSWER_S), self._turns[venue]:
                yield
        except TROUBLE:
            self._watches.pop(venue, None)  # Who has got what is unknown: await every station.
            raise

    async def _begin(self, venue: str, first: Report) -> None:
        held = self._preludes[venue] = deque(
            self._prelude(venue, first), self._preludes[venue].maxlen
        )
        while held:
            await self._send(venue, held[0])
            held.popleft()
        self.active.add(venue)

    async def _send(self, venue: str, report: Report, name: str | None = None) -> None:
        venues, config = self._hub.venues, self._hub.config
        if self._setup[0] is not venues or time.monotonic() - self._setup[1] > _SETUP_S:
            floors = [floor.model_dump(mode="json", include=_TRACKED) for floor in venues.floors]
            await self._publish(
                [Setup(floors, config.tag_idle_s, config.max_tags)] * len(self._streams)
            )
            self._setup = venues, time.monotonic()
        parts = report.split(len(self._streams))
        await self._publish([Reported(venue, part.to_bytes()) for part in parts], name)
        watch, layout = self._watches.pop(venue, None), venues.layouts.get(venue)
        if layout:
            self._watches[venue] = watch if watch and watch.layout is layout else _Watch(layout)
            self._watches[venue].add(report)

    async def _publish(self, orders: Sequence[Order], name: str | None = None) -> None:
        """One to each partition. It waits for every answer, even after a failure."""
        headers = {"Nats-Msg-Id": name} if name else None
        requests = (
            self.link.js.publish(stream, encode(order), headers=headers)
            for stream, order in zip(self._streams, orders, strict=True)
        )
        for answer in await asyncio.gather(*requests, return_exceptions=True):
            if isinstance(answer, BaseException):
                raise answer
