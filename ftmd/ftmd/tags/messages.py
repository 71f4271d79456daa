"""The shapes of the tag routes' answers. Times are Unix seconds and lengths are metres."""

from typing import Literal

import msgspec

from ftmd.messages import Fix


class TagFix(Fix, frozen=True, gc=False):
    """Where a tag sent a packet from. `id`, `boot` and `number` name the packet, and so the fix."""

    venue: str
    floor: int
    boot: int
    number: int
    stations: int
    """How many receptions it rests on."""


class TagView(TagFix, frozen=True, gc=False):
    """A tag's newest fix, and what else is known of it."""

    name: str | None
    age_s: float
    """Since the hub made the fix."""
    idle: bool
    zones: tuple[str, ...]


class TagPage(msgspec.Struct, frozen=True):
    tags: list[TagView]
    total: int
    """How many match, on all pages."""
    next: str | None
    """The `after` of the next page."""


class Cluster(msgspec.Struct, frozen=True):
    """The tags in one cell of a map view."""

    x: float
    y: float
    count: int
    box: tuple[float, float, float, float]
    """Their smallest x and y, then their largest."""


class TagMap(msgspec.Struct, frozen=True):
    total: int
    cell: float
    """The side of a cell."""
    tags: list[TagView]
    """Those that are alone in their cells."""
    clusters: list[Cluster]


class ZoneView(msgspec.Struct, frozen=True):
    venue: str
    floor: int
    name: str
    corners: tuple[tuple[float, float], ...]
    margin: float
    tags: int


class ZoneEvent(msgspec.Struct, frozen=True):
    id: int
    """Rises with each event that the hub stores."""
    tag: str
    time: float
    venue: str
    floor: int
    zone: str
    kind: Literal["entry", "exit"]


class FloorView(msgspec.Struct, frozen=True):
    """One venue file."""

    venue: str
    floor: int
    stations: int
    tags: int
    """Those that are not idle."""
    given_up: list[int]
    """Its stations whose reports are not waited for."""
