"""The CToA beacon as the body of an 802.11 FTM frame. docs/beacon.md gives the byte layout.

Every back end shares this codec, so it imports neither scapy nor numpy.
"""

import enum
import hmac
import logging
import struct
from collections import Counter, OrderedDict
from typing import NamedTuple, TypeAlias

from ftm_capture.events import (
    Announcement,
    Arrival,
    Departure,
    Event,
    Packet,
    Stamp,
    StampSource,
    TagArrivals,
)
from ftm_capture.frames import ftm, tag_frame
from ftm_capture.radio import Beacon, RadioError
from ftm_engine.units import CLIENT

VERSION = 1
PREFIX = ftm.PREFIX
"""Every beacon starts so, as every other FTM frame does."""
MAX_PAYLOAD_BYTES = 1344
"""This makes a body of 1400 bytes, which with its headers fits the usual MTU of 1500."""
MAX_SENDERS = 8192
"""A decoder remembers this many senders, and forgets the one that has been silent longest."""
MAX_TAGS = 1 << 17
"""Likewise, of tags."""

AUTHENTICATED, POSITIONED, FROM_TAG = 0x01, 0x02, 0x04
TAG_BYTES = 16
SOURCES = (
    StampSource.HARDWARE,
    StampSource.RADIOTAP,
    StampSource.TSFT,
    StampSource.HOST,
    StampSource.EXTERNAL,
    StampSource.MOCK,
)
"""By their code in a beacon. Add to the end only."""

# A 96-bit count is its low 64 bits and its high 32: Unix time in picoseconds needs 71.
_HEADER = struct.Struct("<BBqQI3ddBB")
_CLOCK = struct.Struct("<BQQI")
_ENTRY = struct.Struct("<BBqQIQih")
_DEPARTURE, _ARRIVAL = 0, 1
_NO_RSSI = -0x8000
_LOW_64 = 2**64 - 1
_FARTHEST_M = 1e8
_LONGEST_PERIOD_S = 1e6

_Clock: TypeAlias = tuple[StampSource, int, int | None]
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


def encode_beacon(beacon: Beacon, key: bytes | None = None) -> bytes:
    """The frame body, from its category byte on.

    The report carries the sender's own stamps of this boot: the newest ToD, which is the
    follow-up, and then as many of the newest others as fit.
    """
    if beacon.tag:
        flags = AUTHENTICATED * (key is not None) | FROM_TAG
        payload = bytes([VERSION, flags]) + tag_frame.pack(beacon.tag, beacon.packet)
    else:
        payload = _station_payload(beacon, key)
    tag = b"" if key is None else authentication_tag(payload, key)
    return ftm.carry(payload + tag, beacon.packet.number)


def _station_payload(beacon: Beacon, key: bytes | None) -> bytes:
    packet = beacon.packet
    entries, clocks = _fitting(beacon)
    try:
        return b"".join(
            [
                _HEADER.pack(
                    VERSION,
                    AUTHENTICATED * (key is not None) | POSITIONED * bool(beacon.position_m),
                    packet.station,
                    packet.boot,
                    packet.number,
                    *(beacon.position_m or (0.0, 0.0, 0.0)),
                    beacon.period_s,
                    len(clocks),
                    len(entries),
                ),
                *(_pack_clock(*clock) for clock in clocks),
                *(_pack_entry(entry, clocks) for entry in entries),
            ]
        )
    except struct.error:
        raise RadioError(
            f"a number in the beacon {packet} is out of range. Station ids are signed 64-bit, "
            "boots unsigned 64-bit, packet numbers unsigned 32-bit and stamps signed 96-bit."
        ) from None


def authentication_tag(signed: bytes, key: bytes) -> bytes:
    """HMAC-SHA-256, cut to `TAG_BYTES`."""
    return hmac.digest(key, signed, "sha256")[:TAG_BYTES]


def _fitting(beacon: Beacon) -> tuple[list[Departure | Arrival], list[_Clock]]:
    """The entries that go into the frame, oldest first, and the clocks that they use."""
    sender = (beacon.packet.station, beacon.packet.boot)
    own = sorted((e for e in beacon.report if _stamper(e) == sender), key=lambda e: e.host_ns)
    newest_first = list(reversed(range(len(own))))
    follow_up = [i for i in newest_first if isinstance(own[i], Departure)][:1]
    kept: list[int] = []
    clocks: list[_Clock] = []
    room = MAX_PAYLOAD_BYTES - _HEADER.size - TAG_BYTES
    for i in dict.fromkeys(follow_up + newest_first):
        clock = _clock_of(own[i])
        room -= _ENTRY.size + _CLOCK.size * (clock not in clocks)
        if room < 0:
            break
        kept.append(i)
        if clock not in clocks:
            clocks.append(clock)
    return [own[i] for i in sorted(kept)], clocks


def _stamper(entry: Departure | Arrival) -> tuple[int, int]:
    if isinstance(entry, Departure):
        return entry.packet.station, entry.packet.boot
    return entry.receiver, entry.receiver_boot


def _clock_of(entry: Departure | Arrival) -> _Clock:
    stamp = entry.tod if isinstance(entry, Departure) else entry.toa
    return stamp.source, stamp.resolution_ps, stamp.wrap_ps


def _pack_clock(source: StampSource, resolution_ps: int, wrap_ps: int | None) -> bytes:
    wrap_ps = wrap_ps or 0
    return _CLOCK.pack(SOURCES.index(source), resolution_ps, wrap_ps & _LOW_64, wrap_ps >> 64)


def _pack_entry(entry: Departure | Arrival, clocks: list[_Clock]) -> bytes:
    if isinstance(entry, Departure):
        kind, ps, rssi_dbm = _DEPARTURE, entry.tod.ps, None
    else:
        kind, ps, rssi_dbm = _ARRIVAL, entry.toa.ps, entry.rssi_dbm
    rssi = round(rssi_dbm * 100) if rssi_dbm is not None and abs(rssi_dbm) <= 327 else _NO_RSSI
    packet, clock = entry.packet, clocks.index(_clock_of(entry))
    return _ENTRY.pack(
        kind, clock, packet.station, packet.boot, packet.number, ps & _LOW_64, ps >> 64, rssi
    )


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
        if (found := tag_frame.unpack(payload[2:])) is None:
            raise _DroppedError(Drop.MALFORMED)
        if toa is None or self._node == CLIENT:
            return []
        tag, boot, number = found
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
            _HEADER.unpack_from(payload)
        )
        start = _HEADER.size + n_clocks * _CLOCK.size
        placed = abs(x) <= _FARTHEST_M and abs(y) <= _FARTHEST_M and abs(z) <= _FARTHEST_M
        whole = len(payload) == start + n_entries * _ENTRY.size
        if not (whole and placed and 0 <= period_s <= _LONGEST_PERIOD_S):
            raise _DroppedError(Drop.MALFORMED)
        packet, entries = Packet(station, boot, number), payload[start:]
        new = _beyond(self._admit(packet), entries)
        events: list[Event] = []
        if flags & POSITIONED:
            events.append(Announcement(host_ns, station, (x, y, z), period_s))
        try:
            events += _relayed(payload[_HEADER.size : start], new, packet, host_ns)
        except IndexError:
            raise _DroppedError(Drop.MALFORMED) from None
        self._remember(station, _Heard(boot, number, entries))
        return packet, events

    def _authentic(self, payload: bytes) -> bytes:
        """The payload without its tag."""
        version, flags = payload[:2].ljust(2, b"\0")
        if version > VERSION:
            raise _DroppedError(Drop.NEWER_VERSION)
        signed = payload[:-TAG_BYTES] if flags & AUTHENTICATED else payload
        shortest = 2 + tag_frame.SHORTEST_BYTES if flags & FROM_TAG else _HEADER.size
        if version < 1 or len(signed) < shortest or len(payload) > MAX_PAYLOAD_BYTES:
            raise _DroppedError(Drop.MALFORMED)
        if self._key is not None:
            if not flags & AUTHENTICATED:
                raise _DroppedError(Drop.UNAUTHENTICATED)
            if not hmac.compare_digest(payload[-TAG_BYTES:], authentication_tag(signed, self._key)):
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


def _beyond(known: bytes, entries: bytes) -> bytes:
    """What a sliding window has gained: it starts with the entries that it last ended with."""
    at = known.find(entries[: _ENTRY.size])
    has_slid = at >= 0 and at % _ENTRY.size == 0 and entries.startswith(known[at:])
    return entries[len(known) - at :] if has_slid else entries


def _relayed(clock_bytes: bytes, entries: bytes, sender: Packet, host_ns: int) -> list[Event]:
    clocks = [
        (SOURCES[source], resolution_ps, (wrap_high << 64 | wrap_low) or None)
        for source, resolution_ps, wrap_low, wrap_high in _CLOCK.iter_unpack(clock_bytes)
    ]
    if any(resolution_ps == 0 for _, resolution_ps, _ in clocks):
        raise _DroppedError(Drop.MALFORMED)
    events: list[Event] = []
    for kind, clock, station, boot, number, low, high, rssi in _ENTRY.iter_unpack(entries):
        source, resolution_ps, wrap_ps = clocks[clock]
        stamp = Stamp(high << 64 | low, source, resolution_ps, wrap_ps)
        packet = Packet(station, boot, number)
        if kind == _ARRIVAL:
            rssi_dbm = None if rssi == _NO_RSSI else rssi / 100
            events.append(Arrival(host_ns, packet, sender.station, sender.boot, stamp, rssi_dbm))
        elif kind == _DEPARTURE and (station, boot) == (sender.station, sender.boot):
            events.append(Departure(host_ns, packet, stamp))
        else:
            raise _DroppedError(Drop.MALFORMED)
    return events
