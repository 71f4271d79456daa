"""A hub that tracks its tags itself: reports wait in its store, and go through its own engine."""

import asyncio
import contextlib
import logging
import sqlite3
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, TypeVar

from ftm_engine.errors import quoted
from ftm_engine.tags.reports import Report
from ftmd.hub.database import StoreError
from ftmd.hub.tag_intake import Arriving, Stretch, TagIntake
from ftmd.hub.tag_service import SILENT, UNTRACKED, Tags
from ftmd.hub.tag_store import insert_report
from ftmd.tags.engine import Crossing, Progress, TagEngine

if TYPE_CHECKING:
    from ftmd.hub.state import Hub

T = TypeVar("T")

_TICK_S = 0.5
_CHECKPOINT_S = 5.0
_LONGEST_ACKNOWLEDGEMENT_S = 1.0
_log = logging.getLogger(__name__)


class _Intake(TagIntake):
    def __init__(self, hub: "Hub", active: set[str], tags: "LocalTags") -> None:
        super().__init__(hub, active)
        self._tags = tags

    async def prepare(self, arriving: Arriving, stretch: Stretch) -> None:
        venue, report = arriving.venue, arriving.report
        if report and len(report.receptions) and venue not in self.active:
            self.active.add(venue)
            prelude = self._prelude(venue, report)
            del self._preludes[venue]
            await self._hub.call(self._tags.store.add_reports, venue, prelude)

    def write(self, arriving: Arriving, db: sqlite3.Connection) -> None:
        if arriving.report and arriving.venue in self.active:
            report = self._without_erased(arriving.report, arriving.left_out)
            arriving.id = insert_report(db, arriving.venue, report)

    async def stored(self, arriving: Arriving) -> None:
        await super().stored(arriving)
        report = arriving.report
        if report and arriving.id:
            self.queued.append((arriving.id, len(report.beacons) + len(report.receptions)))
            await self._tags.tracked(arriving.id)
        elif report and arriving.venue in self.active:  # Another upload brought the first tag.
            await self._hub.call(self._tags.store.add_reports, arriving.venue, [report])
        elif report:
            self._preludes[arriving.venue].append(report)


class LocalTags(Tags):
    def __init__(self, hub: "Hub") -> None:
        super().__init__(hub)
        self.engine, self.intake = TagEngine(), _Intake(hub, set(self._tracks), self)
        self._thread = ThreadPoolExecutor(1, "tags")
        self._wake, self._advanced = asyncio.Event(), asyncio.Event()
        self._fed = 0
        """The id of the last report that has been fed."""
        self._saved = 0, len(self.directory)
        self._saving: asyncio.Task[None] | None = None

    @property
    def problems(self) -> Mapping[str, object]:
        overloaded = "Tags send more than the hub can track, so stations must wait. Slow the tags."
        return {overloaded: self.intake.is_overloaded, UNTRACKED: self.engine.failing}

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        try:
            async with super().running():
                yield
        finally:
            self._thread.shutdown(cancel_futures=True)

    async def tracked(self, report_id: int) -> None:
        """Wait a little for a report's fixes. That slows senders before any must be refused."""
        self._wake.set()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_ACKNOWLEDGEMENT_S):
                while self._fed < report_id:
                    await self._advanced.wait()

    async def erase(self, tag: str) -> bool:
        async with self._turn:
            self.intake.bar(tag)
            newest = await self._hub.call(self.store.newest_report)  # Later ones lack the tag.
            while (await self._advance())[1] and self._fed < newest:
                pass
            await self._finish_saving()
            await self._on_thread(lambda: self.engine.erase(tag))
            self._forget(tag)
            await self._checkpoint(await self._on_thread(self.engine.snapshot))
        try:
            return await self._erase_stored(tag)
        finally:
            self.engine.wait_anew()

    async def _run(self) -> None:
        while True:
            self._wake.clear()
            with contextlib.suppress(StoreError):  # The hub reports it. All is kept for a retry.
                async with self._turn:
                    await self._work()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TICK_S):
                    await self._wake.wait()

    async def _work(self) -> None:
        hub = self._hub
        progress, is_partial = await self._advance()
        if is_partial:
            self._wake.set()
        await self._store_crossings()
        if self.intake.is_overloaded or hub.store.database.error:
            self.engine.wait_anew()  # The hub itself keeps the stations from reporting.
        elif not is_partial:
            overdue = self.engine.overdue(time.monotonic(), hub.config.tag_patience_s)
            for venue, station in list(overdue):
                _log.warning(SILENT, station, quoted(venue))
                await hub.call(self.store.add_reports, venue, [Report(station, 0, given_up=True)])
                self._wake.set()
        # Just after windows have closed, a checkpoint holds up the fewest fixes.
        is_due = time.monotonic() - self._saved_s > _CHECKPOINT_S + (not progress.fixes)
        is_free = self._saving is None or self._saving.done()
        if is_due and is_free and (self._fed, len(self.directory)) != self._saved:
            await self._finish_saving()
            tracks = await self._on_thread(self.engine.snapshot)
            self._saving = asyncio.create_task(self._checkpoint(tracks))

    async def _advance(self) -> tuple[Progress, bool]:
        """Feed the next few reports. Says whether more were waiting."""
        began_s, progress, queued = time.monotonic(), Progress(), self.intake.queued
        if self._venues is not self._hub.venues:
            await self._reconfigure()

        def feed() -> tuple[int, bool]:
            rows, is_partial = self.store.reports(self._fed)
            for _, venue, data in rows:
                self.engine.feed(venue, data, progress)
            self.standings = self.engine.standings()
            return rows[-1][0] if rows else self._fed, is_partial

        fed, is_partial = await self._on_thread(feed)
        if fed > self._fed:
            self._hub.metrics.tag_seconds.observe(time.monotonic() - began_s)
        self._publish(progress)
        self._fed = fed
        while queued and queued[0][0] <= fed:
            queued.popleft()
        self._advanced.set()
        self._advanced.clear()
        return progress, is_partial

    async def _reconfigure(self) -> None:
        venues, config, saved = self._hub.venues, self._hub.config, self._tracks

        def resume() -> list[Crossing]:
            limits = config.tag_idle_s, config.max_tags
            return self.engine.resume(saved or self.engine.snapshot(), venues.layouts, *limits)

        self._occupy(await self._on_thread(resume))
        self._venues, self._tracks = venues, {}

    async def _finish_saving(self) -> None:
        saving, self._saving = self._saving, None
        if saving:
            with contextlib.suppress(StoreError):
                await saving

    def _checkpoint(self, tracks: dict[str, bytes]) -> Coroutine[None, None, None]:
        saved, saving = (self._fed, len(self.directory)), self._save(self._fed, tracks)

        async def write() -> None:
            await saving
            self._saved = saved

        return write()

    async def _on_thread(self, function: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, function)
