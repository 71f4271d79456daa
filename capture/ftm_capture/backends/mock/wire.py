"""The messages between `ftmd air` and its peers: one MessagePack value a SOCK_SEQPACKET packet."""

import contextlib
import os
import select
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, TypeAlias

from msgspec import Meta, Struct, msgpack

from ftm_capture.backends.mock.port import Heard, Sent
from ftm_capture.events import RangeResult
from ftm_capture.radio import Channel, Target
from ftm_engine.units import Position

VERSION = 1
LARGEST_MESSAGE_BYTES = 1 << 16
MOST_TARGETS = 128
MOST_TIMES = 1024
_LARGEST_BODY_BYTES = 2304
"""Of an 802.11 management frame."""
_LONGEST_ADDRESS_BYTES = 107


class Attach(Struct, tag=True):
    """A radio's first message."""

    version: int
    station: int
    channel: Channel | None
    client: int | None
    """None takes the first client that is free."""


class Transmit(Struct, tag=True):
    body: Annotated[bytes, Meta(max_length=_LARGEST_BODY_BYTES)]


class Measure(Struct, tag=True):
    targets: Annotated[list[Target], Meta(max_length=MOST_TARGETS)]


class Respond(Struct, tag=True):
    channel: Channel


class Inject(Struct, tag=True):
    fault_json: str


class AskClock(Struct, tag=True):
    pass


class AskTruth(Struct, tag=True):
    client: int
    times_s: Annotated[list[float], Meta(max_length=MOST_TIMES)]


class Clock(Struct, tag=True):
    """Mock Unix time as a function of CLOCK_MONOTONIC, which network namespaces share."""

    unix_ns: int
    monotonic_ns: int
    speed: float

    def at(self, monotonic_ns: int) -> int:
        return self.unix_ns + round((monotonic_ns - self.monotonic_ns) * self.speed)


class Attached(Struct, tag=True):
    clock: Clock
    resolution_ps: int


class Ranged(Struct, tag=True):
    result: RangeResult


class Truth(Struct, tag=True):
    positions_m: list[Position]


class Farewell(Struct, tag=True):
    """The air's last message to a peer that it turns away."""

    why: str
    lost: bool
    """Opening the radio again may work."""


Request: TypeAlias = Attach | Transmit | Measure | Respond | Inject | AskClock | AskTruth
Reply: TypeAlias = Attached | Sent | Heard | Ranged | Clock | Truth | Farewell

encode = msgpack.Encoder().encode
decode_request = msgpack.Decoder(Request).decode
decode_reply = msgpack.Decoder(Reply).decode


def packet_socket() -> socket.socket:
    return socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)


def has_hung_up(link: socket.socket) -> bool:
    """Whether the other end is closed, even if what it sent is still unread."""
    poller = select.poll()
    poller.register(link, select.POLLHUP)
    return bool(poller.poll(0))


@contextlib.contextmanager
def address_of(path: Path) -> Iterator[str]:
    """The path as a socket address. One that is too long goes by way of its open folder."""
    if len(os.fsencode(path)) <= _LONGEST_ADDRESS_BYTES:
        yield os.fspath(path)
        return
    folder = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"{Path('/proc/self').resolve()}/fd/{folder}/{path.name}"
    finally:
        os.close(folder)
