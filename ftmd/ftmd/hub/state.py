"""What the routes share. All of it belongs to the event loop, except the store."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar, TypeVarTuple

from aiohttp import web

from ftm_engine._imports import load
from ftmd.hub import retention
from ftmd.hub.access import RateLimit, load_tokens
from ftmd.hub.config import HubConfig
from ftmd.hub.fleet import Fleet
from ftmd.hub.metrics import Metrics
from ftmd.hub.positions import Positions
from ftmd.hub.store import Store
from ftmd.hub.tag_service import Tags
from ftmd.hub.tag_tracking import LocalTags
from ftmd.hub.venues import Venues
from ftmd.messages import NodeView

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_log = logging.getLogger(__name__)


class Hub:
    def __init__(self, config: HubConfig) -> None:
        self.configure(config)
        self.store = Store(config.store)
        self.fleet = Fleet(self.store.nodes())
        self.positions = Positions(self.store.newest_fixes())
        self.metrics = Metrics()
        self.rate = RateLimit()
        self.streams = 0
        self.stopping = False
        self._overfull = False
        self._has_shrunk = False
        self._writer = ThreadPoolExecutor(1, "store")
        kind = load("ftmd.cluster.gateway:Gateway") if config.cluster else LocalTags
        self.tags: Tags = kind(self)

    def configure(self, config: HubConfig) -> None:
        """Take the settings, the tokens and the venue, or else none of them."""
        tokens = load_tokens(config)
        venues = Venues(filter(None, (config.venue, *config.more_venues)))
        self.config, self.tokens, self.venues, self.venue = config, tokens, venues, venues.first
        for plan in (venue.map for venue in venues.floors):
            if plan and not plan.image.is_file():
                _log.warning("The floor plan %s is missing. Mend [map] in the venue.", plan.image)

    @property
    def venue_path(self) -> Path | None:
        return self.config.venue

    @property
    def problems(self) -> list[str]:
        """What is wrong with the hub itself. Anyone may see these, so they name no file."""
        failing = "The store cannot be written. Check that the hub's disk has room."
        overfull = "Recordings fill the store beyond max_store_mb. Delete some, or raise it."
        holding = {failing: self.store.database.error, overfull: self._overfull}
        return [problem for problem, holds in {**holding, **self.tags.problems}.items() if holds]

    def nodes(self) -> list[NodeView]:
        """The stations and clients. Tags stay out of recordings, so that they can be erased."""
        return [node for node in self.fleet.nodes() if node.status.role != "tag"]

    async def call(self, function: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """Run a function on the one thread that may write to the store."""
        return await asyncio.get_running_loop().run_in_executor(self._writer, function, *arguments)

    async def save_nodes(self) -> None:
        names, self.fleet.unsaved = self.fleet.unsaved, set()
        await self.call(self.store.save_nodes, [self.fleet.by_name[name] for name in names])

    async def apply_retention(self, now: float) -> None:
        """In short batches, between which uploads go on."""
        before = now - max(self.config.keep_days * 86400, retention.MARGIN_S)
        while removed := await self.call(retention.remove_oldest, self.store, before):
            self.metrics.removed.labels("keep_days").inc(removed)
        for name in await self.call(retention.forget_nodes, self.store, before):
            if name not in self.fleet.unsaved:
                self.fleet.by_name.pop(name, None)
        self.positions.forget(before)
        before = now - (self.config.tag_keep_days or self.config.keep_days) * 86400
        while removed := await self.call(self.tags.store.remove_oldest, before):
            self.metrics.removed.labels("tag_keep_days").inc(removed)
        self.tags.directory.forget(before, self.config.max_tags)
        overfull = not await self._shrink(now - retention.MARGIN_S)
        if overfull and not self._overfull:
            _log.warning(
                "%s is over max_store_mb, and all that is left is recordings or new. "
                "Delete a recording, or raise the limit.",
                self.config.store,
            )
        self._overfull = overfull

    async def _shrink(self, before: float) -> bool:
        while True:
            used_bytes = await self.call(retention.used_bytes, self.store)
            self.metrics.store_bytes.set(used_bytes)
            if used_bytes <= self.config.max_store_mb * 1e6:
                return True
            if not (removed := await self.call(self._remove_oldest, before)):
                return False
            self.metrics.removed.labels("max_store_mb").inc(removed)
            if not self._has_shrunk:
                self._has_shrunk = True
                _log.info("The store is at max_store_mb: old data outside recordings now goes.")

    def _remove_oldest(self, before: float) -> int:
        """Of the logs and the tags' history, whichever reaches further back."""
        until = min(before, self.tags.store.end_of_oldest())
        return retention.remove_oldest(self.store, until) or self.tags.store.remove_oldest(before)

    def close(self) -> None:
        self._writer.shutdown()
        self.store.close()


HUB = web.AppKey("hub", Hub)
