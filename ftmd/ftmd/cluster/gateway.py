"""A hub whose tags are tracked by workers. It stores and serves their results as its own."""

import asyncio
import contextlib
import logging
import socket
import time
from collections import Counter
from collections.abc import AsyncIterator, Mapping
from typing import TYPE_CHECKING

import msgspec

from ftm_engine.tags.packing import FormatError, unpack
from ftm_engine.tags.reports import FIX, Report
from ftmd.cluster import streams
from ftmd.cluster.intake import ClusterIntake
from ftmd.cluster.link import RETRY_S, TROUBLE, ClusterError, Link, connected, explained
from ftmd.cluster.messages import Result, decode, encode
from ftmd.hub.database import StoreError
from ftmd.hub.http import Refusal
from ftmd.hub.tag_service import UNTRACKED, Tags
from ftmd.tags.directory import ZoneKey
from ftmd.tags.engine import Crossing, Progress

if TYPE_CHECKING:
    from ftmd.hub.state import Hub

_PLACE = "\0cluster"
"""Its key among the store's tracks. The others are the venues that have tags."""
_TICK_S = 1.0
_CHECKPOINT_S = 5.0
_START_S = 45.0
_ERASE_S = 20.0
_log = logging.getLogger(__name__)


class _Place(msgspec.Struct):
    """How far the results have been taken. It is stored with the history that they gave."""

    epoch: str = ""
    through: int = 0
    keys: dict[int, tuple[int, int]] = {}
    """Each partition's newest. This holds when a repeat comes too late for JetStream to know it."""
    occupants: set[tuple[str, ZoneKey]] = set()


class Gateway(Tags):
    intake: ClusterIntake
    _link: Link
    _reader: streams.Reader

    def __init__(self, hub: "Hub") -> None:
        super().__init__(hub)
        assert hub.config.cluster
        self._config = config = hub.config.cluster
        self._streams = [streams.Partition(config.name, n).stream for n in range(config.partitions)]
        self._results = streams.results_of(config.name)
        saved = self._tracks.pop(_PLACE, None)
        self._place: _Place = decode(saved, _Place) if saved else _Place()
        self.intake = ClusterIntake(hub, set(self._tracks), self._streams)
        self._saved, self._forwarded = (self._place.through, len(self.directory)), 0
        self._failing: set[str] = set()
        self._workers: int | None = None

    @property
    def problems(self) -> Mapping[str, object]:
        return {
            "The cluster is out of reach. Check its servers.": self._workers is None,
            "No worker is running, so tags' reports wait. Start ftmd worker.": self._workers == 0,
            "The cluster is not taking reports, so stations must wait.": self.intake.is_overloaded,
            UNTRACKED: self._failing,
        }

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with connected(self._config, f"hub-{self._config.name}") as link:
            self._link = self.intake.link = link
            end_s = time.monotonic() + _START_S
            while True:
                try:
                    await self._join()
                    break
                except TROUBLE as error:
                    if time.monotonic() > end_s:
                        cure = "Check the servers, and replicas in [cluster]."
                        cause = f"cannot set up the streams: {explained(error)}"
                        raise ClusterError(f"{cause}. {cure}") from None
                    await link.pause_after(error)
            async with super().running():
                yield

    async def erase(self, tag: str) -> bool:
        doubt = await self._erase_on_workers(tag)
        async with self._turn:
            self._forget(tag)
            self._place.occupants = {x for x in self._place.occupants if x[0] != tag}
            await self._checkpoint()
            try:
                await self._reader.remove(self._place.through)
            except TROUBLE as error:
                doubt = explained(error)
        try:
            is_clean = await self._erase_stored(tag)
        finally:
            self.intake.wait_anew()
        if doubt:
            cause = f"the tag is erased on the hub, but not yet on the cluster: {doubt}"
            raise Refusal(503, cause, "Erase it again when the cluster works.", retry_after_s=10)
        return is_clean

    async def _join(self) -> None:
        link, hub = self._link, self._hub
        self._members = await streams.members(link)
        self._identity = f"{socket.gethostname()}:{hub.config.store.resolve()}".encode(
            errors="replace"
        )
        await streams.claim_name(self._members, self._config.name, self._identity)
        if (epoch := await streams.declare(link, self._config)) != self._place.epoch:
            self._place = _Place(epoch)
        self._reader = streams.Reader(link, self._results, self._place.through)
        while rows := self.store.reports(self._forwarded)[0]:  # Left from tracking on its own.
            for report_id, venue, data in rows:
                await self.intake.forward(venue, Report.from_bytes(data))
                self._forwarded, self._saved = report_id, (-1, 0)
        self._workers = len(await streams.living_workers(link))

    async def _run(self) -> None:
        tasks = asyncio.create_task(self._take_results()), asyncio.create_task(self._keep_watch())
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()

    async def _take_results(self) -> None:
        while True:
            try:
                async with self._turn:
                    await self._keep()
                message = await self._reader.next()
                async with self._turn:
                    if message:
                        self._take(*message)
            except StoreError:  # The hub reports it. The results wait in their stream.
                await asyncio.sleep(_TICK_S)
            except TROUBLE as error:
                await self._link.pause_after(error)

    async def _keep(self) -> None:
        if self._venues is not (venues := self._hub.venues):
            zones = {(v.name, v.floor, zone.name) for v in venues.floors for zone in v.zones}
            self._place.occupants = {x for x in self._place.occupants if x[1] in zones}
            self._occupy(Crossing(tag, 0, zone, True) for tag, zone in self._place.occupants)
            self._venues = venues
        await self._store_crossings()
        is_due = time.monotonic() - self._saved_s > _CHECKPOINT_S
        if is_due and (self._place.through, len(self.directory)) != self._saved:
            await self._checkpoint()

    def _take(self, sequence: int, data: bytes) -> None:
        place = self._place
        if missing := place.through and sequence - place.through - 1:
            _log.error("%d results were removed from %s unread.", missing, self._results)
        place.through = sequence
        try:
            result: Result = decode(data, Result)
            fixes = unpack("tag-fixes", result.fixes, fixes=FIX)["fixes"]
        except FormatError as error:
            _log.error("Skipped result %d of %s: %s.", sequence, self._results, error)
            return
        if result.key <= place.keys.get(result.partition, (0, 0)):
            return
        place.keys[result.partition] = result.key
        for tag, _, zone, entered in result.crossings:
            (place.occupants.add if entered else place.occupants.discard)((tag, zone))
        if len(fixes):
            self._failing.discard(result.venue)
        elif "fault" in result.left_out:
            self._failing.add(result.venue)
        found = [(result.venue, fixes)] if len(fixes) else []
        self._publish(Progress(found, result.crossings, Counter(result.left_out)))

    async def _checkpoint(self) -> None:
        saved = self._place.through, len(self.directory)
        tracks = dict.fromkeys(self.intake.active, b"") | {_PLACE: encode(self._place)}
        await self._save(self._forwarded, tracks)
        self._saved = saved

    async def _keep_watch(self) -> None:
        link, metrics = self._link, self._hub.metrics
        while True:
            self.standings = self.intake.standings()
            try:
                await streams.claim_name(self._members, self._config.name, self._identity)
                self._workers = len(await streams.living_workers(link))
                await self.intake.give_up_silent()
                await self._reader.remove(self._saved[0])
                for name, some in ("reports", self._streams), ("results", [self._results]):
                    found = await asyncio.gather(*map(link.js.stream_info, some))
                    metrics.cluster_waiting.labels(name).set(max(x.state.messages for x in found))
                metrics.cluster_workers.set(self._workers)
            except TROUBLE as error:
                self._workers = None
                await link.pause_after(error)
            await asyncio.sleep(_TICK_S)

    async def _erase_on_workers(self, tag: str) -> str | None:
        """Wait until the checkpoint lacks the tag and its results are taken, or say why not."""
        js, doubt = self._link.js, "no worker has confirmed it"
        try:
            async with asyncio.timeout(_ERASE_S):
                stream, sequence = await self.intake.order_erasure(tag)
                while (await js.stream_info(stream)).state.first_seq <= sequence:
                    await asyncio.sleep(RETRY_S)
                last = (await js.stream_info(self._results)).state
                while last.messages and self._place.through < last.last_seq:
                    await asyncio.sleep(RETRY_S)
        except TROUBLE as error:
            return doubt if type(error) is TimeoutError else explained(error)
        return None
