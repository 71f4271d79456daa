"""One worker's time with one partition: claim, restore, track, checkpoint and hand over."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar

from ftm_engine.tags.packing import FormatError
from ftmd.cluster.lease import Fenced, Tenure
from ftmd.cluster.link import TROUBLE, Link
from ftmd.cluster.messages import Erase, Order, Reported, Result, decode, encode
from ftmd.cluster.streams import Reader, results_of
from ftmd.cluster.tracking import Tracking

if TYPE_CHECKING:
    from ftmd.cluster.worker import Worker

T = TypeVar("T")

_log = logging.getLogger(__name__)


class Shift:
    """Results are published before the checkpoint that holds them, and orders removed after it."""

    def __init__(self, worker: "Worker", link: Link, tenure: Tenure) -> None:
        self.leaving = False
        """Set it to have the partition handed over."""
        self._worker, self._link, self._tenure = worker, link, tenure
        self._partition, self._through = tenure.partition, tenure.lease.through
        self._reader = Reader(link, self._partition.stream, self._through)
        self._tracking = Tracking(self._partition.number)
        self._unsent: deque[Result] = deque()
        self._due_s = 0.0
        self.task = asyncio.create_task(self._run())

    async def _run(self) -> None:
        try:
            await self._tenure.hold()
        except Fenced:  # Another was quicker.
            return
        try:
            _log.info("Took the partition %s after order %d.", self._partition, self._through)
            await self._restore()
            while not self.leaving:
                try:
                    await self._step()
                except TROUBLE as error:
                    await self._link.pause_after(error)
            try:
                await self._checkpoint()
            except TROUBLE as error:  # The next worker tracks those orders again.
                self._link.complain(error)
            await self._tenure.release()
            _log.info("Gave up the partition %s.", self._partition)
        except Fenced:
            self._worker.metrics.fenced.inc()
            _log.warning("Another worker has taken the partition %s.", self._partition)
        finally:
            await self._reader.close()

    async def _restore(self) -> None:
        try:
            state = await self._insist(self._tenure.load)
            self._tracking = await self._worker.call(Tracking, self._partition.number, state)
        except FormatError as error:
            message = "The partition %s starts afresh, as its checkpoint cannot be read: %s."
            _log.error(message, self._partition, error)

    async def _step(self) -> None:
        await self._publish()
        if time.monotonic() >= self._due_s:
            await self._checkpoint()
        if (message := await self._reader.next()) is None:
            return
        (sequence, data), metrics = message, self._worker.metrics
        if missing := sequence - self._through - 1:
            await self._tenure.hold()  # A successor would have removed them.
            metrics.lost.inc(missing)
            _log.error("%d orders were removed from %s unread.", missing, self._partition.stream)
        self._through = sequence
        try:
            order: Order = decode(data, Order)
        except FormatError as error:
            metrics.lost.inc()
            _log.error("Skipped order %d of %s: %s.", sequence, self._partition.stream, error)
            return
        results, progress = await self._worker.call(self._tracking.follow, sequence, order)
        self._unsent += results
        if isinstance(order, Erase):
            self._due_s = 0.0
        metrics.reports.inc(isinstance(order, Reported))
        metrics.fixes.inc(sum(len(fixes) for _, fixes in progress.fixes))
        metrics.bytes.labels("reports").inc(len(data))

    async def _publish(self) -> None:
        """One at a time, so that each result is in the stream before any later one."""
        while self._unsent:
            result, metrics = self._unsent[0], self._worker.metrics
            data, name = encode(result), "{}-{}-{}".format(result.partition, *result.key)
            answer = await self._link.js.publish(
                results_of(self._partition.hub), data, headers={"Nats-Msg-Id": name}
            )
            self._unsent.popleft()
            metrics.repeats.inc(bool(answer.duplicate))
            metrics.bytes.labels("results").inc(len(data))

    async def _checkpoint(self) -> None:
        await self._tenure.hold()
        await self._publish()
        if self._through != self._tenure.lease.through:
            state = await self._worker.call(self._tracking.to_bytes)
            await self._tenure.save(self._through, state)
            self._worker.metrics.bytes.labels("checkpoints").inc(len(state))
        await self._tenure.remove_older()
        await self._reader.remove(self._through)  # Last: it tells the hub that an erasure is done.
        self._due_s = time.monotonic() + self._worker.config.checkpoint_s

    async def _insist(self, request: Callable[[], Awaitable[T]]) -> T:
        while True:
            try:
                return await request()
            except TROUBLE as error:
                await self._link.pause_after(error)
