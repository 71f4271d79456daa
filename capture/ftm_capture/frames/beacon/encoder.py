"""From a `Beacon` to the body of a frame."""

import struct
from typing import TypeAlias

from ftm_capture.events import (
    Arrival,
    Departure,
    StampSource,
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
from ftm_capture.radio import Beacon, RadioError

_LOW_64 = 2**64 - 1
_Clock: TypeAlias = tuple[StampSource, int, int | None]


def encode_beacon(beacon: Beacon, key: bytes | None = None) -> bytes:
    """The frame body, from its category byte on.

    The report carries the sender's own stamps of this boot: the newest ToD, which is the
    follow-up, and then as many of the newest others as fit.
    """
    flags = 0 if key is None else AUTHENTICATED
    payload = _tag_payload(beacon, flags) if beacon.tag else _station_payload(beacon, flags)
    if key is not None:
        payload += signature(payload, key)
    return ftm.carry(payload, beacon.packet.number)


def _tag_payload(beacon: Beacon, flags: int) -> bytes:
    header = TAG_HEADER.pack(VERSION, flags | FROM_TAG, beacon.packet.boot, beacon.packet.number)
    return header + beacon.tag.encode()


def _station_payload(beacon: Beacon, flags: int) -> bytes:
    packet = beacon.packet
    entries, clocks = _fitting(beacon)
    try:
        return b"".join(
            [
                HEADER.pack(
                    VERSION,
                    flags | POSITIONED if beacon.position_m else flags,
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


def _fitting(beacon: Beacon) -> tuple[list[Departure | Arrival], list[_Clock]]:
    """The entries that go into the frame, oldest first, and the clocks that they use."""
    sender = (beacon.packet.station, beacon.packet.boot)
    own = sorted((e for e in beacon.report if _stamper(e) == sender), key=lambda e: e.host_ns)
    newest_first = list(reversed(range(len(own))))
    follow_up = [i for i in newest_first if isinstance(own[i], Departure)][:1]
    kept: list[int] = []
    clocks: list[_Clock] = []
    room = MAX_PAYLOAD_BYTES - HEADER.size - SIGNATURE_BYTES
    for i in dict.fromkeys(follow_up + newest_first):
        clock = _clock_of(own[i])
        room -= ENTRY.size + CLOCK.size * (clock not in clocks)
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
    return CLOCK.pack(SOURCES.index(source), resolution_ps, wrap_ps & _LOW_64, wrap_ps >> 64)


def _pack_entry(entry: Departure | Arrival, clocks: list[_Clock]) -> bytes:
    if isinstance(entry, Departure):
        kind, ps, rssi_dbm = DEPARTURE, entry.tod.ps, None
    else:
        kind, ps, rssi_dbm = ARRIVAL, entry.toa.ps, entry.rssi_dbm
    rssi = round(rssi_dbm * 100) if rssi_dbm is not None and abs(rssi_dbm) <= 327 else NO_RSSI
    packet, clock = entry.packet, clocks.index(_clock_of(entry))
    return ENTRY.pack(
        kind, clock, packet.station, packet.boot, packet.number, ps & _LOW_64, ps >> 64, rssi
    )
