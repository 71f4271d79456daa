"""The hub's tags: stored reports go through the engine into the directory and the history."""

import asyncio
import contextlib
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, TypeVar

from ftm_engine.errors import quoted
from ftm_engine.tags.packing import FormatError, Rows, joined
from ftm_engine.tags.reports import FIX, Report
from ftmd.hub.database import StoreError
from ftmd.hub.tag_engine import Progress, TagEngine
from ftmd.hub.tag_intake import TagIntake
from ftmd.hub.tag_store import Block, Crossing, TagStore, blocks_of, fixes_of
from ftmd.tags.directory import Directory
from ftmd.tags.messages import TagFix

if TYPE_CHECKING:
    from ftmd.hub.state import Hub

T = TypeVar("T")

_TICK_S = 0.5
_CHECKPOINT_S = 5.0
_LONGEST_ACKNOWLEDGEMENT_S = 1.0
_log = logging.getLogger(__name__)


class Tags:
    """It never needs a clean stop: the next start feeds again what no checkpoint has."""

    def __init__(self, hub: "Hub") -> None:
        self.store = TagStore(hub.store.database)
        self.engine = TagEngine(self.store)
        self.directory = Directory(hub.config.tag_idle_s)
        self.directory.names = self.store.names()
        self._tracks, directory = self.store.checkpoint()
        if directory:
            with contextlib.suppress(FormatError):  # The tags' next fixes fill it again.
                self.directory.restore(directory)
        self.intake = TagIntake(hub, set(self._tracks))
        self._hub, self._venues = hub, object()
        self._thread = ThreadPoolExecutor(1, "tags")
        self._turn, self._wake, self._advanced = asyncio.Lock(), asyncio.Event(), asyncio.Event()
        self._published, self._saved = 0, (0, len(self.directory))
        self._fixes: list[tuple[str, Rows]] = []
        """Those that the store lacks, with their venues."""
        self._crossings: list[Crossing] = []
        self._saving: asyncio.Task[None] | None = None
        self._saved_s = time.monotonic()

    async def run(self) -> None:
        while True:
            self._wake.clear()
            with contextlib.suppress(StoreError):  # The hub reports it. All is kept for a retry.
                async with self._turn:
                    await self._work()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TICK_S):
                    await self._wake.wait()

    async def tracked(self, report_id: int) -> None:
        """Wait a little for a report's fixes. That slows senders before any must be refused."""
        self._wake.set()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_ACKNOWLEDGEMENT_S):
                while self._published < report_id:
                    await self._advanced.wait()

    async def history(self, tag: str, start_ns: int, stop_ns: int, limit: int) -> list[TagFix]:
        unsaved = list(self._fixes)  # First, as a checkpoint may move them to the store meanwhile.

        def read() -> list[TagFix]:
            found = self.store.history(tag, start_ns, stop_ns, limit)
            found += (f for part in unsaved for f in fixes_of(tag, *part, start_ns, stop_ns))
            return sorted(set(found), key=lambda fix: fix.time)[:limit]

        return await asyncio.to_thread(read)

    async def erase(self, tag: str) -> bool:
        """Whether no old copy is left in the store's files. A long read can keep one."""
        hub = self._hub
        async with self._turn:
            self.intake.bar(tag)
            newest = await hub.call(self.store.newest_report)  # Later ones are without the tag.
            while (await self._advance()).is_partial and self.engine.fed < newest:
                pass
            await self._finish_saving()
            await self._on_thread(lambda: self.engine.erase(tag))
            self.directory.erase(tag)
            self._crossings = [crossing for crossing in self._crossings if crossing.tag != tag]
            self._fixes = [(v, fixes[fixes["tag"] != tag.encode()]) for v, fixes in self._fixes]
            await self._save(await self._on_thread(self.engine.snapshot), self.directory.to_bytes())
            nodes = hub.fleet.forget_tag(tag)
            await hub.call(self.store.erase_rest, tag, nodes)
        after: int | None = 0
        while after is not None:
            after = await hub.call(self.store.erase_history, tag, after)
        async with self._turn:
            try:
                return await hub.call(hub.store.database.scrub)
            finally:
                self.engine.wait_anew()

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    async def _work(self) -> None:
        hub = self._hub
        progress = await self._advance()
        if progress.is_partial:
            self._wake.set()
        if self._crossings:
            await hub.call(self.store.add_crossings, self._crossings)
            self._crossings = []
        if self.intake.is_overloaded or hub.store.database.error:
            self.engine.wait_anew()  # The hub itself keeps the stations from reporting.
        elif not progress.is_partial:
            for venue, station in list(self.engine.overdue(time.monotonic())):
                _log.warning(
                    "Tags go on without the silent station %d of %s.", station, quoted(venue)
                )
                await hub.call(self.store.add_reports, venue, [Report(station, 0, given_up=True)])
                self._wake.set()
        # Just after windows have closed, a checkpoint holds up the fewest fixes.
        is_due = time.monotonic() - self._saved_s > _CHECKPOINT_S + (not progress.fixes)
        is_free = self._saving is None or self._saving.done()
        if is_due and is_free and (self.engine.fed, len(self.directory)) != self._saved:
            await self._finish_saving()
            tracks = await self._on_thread(self.engine.snapshot)
            self._saving = asyncio.create_task(self._save(tracks, self.directory.to_bytes()))

    async def _advance(self) -> Progress:
        hub, began_s = self._hub, time.monotonic()
        if self._venues is not hub.venues:
            await self._reconfigure()
        progress = await self._on_thread(self.engine.advance)
        self._publish(progress)
        if progress.reports:
            hub.metrics.tag_seconds.observe(time.monotonic() - began_s)
        return progress

    async def _reconfigure(self) -> None:
        venues, config, saved = self._hub.venues, self._hub.config, self._tracks

        def resume() -> list[Crossing]:
            return self.engine.resume(saved or self.engine.snapshot(), venues.layouts, config)

        occupants = await self._on_thread(resume)
        self._venues, self._tracks, self.directory.idle_s = venues, {}, config.tag_idle_s
        self.directory.empty_zones()
        for tag, _, zone, entered in occupants:
            self.directory.cross(tag, zone, entered)

    def _publish(self, progress: Progress) -> None:
        metrics, queued = self._hub.metrics, self.intake.queued
        for venue, fixes in progress.fixes:
            self.directory.update(venue, fixes, time.time())
            metrics.tag_fixes.inc(len(fixes))
        for tag, _, zone, entered in progress.crossings:
            self.directory.cross(tag, zone, entered)
        metrics.tag_events.inc(len(progress.crossings))
        metrics.leave_out(progress.left_out)
        self._fixes += progress.fixes
        self._crossings += progress.crossings
        self._published = self.engine.fed
        while queued and queued[0][0] <= self._published:
            queued.popleft()
        self._advanced.set()
        self._advanced.clear()

    async def _finish_saving(self) -> None:
        saving, self._saving = self._saving, None
        if saving:
            with contextlib.suppress(StoreError):
                await saving

    def _save(self, tracks: dict[str, bytes], directory: bytes) -> Coroutine[None, None, None]:
        """A checkpoint of this moment. Tracking may go on while it is written."""
        through, parts, self._saved_s = self.engine.fed, list(self._fixes), time.monotonic()
        crossings, tags = list(self._crossings), len(self.directory)

        async def write() -> None:
            blocks = await asyncio.to_thread(_blocks, parts)
            await self._hub.call(self.store.add_crossings, crossings)
            await self._hub.call(self.store.save, through, tracks, directory, blocks)
            self._saved = through, tags
            del self._fixes[: len(parts)]

        return write()

    async def _on_thread(self, function: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, function)


def _blocks(parts: list[tuple[str, Rows]]) -> list[Block]:
    by_venue = defaultdict(list)
    for venue, fixes in parts:
        by_venue[venue].append(fixes)
    return [b for venue, fixes in by_venue.items() for b in blocks_of(venue, joined(fixes, FIX))]
