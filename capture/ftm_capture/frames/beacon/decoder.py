"""From the bodies of the frames that one receiver hears to events."""

import enum
import hmac
import logging
from collections import Counter, OrderedDict
from typing import NamedTuple

from ftm_capture.events import (
    Announcement,
    Arrival,
    Departure,
    Event,
    Packet,
    Stamp,
    TagArrivals,
    is_tag_id,
)
from ftm_capture.frames import ftm
from ftm_capture.frames.beacon.layout import (
    ARRIVAL,
    AUTHENTICATED,
    CLOCK,
    DEPARTURE,
    ENTRY,
    FROM_TAG,
    HEADER,
    MAX_PAYLOAD_BYTES,
    NO_RSSI,
    POSITIONED,
    SIGNATURE_BYTES,
    SOURCES,
    TAG_HEADER,
    VERSION,
    signature,
)
from ftm_engine.units import CLIENT

MAX_SENDERS = 8192
"""A decoder remembers this many senders, and forgets the one that has been silent longest."""
MAX_TAGS = 1 << 17
"""Likewise, of tags."""
_FARTHEST_M = 1e8
_LONGEST_PERIOD_S = 1e6

_log = logging.getLogger(__name__)


class Drop(enum.StrEnum):
    """Why a beacon was not used."""

    MALFORMED = "malformed"
    NEWER_VERSION = "newer-version"
    UNAUTHENTICATED = "unauthenticated"
    WRONG_KEY = "wrong-key"
    REPLAYED = "replayed"
    EARLIER_BOOT = "earlier-boot"
    OWN = "own"


_ADVICE = {
    Drop.MALFORMED: "it is cut short or damaged",
    Drop.NEWER_VERSION: f"its format is newer than version {VERSION}. Upgrade ftmstack here",
    Drop.UNAUTHENTICATED: "it is not authenticated. Give every station the venue key",
    Drop.WRONG_KEY: "it was altered, or made with another key. Give every station the same key",
    Drop.REPLAYED: "its packet number is not new. It is a replay, or two stations share an id",
    Drop.EARLIER_BOOT: "it is from an earlier boot. It is a replay, or the sender's date went back",
    Drop.OWN: "it bears this station's id. It is an echo, or two stations share an id",
}


class _Heard(NamedTuple):
    """The last beacon accepted from one sender."""

    boot: int
    number: int
    entries: bytes


class _DroppedError(Exception):
    """Its one argument is the `Drop`."""


class BeaconDecoder:
    """Turns the beacons that one receiver hears into events, and counts those that it drops."""

    def __init__(self, node: int = CLIENT, boot: int = 0, key: bytes | None = None) -> None:
        self._node, self._boot, self._key = node, boot, key
        self._heard: dict[int, _Heard] = {}
        self._tags: OrderedDict[str, tuple[int, int]] = OrderedDict()
        self.drops: Counter[Drop] = Counter()

    def decode(
        self, body: bytes, host_ns: int, toa: Stamp | None, rssi_dbm: float | None = None
    ) -> list[Event]:
        """The `Announcement`, the report's stamps oldest first, then the `Arrival` at `toa`.

        The part of the report that ended the sender's previous beacon is left out. A dropped
        beacon, and a frame of another kind, give nothing; no bytes raise an error. A tag's frame
        gives a station `TagArrivals`, and others nothing.
        """
        if (payload := ftm.carried(body)) is None:
            return []
        try:
            payload = self._authentic(payload)
            if payload[1] & FROM_TAG:
                return self._read_tag(payload, host_ns, toa, rssi_dbm)
            packet, events = self._read(payload, host_ns)
        except _DroppedError as dropped:
            self._count(dropped.args[0])
            return []
        if toa is not None:
            events.append(Arrival(host_ns, packet, self._node, self._boot, toa, rssi_dbm))
        return events

    def _count(self, reason: Drop) -> None:
        self.drops[reason] += 1
        if self.drops[reason] == 1:
            _log.warning("Dropped a beacon: %s. More like it are only counted.", _ADVICE[reason])

    def _read_tag(
        self, payload: bytes, host_ns: int, toa: Stamp | None, rssi_dbm: float | None
    ) -> list[Event]:
        tag, boot, number = _tag_packet(payload)
        if toa is None or self._node == CLIENT:
            return []
        if self._key is not None:
            if (boot, number) <= (last := self._tags.get(tag, (-1, 0))):
                raise _DroppedError(Drop.EARLIER_BOOT if boot < last[0] else Drop.REPLAYED)
            self._tags[tag] = boot, number
            self._tags.move_to_end(tag)
            if len(self._tags) > MAX_TAGS:
                self._tags.popitem(last=False)
        clock = self._node, self._boot, toa.resolution_ps, toa.wrap_ps
        return [TagArrivals(host_ns, *clock, [tag], [boot], [number], [toa.ps], [0], [rssi_dbm])]

    def _read(self, payload: bytes, host_ns: int) -> tuple[Packet, list[Event]]:
        _, flags, station, boot, number, x, y, z, period_s, n_clocks, n_entries = (
            HEADER.unpack_from(payload)
        )
        start = HEADER.size + n_clocks * CLOCK.size
        placed = abs(x) <= _FARTHEST_M and abs(y) <= _FARTHEST_M and abs(z) <= _FARTHEST_M
        whole = len(payload) == start + n_entries * ENTRY.size
        if not (whole and placed and 0 <= period_s <= _LONGEST_PERIOD_S):
            raise _DroppedError(Drop.MALFORMED)
        packet, entries = Packet(station, boot, number), payload[start:]
        new = _beyond(self._admit(packet), entries)
        events: list[Event] = []
        if flags & POSITIONED:
            events.append(Announcement(host_ns, station, (x, y, z), period_s))
        try:
            events += _relayed(payload[HEADER.size : start], new, packet, host_ns)
        except IndexError:
            raise _DroppedError(Drop.MALFORMED) from None
        self._remember(station, _Heard(boot, number, entries))
        return packet, events

    def _authentic(self, payload: bytes) -> bytes:
        """The payload without its signature."""
        version, flags = payload[:2].ljust(2, b"\0")
        if version > VERSION:
            raise _DroppedError(Drop.NEWER_VERSION)
        signed = payload[:-SIGNATURE_BYTES] if flags & AUTHENTICATED else payload
        shortest = TAG_HEADER.size + 1 if flags & FROM_TAG else HEADER.size
        if version < 1 or len(signed) < shortest or len(payload) > MAX_PAYLOAD_BYTES:
            raise _DroppedError(Drop.MALFORMED)
        if self._key is not None:
            if not flags & AUTHENTICATED:
                raise _DroppedError(Drop.UNAUTHENTICATED)
            if not hmac.compare_digest(payload[-SIGNATURE_BYTES:], signature(signed, self._key)):
                raise _DroppedError(Drop.WRONG_KEY)
        return signed

    def _admit(self, packet: Packet) -> bytes:
        """The entries of the sender's previous beacon in this boot.

        Replays are dropped only with a key: without one, a single forged beacon with a high
        number would silence a station.
        """
        if packet.station == self._node:
            raise _DroppedError(Drop.OWN)
        last = self._heard.get(packet.station)
        if last is None:
            return b""
        if self._key is not None and (packet.boot, packet.number) <= (last.boot, last.number):
            raise _DroppedError(Drop.EARLIER_BOOT if packet.boot < last.boot else Drop.REPLAYED)
        return last.entries if packet.boot == last.boot else b""

    def _remember(self, station: int, heard: _Heard) -> None:
        self._heard.pop(station, None)  # So that the dictionary stays in order of last hearing.
        self._heard[station] = heard
        if len(self._heard) > MAX_SENDERS:
            del self._heard[next(iter(self._heard))]


def _tag_packet(payload: bytes) -> tuple[str, int, int]:
    """A tag's id, boot and packet number."""
    _, _, boot, number = TAG_HEADER.unpack_from(payload)
    tag = payload[TAG_HEADER.size :].decode(errors="surrogateescape")  # Those are not printable.
    if boot < 0 or not is_tag_id(tag):
        raise _DroppedError(Drop.MALFORMED)
    return tag, boot, number


def _beyond(known: bytes, entries: bytes) -> bytes:
    """What a sliding window has gained: it starts with the entries that it last ended with."""
    at = known.find(entries[: ENTRY.size])
    has_slid = at >= 0 and at % ENTRY.size == 0 and entries.startswith(known[at:])
    return entries[len(known) - at :] if has_slid else entries


def _relayed(clock_bytes: bytes, entries: bytes, sender: Packet, host_ns: int) -> list[Event]:
    clocks = [
        (SOURCES[source], resolution_ps, (wrap_high << 64 | wrap_low) or None)
        for source, resolution_ps, wrap_low, wrap_high in CLOCK.iter_unpack(clock_bytes)
    ]
    if any(resolution_ps == 0 for _, resolution_ps, _ in clocks):
        raise _DroppedError(Drop.MALFORMED)
    events: list[Event] = []
    for kind, clock, station, boot, number, low, high, rssi in ENTRY.iter_unpack(entries):
        source, resolution_ps, wrap_ps = clocks[clock]
        stamp = Stamp(high << 64 | low, source, resolution_ps, wrap_ps)
        packet = Packet(station, boot, number)
        if kind == ARRIVAL:
            rssi_dbm = None if rssi == NO_RSSI else rssi / 100
            events.append(Arrival(host_ns, packet, sender.station, sender.boot, stamp, rssi_dbm))
        elif kind == DEPARTURE and (station, boot) == (sender.station, sender.boot):
            events.append(Departure(host_ns, packet, stamp))
        else:
            raise _DroppedError(Drop.MALFORMED)
    return events
