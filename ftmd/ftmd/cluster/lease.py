"""A partition's lease and checkpoints, in its hub's key-value bucket.

The key `N` holds the `Lease`, and `N.GENERATION.PIECE` a checkpoint. The lease names the
checkpoint, and changes only from the revision that its holder last wrote. So a worker that was
paused, and has been replaced, cannot commit anything.
"""

import contextlib

from msgspec.structs import replace
from nats.js.errors import KeyNotFoundError, KeyWrongLastSequenceError
from nats.js.kv import KeyValue

from ftm_engine.tags.packing import FormatError
from ftmd.cluster.link import TROUBLE, Link
from ftmd.cluster.messages import PIECE_BYTES, Lease, decode, encode
from ftmd.cluster.streams import Partition, checkpoints_of, keys


class Fenced(Exception):
    """Another worker has the partition."""


class Tenure:
    """One worker's view of a lease. Each method may be called again after `TROUBLE`."""

    def __init__(self, link: Link, bucket: KeyValue, partition: Partition, worker: str) -> None:
        self.lease, self.partition = Lease(), partition
        self._link, self._bucket, self._worker = link, bucket, worker
        self._name, self._key = checkpoints_of(partition.hub), str(partition.number)
        self._revision = 0

    async def look(self) -> None:
        """Before claiming it."""
        self.lease, self._revision = await self._read()

    async def hold(self) -> None:
        """Claim it, or make sure that it is still ours."""
        await self._commit(replace(self.lease, worker=self._worker))

    async def release(self) -> None:
        await self._commit(replace(self.lease, worker=""))

    async def load(self) -> bytes:
        pieces = []
        for piece in range(self.lease.pieces):
            try:
                entry = await self._bucket.get(f"{self._key}.{self.lease.generation}.{piece}")
            except KeyNotFoundError:
                await self.hold()  # A successor would have removed it.
                raise FormatError("a piece of it is missing") from None
            pieces.append(entry.value or b"")
        return b"".join(pieces)

    async def save(self, through: int, state: bytes) -> None:
        """Call `hold` first: its revision names the checkpoint, and is no other checkpoint's."""
        generation, starts = self._revision, range(0, len(state), PIECE_BYTES)
        for piece, at in enumerate(starts):
            await self._bucket.put(
                f"{self._key}.{generation}.{piece}", state[at : at + PIECE_BYTES]
            )
        try:
            await self._commit(Lease(self._worker, through, generation, len(starts)))
        except Fenced:
            if (await self._read())[0].generation != generation:
                await self._purge(generation)
            raise

    async def remove_older(self) -> None:
        found = await keys(self._link, self._name, f"{self._key}.*.*")
        for generation in {int(key.split(".")[1]) for key in found}:
            if generation < self.lease.generation:
                await self._purge(generation)

    async def _purge(self, generation: int) -> None:
        subject = f"$KV.{self._name}.{self._key}.{generation}.*"
        await self._link.js.purge_stream(f"KV_{self._name}", subject=subject)

    async def _read(self) -> tuple[Lease, int]:
        try:
            entry = await self._bucket.get(self._key)
        except KeyNotFoundError as error:
            return Lease(), error.entry.revision if error.entry else 0
        with contextlib.suppress(FormatError):
            return decode(entry.value or b"", Lease), entry.revision or 0
        return Lease(), entry.revision or 0

    async def _commit(self, lease: Lease) -> None:
        """Until it is known to have succeeded or failed, since a lost answer may hide either."""
        while True:
            try:
                with contextlib.suppress(KeyWrongLastSequenceError):
                    self._revision = await self._bucket.update(
                        self._key, encode(lease), self._revision
                    )
                    break
                found, revision = await self._read()
            except TROUBLE as error:
                await self._link.pause_after(error)
                continue
            if revision != self._revision and found.worker != self._worker:
                raise Fenced
            self._revision = revision
        self.lease = lease
