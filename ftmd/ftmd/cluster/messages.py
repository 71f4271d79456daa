"""What the streams and buckets hold: a byte of version, one of compression, and MessagePack."""

import zlib
from typing import Any, TypeAlias, TypeVar

import msgspec

from ftm_engine.tags.packing import FormatError
from ftmd.cluster.link import ClusterError
from ftmd.tags.engine import Crossing

T = TypeVar("T")

VERSION = 1
PIECE_BYTES = 512 << 10
"""Anything larger is compressed. A server takes messages of up to 1 MB unless told otherwise."""


class Setup(msgspec.Struct, tag="setup", frozen=True):
    """The hub's venues and settings, from here on."""

    floors: list[dict[str, Any]]
    idle_s: float
    max_tags: int


class Reported(msgspec.Struct, tag="report", frozen=True):
    venue: str
    report: bytes


class Erase(msgspec.Struct, tag="erase", frozen=True):
    tag: str


Order: TypeAlias = Setup | Reported | Erase
"""A message in a partition's stream."""


class Result(msgspec.Struct, frozen=True):
    """A piece of what one order gave."""

    partition: int
    key: tuple[int, int]
    """The order's sequence number, and the piece's. It rises within a partition."""
    venue: str
    fixes: bytes
    crossings: list[Crossing]
    left_out: dict[str, int]


class Checkpoint(msgspec.Struct, frozen=True):
    setup: Setup
    tracks: dict[str, bytes]
    in_the_past: dict[str, list[int]]


class Lease(msgspec.Struct, frozen=True):
    """Who has a partition, and which checkpoint is its newest."""

    worker: str = ""
    through: int = 0
    """The last order that the checkpoint holds."""
    generation: int = 0
    pieces: int = 0


def encode(message: msgspec.Struct) -> bytes:
    body = msgspec.msgpack.encode(message)
    is_large = len(body) > PIECE_BYTES
    return bytes([VERSION, is_large]) + (zlib.compress(body, 1) if is_large else body)


def decode(data: bytes, kind: type[T] | Any) -> T:
    """`FormatError` for what is not ours, and `ClusterError` for what a newer version wrote."""
    if len(data) < 2 or data[1] > 1:
        raise FormatError("ftmstack did not write it")
    if data[0] > VERSION:
        cause = f"the cluster holds data of format version {data[0]}, and this reads {VERSION}"
        raise ClusterError(f"{cause}. Upgrade ftmstack.")
    try:
        body = zlib.decompress(data[2:]) if data[1] else memoryview(data)[2:]
        message: T = msgspec.msgpack.decode(body, type=kind)
    except (ValueError, zlib.error, RecursionError) as error:
        raise FormatError(f"it is damaged ({error})") from None
    return message
