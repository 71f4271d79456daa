"""What crosses the wire between nodes, the hub and its viewers, as JSON.

Times are Unix seconds and lengths are metres. A reader ignores fields that it does not know.
"""

from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

PROTOCOL = 1
DEFAULT_PORT = 8470
UPLOAD_BYTES = 1 << 18
"""The most of a log that one upload carries."""
REPORT_FIXES = 2000
REPORT_LOGS = 200
"""The most fixes and logs that one report names."""

Name = Annotated[str, Meta(min_length=1, max_length=200)]
Time = Annotated[float, Meta(ge=0, le=9e9)]
StationId = Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]
_Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]
_Sigma = Annotated[float, Meta(ge=0)]


class Fix(msgspec.Struct, frozen=True, gc=False):
    """Where a client was, by its own clock."""

    id: Name
    time: Time
    x: float
    y: float
    z: float
    sigma_x: _Sigma
    sigma_y: _Sigma
    sigma_z: _Sigma
    rho_xy: Annotated[float, Meta(ge=-1, le=1)]
    state: Literal["searching", "tracking", "coasting"]


class NodeStatus(msgspec.Struct, frozen=True, kw_only=True):
    """What a node says of itself."""

    role: Name = "bsta"
    """``bsta``, ``csta`` or ``tag``."""
    station: StationId | None = None
    tag: Name | None = None
    venue: Annotated[str, Meta(max_length=200)] = ""
    """Its venue's name, which tells apart the stations of one id on a hub with several."""
    mode: str = ""
    """``broadcast`` or ``two-way``."""
    radio: str = ""
    """The back end and its device."""
    radio_up: bool = True
    errors: tuple[str, ...] = ()
    """What is wrong now, each with its cause and cure."""
    counters: dict[str, int] = {}
    facts: dict[str, Any] = {}
    """Kernel, card, driver and firmware, for a dataset's manifest."""


class LogId(msgspec.Struct, frozen=True):
    """One file of a node's raw log."""

    file: Annotated[str, Meta(min_length=1, max_length=255)]
    digest: Annotated[str, Meta(pattern=r"\A[0-9a-f]{16}\Z")]
    """Of its header and first record, so that a new file with an old name is a new log."""


class Report(msgspec.Struct, frozen=True, kw_only=True):
    """What a node sends the hub about once a second, and when it has fixes."""

    protocol: int = PROTOCOL
    node: Name
    version: Name
    time: Time
    """The node's clock when it sent this."""
    status: NodeStatus
    store: str = ""
    """The store that `backlog_bytes` and `uploaded_until` speak of."""
    backlog_bytes: _Count = 0
    uploaded_until: Time | None = None
    """All that was in the log files at this time, by the node's clock, is acknowledged."""
    logs: Annotated[tuple[LogId, ...], Meta(max_length=REPORT_LOGS)] = ()
    """The logs whose offsets the node wants to know."""
    fixes: Annotated[tuple[Fix, ...], Meta(max_length=REPORT_FIXES)] = ()


class Reply(msgspec.Struct, frozen=True, kw_only=True):
    """The answer to a `Report`. Its fixes are stored."""

    store: str
    """Changes whenever the hub opens a store, and the node then asks for its offsets again."""
    offsets: tuple[_Count, ...] = ()
    """How many bytes the hub has of each log that was named."""
    recording: str | None = None
    """The name of the recording that is on."""


class Acknowledgement(msgspec.Struct, frozen=True, kw_only=True):
    """The answer to an upload: the log is on the hub's disk up to `offset`."""

    store: str
    offset: _Count
    refused: int = 0
    """How many lines of this upload held no valid record."""
    cause: str = ""
    """Where the first of them is, and what is wrong with it."""


class NodeView(msgspec.Struct, frozen=True, kw_only=True):
    """A node as the hub sees it."""

    name: str
    health: Literal["ok", "degraded", "offline"]
    last_seen: float
    """By the hub's clock."""
    age_s: float
    version: str
    status: NodeStatus
    backlog_bytes: int
    uploaded_until: float | None
    """By the node's clock."""
    clock_offset_s: float
    """The node's host clock less the hub's."""


class Link(msgspec.Struct, frozen=True, kw_only=True):
    """How well one station has lately heard another's beacons."""

    sender: int
    receiver: int
    delivery: float
    """The share that arrived, from 0 to 1."""
    rssi_dbm: float | None
    drift_ppm: float | None
    """How much faster the receiver's radio clock runs than the sender's."""


class StationView(msgspec.Struct, frozen=True, kw_only=True):
    """A station of the venue, or one that reports or is heard without being in it."""

    id: int
    name: str | None
    position: tuple[float, float, float] | None
    health: Literal["ok", "degraded", "offline", "unknown"]
    node: NodeView | None
    heard_s: float | None
    """How long ago another node's log last showed a frame from it."""
    drift_ppm: float | None
    """Its radio clock against the mean of the stations that it is linked with."""
    links: tuple[Link, ...]
    """Those on which it receives."""


class Problem(msgspec.Struct, frozen=True):
    """The body of every error that the hub answers."""

    cause: str
    cure: str = ""
