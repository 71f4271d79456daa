"""The streams and buckets: their names, creating them, and reading a stream in order."""

import asyncio
import contextlib
import json
import re
import secrets
from typing import NamedTuple

from nats.aio.msg import Msg
from nats.js import JetStreamContext
from nats.js.api import AckPolicy, DiscardPolicy
from nats.js.errors import APIError, NotFoundError
from nats.js.kv import KeyValue

from ftm_engine.errors import quoted
from ftmd.cluster.config import GatewayConfig
from ftmd.cluster.link import RETRY_S, TROUBLE, ClusterError, Link

LEASE_S = 6.0
"""A worker or hub that has not shown itself for this long counts as gone."""

_MEMBERS = "ftm-members"
_CONSUMER = "reader"
_REPORTS = re.compile(r"ftm-(\w+)-reports-(\d+)")
_DUPLICATE_WINDOW_S = 120
_GETS_A_FETCH = 64


class Partition(NamedTuple):
    hub: str
    number: int

    def __str__(self) -> str:
        return f"{self.hub}/{self.number}"

    @property
    def stream(self) -> str:
        """Each stream has one subject, which is its name."""
        return f"ftm-{self.hub}-reports-{self.number}"


def results_of(hub: str) -> str:
    return f"ftm-{hub}-results"


def checkpoints_of(hub: str) -> str:
    return f"ftm-{hub}-checkpoints"


async def members(link: Link) -> KeyValue:
    """The bucket in which workers and hubs show that they live."""
    return await _bucket(link, _MEMBERS, LEASE_S)


async def living_workers(link: Link) -> list[str]:
    return sorted(key.removeprefix("worker.") for key in await keys(link, _MEMBERS, "worker.*"))


async def claim_name(bucket: KeyValue, name: str, identity: bytes) -> None:
    """Two hubs of one name would take each other's results. Call it more often than `LEASE_S`."""
    try:
        entry = await bucket.get(f"hub.{name}")
    except NotFoundError:
        await bucket.create(f"hub.{name}", identity)
        return
    if entry.value != identity:
        other = quoted((entry.value or b"").decode(errors="replace"), 200)
        cause = f"the hub with the store {other} has the name {quoted(name)} on this cluster"
        raise ClusterError(f"{cause}. Give each hub its own name in [cluster].")
    await bucket.update(f"hub.{name}", identity, entry.revision)


async def withdraw(link: Link, worker: str) -> None:
    await link.js.purge_stream(f"KV_{_MEMBERS}", subject=f"$KV.{_MEMBERS}.worker.{worker}")


async def keys(link: Link, bucket: str, pattern: str) -> list[str]:
    """In one request to the leader, where `KeyValue.keys` would create a consumer."""
    info = await link.js.stream_info(f"KV_{bucket}", f"$KV.{bucket}.{pattern}")
    return [subject.removeprefix(f"$KV.{bucket}.") for subject in info.state.subjects or ()]


async def partitions(link: Link) -> list[Partition]:
    """Those of every hub."""
    names: list[str] = []
    while True:
        request = json.dumps({"offset": len(names)}).encode()
        page = json.loads((await link.client.request("$JS.API.STREAM.NAMES", request, 5)).data)
        if "error" in page:
            APIError.from_error(page["error"])
        names += page["streams"] or ()
        if not page["streams"] or len(names) >= page["total"]:
            return [Partition(m[1], int(m[2])) for m in map(_REPORTS.fullmatch, names) if m]


async def declare(link: Link, config: GatewayConfig) -> str:
    """Create what a hub lacks. Gives a word that changes only if its streams are made anew."""
    await _bucket(link, checkpoints_of(config.name), None)
    facts = {"partitions": config.partitions, "epoch": secrets.token_hex(8)}
    facts = json.loads(await _stream(link, results_of(config.name), config, json.dumps(facts)))
    if facts["partitions"] != config.partitions:
        cause = f"the hub {quoted(config.name)} has {facts['partitions']} partitions on the cluster"
        raise ClusterError(f"{cause}. Set partitions to that in [cluster], or take a new name.")
    streams = [Partition(config.name, number).stream for number in range(config.partitions)]
    await asyncio.gather(*(_stream(link, stream, config, "") for stream in streams))
    return str(facts["epoch"])


async def _bucket(link: Link, name: str, ttl_s: float | None) -> KeyValue:
    try:
        return await link.js.key_value(name)
    except NotFoundError:
        return await link.js.create_key_value(bucket=name, ttl=ttl_s, replicas=link.replicas)


async def _stream(link: Link, name: str, config: GatewayConfig, description: str) -> str:
    """It has no limit of age or bytes, by which a server would remove what nobody has read."""
    try:
        found = (await link.js.stream_info(name)).config
    except NotFoundError:
        created = await link.js.add_stream(
            name=name,
            description=description,
            subjects=[name],
            num_replicas=link.replicas,
            max_msgs=config.max_waiting,
            discard=DiscardPolicy.NEW,
            duplicate_window=_DUPLICATE_WINDOW_S,
        )
        found = created.config
    if (found.max_msgs or 0) < config.max_waiting:  # Lowering it would remove messages.
        await link.js.update_stream(found.evolve(max_msgs=config.max_waiting))
    try:
        await link.js.consumer_info(name, _CONSUMER)
    except NotFoundError:
        await link.js.add_consumer(
            name, durable_name=_CONSUMER, ack_policy=AckPolicy.ALL, ack_wait=600, max_ack_pending=-1
        )
    return found.description or ""


class Reader:
    """Each message after a sequence number, once and in order.

    They come through the stream's durable consumer. What that gave to a reader that has died, or
    lost with a server, it would give again only later and out of order, so those are got by number.
    """

    def __init__(self, link: Link, stream: str, after: int) -> None:
        self._link, self._stream, self._position = link, stream, after
        self._pull: JetStreamContext.PullSubscription | None = None
        self._early: Msg | None = None
        self._newest: Msg | None = None
        self._gets = 0
        """Messages got by number since the consumer last had nothing to give."""
        self._removed = 0

    async def next(self) -> tuple[int, bytes] | None:
        """A sequence number and its message, or None within about a second."""
        if not self._early and self._gets % _GETS_A_FETCH == 0:
            self._early = await self._fetch()
        if self._early and (sequence := self._early.metadata.sequence.stream) <= self._position + 1:
            self._newest, self._early, self._gets = self._early, None, 0
            if sequence <= self._position:
                return None
            self._position = sequence
            return sequence, self._newest.data
        try:
            raw = await self._link.js.get_msg(
                self._stream, self._position + 1, subject=self._stream, next=True
            )
        except NotFoundError:
            self._early, self._gets = None, 0
            return None
        self._position, self._gets = raw.seq or 0, self._gets + 1
        return self._position, raw.data or b""

    async def remove(self, through: int) -> None:
        """Acknowledge and remove the messages that a checkpoint has made needless."""
        if self._newest and self._newest.metadata.sequence.stream <= through:
            newest, self._newest = self._newest, None
            await newest.ack()
        if through > self._removed:
            await self._link.js.purge_stream(self._stream, seq=through + 1)
            self._removed = through

    async def close(self) -> None:
        if self._pull:
            with contextlib.suppress(*TROUBLE):
                await self._pull.unsubscribe()

    async def _fetch(self) -> Msg | None:
        self._pull = self._pull or await self._link.js.pull_subscribe_bind(_CONSUMER, self._stream)
        try:
            return (await self._pull.fetch(1, timeout=1))[0]
        except TimeoutError:
            return None
        except TROUBLE:
            await asyncio.sleep(RETRY_S)
            return None
