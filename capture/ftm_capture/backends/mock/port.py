"""What passes between a mock radio and its medium: bytes and plain numbers, as with a card."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from ftm_capture.events import RangeResult
from ftm_capture.radio import Channel, Target


@dataclass(frozen=True, slots=True)
class Sent:
    """The oldest frame that was still waiting has left."""

    host_ns: int
    counter_ps: int


@dataclass(frozen=True, slots=True)
class Heard:
    host_ns: int
    counter_ps: int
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
