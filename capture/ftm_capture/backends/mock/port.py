"""What passes between a mock radio and its medium: bytes and plain numbers, as with a card."""

from collections.abc import Sequence
from typing import Protocol, TypeAlias

from msgspec import Struct

from ftm_capture.events import RangeResult
from ftm_capture.radio import Channel, Target


class Sent(Struct, frozen=True, tag=True):
    """The oldest frame that was still waiting has left."""

    host_ns: int
    counter_ps: int
    resolution_ps: int


class Heard(Struct, frozen=True, tag=True):
    host_ns: int
    counter_ps: int
    resolution_ps: int
    rssi_dbm: float
    body: bytes


Delivery: TypeAlias = Sent | Heard | RangeResult


class Port(Protocol):
    """One node's attachment to a medium. After a restart it raises `RadioLostError`."""

    @property
    def resolution_ps(self) -> int:
        """The step of its counter."""

    def now_ns(self) -> int:
        """Unix time on the node's host."""

    def transmit(self, body: bytes) -> None: ...

    def measure(self, targets: Sequence[Target]) -> None: ...

    def respond(self, channel: Channel) -> None: ...

    def receive(self, timeout_s: float) -> list[Delivery]: ...

    def close(self) -> None: ...
