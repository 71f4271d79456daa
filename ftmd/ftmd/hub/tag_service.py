"""A hub's tags, wherever they are tracked: the directory, the history and erasing."""

import asyncio
import contextlib
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import AsyncIterator, Coroutine, Iterable, Mapping
from typing import TYPE_CHECKING

from ftm_engine.tags.packing import FormatError, Rows, joined
from ftm_engine.tags.reports import FIX
from ftmd.hub.tag_intake import TagIntake
from ftmd.hub.tag_store import Block, TagStore, blocks_of, fixes_of
from ftmd.tags.directory import Directory
from ftmd.tags.engine import Crossing, Progress, Standing
from ftmd.tags.messages import TagFix

if TYPE_CHECKING:
    from ftmd.hub.state import Hub

SILENT = "Tags go on without the silent station %d of %s."
UNTRACKED = "A venue's tags cannot be tracked. The hub or its worker has logged why."


class Tags(ABC):
    """It never needs a clean stop: the next start takes up again what no checkpoint has."""

    intake: TagIntake

    def __init__(self, hub: "Hub") -> None:
        self.store = TagStore(hub.store.database)
        self.standings: dict[str, Standing] = {}
        self.directory = Directory(hub.config.tag_idle_s)
        self.directory.names = self.store.names()
        self._tracks, directory = self.store.checkpoint()
        if directory:
            with contextlib.suppress(FormatError):  # The tags' next fixes fill it again.
                self.directory.restore(directory)
        self._hub, self._venues, self._turn = hub, object(), asyncio.Lock()
        self._fixes: list[tuple[str, Rows]] = []
        """Those that the store lacks, with their venues."""
        self._crossings: list[Crossing] = []
        self._saved_s = time.monotonic()
        self._task: asyncio.Task[None] | None = None

    @property
    @abstractmethod
    def problems(self) -> Mapping[str, object]:
        """What can be wrong, and whether it is."""

    @abstractmethod
    async def erase(self, tag: str) -> bool:
        """Whether no old copy is left in the store's files. A long read can keep one."""

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self._task = asyncio.create_task(self._run())
        try:
            yield
        finally:
            self._task.cancel()

    def check(self) -> None:
        """Raise whatever has ended the work."""
        if self._task and self._task.done():
            self._task.result()

    async def history(self, tag: str, start_ns: int, stop_ns: int, limit: int) -> list[TagFix]:
        unsaved = list(self._fixes)  # First, as a checkpoint may move them to the store meanwhile.

        def read() -> list[TagFix]:
            found = self.store.history(tag, start_ns, stop_ns, limit)
            found += (f for part in unsaved for f in fixes_of(tag, *part, start_ns, stop_ns))
            return sorted(set(found), key=lambda fix: fix.time)[:limit]

        return await asyncio.to_thread(read)

    @abstractmethod
    async def _run(self) -> None: ...

    def _occupy(self, occupants: Iterable[Crossing]) -> None:
        """After a reload, with these tags in the zones."""
        self.directory.idle_s = self._hub.config.tag_idle_s
        self.directory.empty_zones()
        for tag, _, zone, entered in occupants:
            self.directory.cross(tag, zone, entered)

    def _publish(self, progress: Progress) -> None:
        metrics = self._hub.metrics
        for venue, fixes in progress.fixes:
            self.directory.update(venue, fixes, time.time())
            metrics.tag_fixes.inc(len(fixes))
        for tag, _, zone, entered in progress.crossings:
            self.directory.cross(tag, zone, entered)
        metrics.tag_events.inc(len(progress.crossings))
        metrics.leave_out(progress.left_out)
        self._fixes += progress.fixes
        self._crossings += progress.crossings

    async def _store_crossings(self) -> None:
        if self._crossings:
            await self._hub.call(self.store.add_crossings, self._crossings)
            self._crossings = []

    def _forget(self, tag: str) -> None:
        self.directory.erase(tag)
        self._crossings = [crossing for crossing in self._crossings if crossing.tag != tag]
        self._fixes = [(v, fixes[fixes["tag"] != tag.encode()]) for v, fixes in self._fixes]

    async def _erase_stored(self, tag: str) -> bool:
        hub = self._hub
        await hub.call(self.store.erase_rest, tag, hub.fleet.forget_tag(tag))
        after: int | None = 0
        while after is not None:
            after = await hub.call(self.store.erase_history, tag, after)
        async with self._turn:
            return await hub.call(hub.store.database.scrub)

    def _save(self, through: int, tracks: dict[str, bytes]) -> Coroutine[None, None, None]:
        """A checkpoint of this moment. Tracking may go on while it is written."""
        parts, crossings, self._saved_s = list(self._fixes), list(self._crossings), time.monotonic()
        directory = self.directory.to_bytes()

        async def write() -> None:
            blocks = await asyncio.to_thread(_blocks, parts)
            await self._hub.call(self.store.add_crossings, crossings)
            await self._hub.call(self.store.save, through, tracks, directory, blocks)
            del self._fixes[: len(parts)]

        return write()


def _blocks(parts: list[tuple[str, Rows]]) -> list[Block]:
    by_venue = defaultdict(list)
    for venue, fixes in parts:
        by_venue[venue].append(fixes)
    return [b for venue, fixes in by_venue.items() for b in blocks_of(venue, joined(fixes, FIX))]
