"""What a radio reports. A raw log is a sequence of these, and the normaliser takes them.

They are msgspec structs, which are several times quicker to make than dataclasses; one beacon
gives dozens. `host_ns` is the reporting host's Unix time when it learned of the event. Hosts are
not synchronised, and it never enters a time of flight.
"""

import enum
from typing import TypeAlias

from msgspec import Struct

from ftm_engine.tags import TAG_ID_BYTES
from ftm_engine.units import COUNTER_WRAP_PS, Position


class StampSource(enum.StrEnum):
    """Where a time stamp was taken."""

    HARDWARE = "hardware"
    """The card's timing hardware, through nl80211."""
    RADIOTAP = "radiotap"
    """The radiotap timestamp field of a monitor interface."""
    TSFT = "tsft"
    """The 802.11 TSF timer, which counts microseconds."""
    HOST = "host"
    """The host's own clock, because the card gave no stamp."""
    EXTERNAL = "external"
    """A lab's own firmware or SDR, through a pipe."""
    MOCK = "mock"
    """The simulator."""


class Stamp(Struct, frozen=True, gc=False):
    """A reading of a radio's free-running clock."""

    ps: int
    source: StampSource
    resolution_ps: int
    wrap_ps: int | None = COUNTER_WRAP_PS
    """The count at which the clock returns to 0; None if it never does."""


class Packet(Struct, frozen=True, gc=False):
    """Names one beacon."""

    station: int
    boot: int
    """Changes whenever the station's clock or packet count starts again; 0 if unknown."""
    number: int


class Departure(Struct, frozen=True, gc=False):
    """A beacon left its station: this one, or another that reported it in a later beacon."""

    host_ns: int
    packet: Packet
    tod: Stamp


class Arrival(Struct, frozen=True, gc=False):
    """A beacon reached a receiver: this one, or a station that reported it in its own beacon."""

    host_ns: int
    packet: Packet
    receiver: int
    """A station's id, or `CLIENT`."""
    receiver_boot: int
    toa: Stamp
    rssi_dbm: float | None = None


class Announcement(Struct, frozen=True, gc=False):
    """A station's beacon said where it stands and how often it sends."""

    host_ns: int
    station: int
    position_m: Position
    period_s: float


class TagArrivals(Struct, frozen=True, gc=False):
    """Tags' packets reached this station. There may be thousands a second, so they are columns."""

    host_ns: int
    """Of the newest."""
    receiver: int
    receiver_boot: int
    resolution_ps: int
    wrap_ps: int | None
    tags: list[str]
    boots: list[int]
    numbers: list[int]
    toas_ps: list[int]
    ages_us: list[int]
    """How long before `host_ns` each came."""
    rssis_dbm: list[float | None]


def is_tag_id(text: str) -> bool:
    """Printable, short enough for a frame, and no name that a URL's path cannot hold."""
    return text.isprintable() and len(text.encode()) <= TAG_ID_BYTES and text not in ("", ".", "..")


class RangeStatus(enum.StrEnum):
    """How a two-way measurement ended, after nl80211's statuses and failure reasons."""

    SUCCESS = "success"
    REFUSED = "refused"
    """The local driver would not measure."""
    TIMEOUT = "timeout"
    FAILURE = "failure"
    """It failed, and no reason was given."""
    NO_RESPONSE = "no-response"
    REJECTED = "rejected"
    WRONG_CHANNEL = "wrong-channel"
    PEER_NOT_CAPABLE = "peer-not-capable"
    INVALID_TIMESTAMP = "invalid-timestamp"
    PEER_BUSY = "peer-busy"
    BAD_CHANGED_PARAMS = "bad-changed-params"


class RangeResult(Struct, frozen=True, gc=False):
    """One burst of two-way ranging with one peer, as the card gave it: not calibrated."""

    host_ns: int
    mac: str
    status: RangeStatus
    range_m: float | None = None
    """Present on success. It may be negative."""
    sigma_m: float | None = None
    rssi_dbm: float | None = None
    retry_after_s: float | None = None
    """How long a busy peer asks to be left alone."""
    final: bool = True
    """False while more bursts of the same request will come from this peer."""
    lci: bytes | None = None
    """The peer's location element, if it was asked for and given."""


Event: TypeAlias = Departure | Arrival | Announcement | TagArrivals | RangeResult
