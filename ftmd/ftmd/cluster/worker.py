"""`ftmd worker` as a process: showing that it lives, taking its share, reloading and stopping."""

import asyncio
import contextlib
import logging
import random
import re
import secrets
import socket
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

from nats.js.errors import NotFoundError
from nats.js.kv import KeyValue

from ftm_engine.errors import FtmError
from ftmd.cluster import streams
from ftmd.cluster.config import WorkerConfig
from ftmd.cluster.lease import Tenure
from ftmd.cluster.link import TROUBLE, Link, connected
from ftmd.cluster.metrics import WorkerMetrics
from ftmd.cluster.shift import Shift
from ftmd.cluster.streams import LEASE_S, Partition
from ftmd.cluster.tracking import warm_up
from ftmd.service import Service

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_TICK_S = 1.0
_HANDOVER_S = 10.0
_WARM_UP_S = 600.0
_log = logging.getLogger(__name__)


def run(load: Callable[[], WorkerConfig], on_listening: Callable[[str], None]) -> None:
    """Work until SIGTERM or SIGINT. `load` gives the settings, at the start and on SIGHUP."""
    with Service() as service:
        worker = Worker(load())
        with service.busy(_WARM_UP_S):
            asyncio.run(worker.try_access())  # A wrong password shows before the slow part.
            warm_up()
        with worker.metrics.served(worker.config) as url:
            if url:
                on_listening(url)
            asyncio.run(worker.serve(load, service))


def share_of(rank: int, workers: int, partitions: int) -> int:
    return partitions // workers + (rank < partitions % workers)


class Worker:
    def __init__(self, config: WorkerConfig) -> None:
        self.config, self.metrics = config, WorkerMetrics()
        host = re.sub(r"[^A-Za-z0-9-]", "-", socket.gethostname())
        self.name = f"{host}-{secrets.token_hex(4)}"
        self._shifts: dict[Partition, Shift] = {}
        self._former: set[Partition] = set()
        self._thread = ThreadPoolExecutor(1, "tags")
        self._members: KeyValue | None = None
        self._troubled_s = -LEASE_S

    async def call(self, function: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """Run a function on the one thread that tracks."""
        return await asyncio.get_running_loop().run_in_executor(self._thread, function, *arguments)

    async def try_access(self) -> None:
        async with connected(self.config.cluster, self.name):
            pass

    async def serve(self, load: Callable[[], WorkerConfig], service: Service) -> None:
        async with connected(self.config.cluster, self.name) as link:
            _log.info("The worker %s is connected.", self.name)
            sharing = asyncio.create_task(self._keep_sharing(link))
            service.ready(self._status())
            while not service.stop_asked:
                if service.reload_asked:
                    service.reloading()
                    self._reload(load)
                    service.ready(self._status())
                if sharing.done():
                    sharing.result()
                service.status(self._status())
                service.feed()
                await asyncio.sleep(0.1)
            service.stopping()
            sharing.cancel()
            await self._leave(link)

    def _status(self) -> str:
        if time.monotonic() - self._troubled_s < LEASE_S:
            return "Waiting for the cluster"
        return f"Tracking {len(self._shifts)} partitions"

    def _reload(self, load: Callable[[], WorkerConfig]) -> None:
        try:
            config = load()
            if changed := [
                k for k, v in config if k != "checkpoint_s" and (k, v) not in self.config
            ]:
                raise FtmError(f"a change of {', '.join(changed)} needs a restart.")
        except (FtmError, OSError) as error:
            _log.error("%s The worker keeps its old settings.", error)
        else:
            self.config = config
            _log.info("Reloaded the settings.")

    async def _keep_sharing(self, link: Link) -> None:
        while True:
            for partition, shift in list(self._shifts.items()):
                if shift.task.done():
                    self._former.add(partition)
                    self._shifts.pop(partition).task.result()
            try:
                await self._share(link)
            except TROUBLE as error:
                self._troubled_s = time.monotonic()
                await link.pause_after(error)
            else:
                self.metrics.partitions.set(len(self._shifts))
                await asyncio.sleep(_TICK_S)

    async def _share(self, link: Link) -> None:
        """Each worker works out its own share. The leases settle any disagreement."""
        self._members = self._members or await streams.members(link)
        await self._members.put(f"worker.{self.name}", b"")
        workers = sorted({self.name, *await streams.living_workers(link)})
        partitions = await streams.partitions(link)
        self.metrics.workers.set(len(workers))
        for gone in self._shifts.keys() - set(partitions):
            self._shifts.pop(gone).task.cancel()
        # After an outage, the others may not have had time to show themselves.
        is_settled = time.monotonic() - self._troubled_s > LEASE_S / 2
        share = share_of(workers.index(self.name), len(workers), len(partitions))
        staying = [shift for shift in self._shifts.values() if not shift.leaving]
        for shift in staying[share:]:
            shift.leaving = True
        lacking = share - len(staying)
        others = [partition for partition in partitions if partition not in self._shifts]
        random.shuffle(others)
        # A lease that still names this worker is for nobody else to take.
        for partition in sorted(others, key=lambda partition: partition not in self._former):
            if lacking <= 0:
                break
            try:
                bucket = await link.js.key_value(streams.checkpoints_of(partition.hub))
            except NotFoundError:  # Someone is removing that hub.
                continue
            await (tenure := Tenure(link, bucket, partition, self.name)).look()
            holder = tenure.lease.worker
            if holder in ("", self.name) or (is_settled and holder not in workers):
                self._shifts[partition], lacking = Shift(self, link, tenure), lacking - 1

    async def _leave(self, link: Link) -> None:
        for shift in self._shifts.values():
            shift.leaving = True
        with contextlib.suppress(*TROUBLE):  # If it fails, the others wait for the lease's end.
            async with asyncio.timeout(_HANDOVER_S):
                await asyncio.gather(*(shift.task for shift in self._shifts.values()))
                await streams.withdraw(link, self.name)
