"""What the hub's recording routes take and give. Times are Unix seconds by the hub's clock."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from ftm_engine.units import MAX_METRES
from ftmd.messages import Fix, Name

ROUTE = "/api/v1/recordings"

Level = Literal["redo", "incomplete", "warning", "note"]
Verdict = Literal["redo", "incomplete", "usable", "good"]
_Metres = Annotated[float, Meta(ge=-MAX_METRES, le=MAX_METRES)]


class Entry(msgspec.Struct, frozen=True):
    """One of the hub's recordings."""

    id: int
    name: str
    start: float
    stop: float | None


class Listing(msgspec.Struct, frozen=True):
    now: float
    recordings: list[Entry]


class Start(msgspec.Struct, frozen=True):
    name: Annotated[str, Meta(max_length=200)] | None = None


class Place(msgspec.Struct, frozen=True, kw_only=True):
    x: _Metres
    y: _Metres
    z: _Metres | None = None
    """None is the venue's client height."""
    client: Name | None = None
    """None is the only client."""


class Tap(Place, frozen=True, kw_only=True):
    """A client was at this place `age_s` ago. The sender's clock plays no part."""

    key: Annotated[str, Meta(pattern=r"\A[A-Za-z0-9_-]{1,64}\Z")]
    """Unique to the tap, so that a resend changes nothing."""
    age_s: Annotated[float, Meta(ge=0, le=1e7)] = 0.0


class Waypoint(Place, frozen=True, kw_only=True):
    key: str
    time: float


class ClientFixes(msgspec.Struct, frozen=True):
    id: str
    clock_offset_s: float
    """The client's clock, which its fixes keep, less the hub's."""
    fixes: list[Fix]


class Replay(msgspec.Struct, frozen=True):
    start: float
    stop: float
    clients: list[ClientFixes]
    waypoints: list[Waypoint]


class Finding(msgspec.Struct, frozen=True):
    level: Level
    code: str
    """A short fixed name for programs, such as ``silent-station``."""
    cause: str
    cure: str = ""
    client: str | None = None
    station: int | None = None


class Offset(msgspec.Struct, frozen=True):
    """What is added to a trajectory's times to give the hub's."""

    seconds: float
    basis: Literal["given", "estimated", "assumed"]
    sigma_s: float | None = None


class StationQuality(msgspec.Struct, frozen=True, kw_only=True):
    """One station, as one client saw it."""

    id: int
    rows: int
    loss: float | None
    """The share of its beacons or ranges that was lost, outside its silences."""
    silences: list[tuple[float, float]]
    """From and to, in seconds after the start."""
    bias_m: float | None = None
    """The median of measured less true distance."""
    spread_m: float | None = None
    """The scatter about that, as a robust standard deviation."""


class ClientQuality(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    kind: str
    database: str | None
    rows: int
    """Those that the client measured itself."""
    fixes: int
    truth: str | None
    """``waypoints``, ``point`` or ``trajectory``."""
    truth_share: float
    offset: Offset | None
    live_p67_m: float | None
    live_p95_m: float | None
    stations: list[StationQuality]


class Quality(msgspec.Struct, frozen=True, kw_only=True):
    """Whether the walk must be redone, and why. Findings come worst first."""

    version: int = 1
    verdict: Verdict
    summary: str
    name: str
    duration_s: float
    findings: list[Finding]
    missing_nodes: list[str]
    clients: list[ClientQuality]
