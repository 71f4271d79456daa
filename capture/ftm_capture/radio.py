"""The one interface behind which every radio sits, real, replayed or mock."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Protocol

from ftm_capture.events import Arrival, Departure, Event, Packet, StampSource
from ftm_engine.errors import FtmError
from ftm_engine.units import CLIENT, Position


class RadioError(FtmError):
    """The radio cannot do what was asked; the message gives the cause and the cure."""


class RadioLostError(RadioError):
    """The interface vanished or the firmware reset. Close the radio and open it again."""


@dataclass(frozen=True)
class Channel:
    frequency_mhz: int
    """The primary 20 MHz channel."""
    width_mhz: int = 20
    centre_mhz: int | None = None
    """The centre of the whole width; left out, it follows the standard channel plan."""


@dataclass(frozen=True)
class Target:
    """A responder to range with, and how. The options are nl80211's."""

    mac: str
    channel: Channel
    samples_per_burst: int = 3
    asap: bool = True
    bursts_exponent: int = 0
    """Ask for 2 ** this many bursts."""
    burst_period_100ms: int = 0
    burst_duration: int = 15
    """The code of IEEE 802.11-2016 table 9-257; 15 is "no preference"."""
    retries: int = 3
    preamble: Literal["legacy", "ht", "vht", "he", "dmg"] | None = None
    """Left out, it follows from the width."""
    request_lci: bool = False
    request_civic: bool = False
    trigger: Literal["edca", "trigger-based", "non-trigger-based"] = "edca"
    lmr_feedback: bool = False
    bss_color: int | None = None


@dataclass(frozen=True)
class Beacon:
    """What a station broadcasts."""

    packet: Packet
    position_m: Position | None
    """None from a sender that does not know where it is."""
    period_s: float
    report: tuple[Departure | Arrival, ...] = ()
    """The CLMR: the sender's recent ToDs, the follow-up among them, and its recent ToAs."""
    tag: str = ""
    """A tag's id. Its frame holds only this, the boot and the packet number."""


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What a radio can do."""

    ranges: bool = False
    """It starts two-way measurements."""
    responds: bool = False
    """It answers two-way measurements."""
    sends: bool = False
    """It sends beacons and stamps their departure."""
    hears: bool = False
    """It receives beacons and stamps their arrival."""
    stamp_source: StampSource | None = None
    resolution_ps: int | None = None
    """Of its beacon stamps; None if that shows only with the first one."""


@dataclass(frozen=True, kw_only=True)
class RadioConfig:
    """What any back end needs to open."""

    device: str = ""
    """The interface, or for back ends with no card the file, pipe or socket."""
    node: int = CLIENT
    """The id under which this radio reports its arrivals."""
    boot: int = 0
    """The `Packet.boot` under which it reports them."""
    channel: Channel | None = None
    """Where beacons are sent and heard."""
    key: bytes | None = None
    """The venue key. With one, beacons are authenticated and replays are dropped."""
    lci: bytes | None = None
    """The location element that a responder gives out."""
    program: Path | None = None
    """The `iw` to run, if not the one on PATH."""
    speed: float = 1.0
    """How many times faster than real time a replay runs; infinity means no waiting."""


class Radio(Protocol):
    """Only `poll` waits. A radio raises `RadioError` for what its capabilities do not offer."""

    @property
    def capabilities(self) -> Capabilities: ...

    def now_ns(self) -> int:
        """Unix time, as in the events' `host_ns`. Schedule by this, so that mocks can run fast."""

    def send(self, beacon: Beacon) -> None:
        """Broadcast a beacon. Its `Departure` comes from `poll`."""

    def measure(self, targets: Sequence[Target]) -> None:
        """Queue two-way ranging. Every target gets exactly one final `RangeResult` from `poll`."""

    def respond(self, channel: Channel) -> None:
        """Answer two-way ranging on this channel until closed."""

    def poll(self, timeout_s: float) -> list[Event]:
        """Wait at most this long for events. Raises `EOFError` once a recording has ended."""

    def close(self) -> None:
        """Cancel what is under way and release the device. Closing twice is harmless."""
