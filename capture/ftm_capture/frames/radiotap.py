"""The radiotap header that a monitor interface puts before each frame (radiotap.org)."""

import functools
import struct
from typing import NamedTuple

from ftm_capture.events import Stamp, StampSource

HOST_RESOLUTION_PS = 10**9
"""A host's clock has fine steps, but queues and interrupts blur it by about a millisecond."""

INJECTION_HEADER = struct.pack("<BxHIBxH", 0, 12, 1 << 2 | 1 << 15, 48, 0x0008)
"""Send at 24 Mbit/s, which is OFDM on every band, and expect no ACK."""

_TSFT, _FLAGS, _SIGNAL, _TX_FLAGS, _TIMESTAMP = 0, 1, 5, 15, 22
_SIZES = (8, 1, 1, 4, 2, 1, 1, 2, 2, 2, 1, 1, 1, 1, 2, 2, 1, 1, 8, 3, 8, 12, 12)
_ALIGNS = (8, 1, 1, 2, 2, 1, 1, 2, 2, 2, 1, 1, 1, 1, 2, 2, 1, 1, 4, 1, 4, 2, 8)
_HAS_FCS, _BAD_FCS = 0x10, 0x40
_32_BITS, _ACCURACY_KNOWN = 0x01, 0x02
# The specification and Wireshark number nanoseconds 2; Linux's ieee80211_radiotap.h says 3.
_UNIT_PS = {0: 10**9, 1: 10**6, 2: 10**3, 3: 10**3}
_AT_FRAME_END = (2, 3)
_FIXED = struct.Struct("<BxHI")
_TIMESTAMP_FIELD = struct.Struct("<QHBB")


class Reception(NamedTuple):
    """A frame, and what the card said of it."""

    frame: bytes
    """Without its FCS."""
    stamp: Stamp | None
    rssi_dbm: float | None
    sent: bool
    """This card sent the frame, and is reporting that it has."""


def read_radiotap(packet: bytes) -> Reception | None:
    """None if the header is damaged or the frame failed its FCS check."""
    if len(packet) < _FIXED.size:
        return None
    version, length, present = _FIXED.unpack_from(packet)
    if version != 0 or length > len(packet):
        return None
    # Further bitmaps (other antennas, vendors) push the fields back; theirs come after ours.
    start = _FIXED.size
    while start <= length and packet[start - 1] & 0x80:
        start += 4
    at, end = _offsets(present, start)
    if end > length:
        return None
    flags = packet[at[_FLAGS]] if _FLAGS in at else 0
    if flags & _BAD_FCS:
        return None
    return Reception(
        packet[length:-4] if flags & _HAS_FCS else packet[length:],
        _stamp(packet, at),
        (packet[at[_SIGNAL]] ^ 0x80) - 128.0 if _SIGNAL in at else None,
        _TX_FLAGS in at,
    )


def host_stamp(clock_ns: int) -> Stamp:
    """What stands in where the card gave no stamp. It is far too coarse for a position."""
    return Stamp(clock_ns * 1000, StampSource.HOST, HOST_RESOLUTION_PS, None)


@functools.lru_cache(maxsize=64)
def _offsets(present: int, start: int) -> tuple[dict[int, int], int]:
    """Where each field up to the timestamp begins, by its bit, and where the last one ends."""
    offsets, end = {}, start
    for bit, (size, align) in enumerate(zip(_SIZES, _ALIGNS, strict=True)):
        if present >> bit & 1:
            offsets[bit] = end + -end % align
            end = offsets[bit] + size
    return offsets, end


def _stamp(packet: bytes, at: dict[int, int]) -> Stamp | None:
    if _TIMESTAMP in at:
        count, accuracy, unit_and_place, flags = _TIMESTAMP_FIELD.unpack_from(
            packet, at[_TIMESTAMP]
        )
        unit_ps = _UNIT_PS.get(unit_and_place & 0x0F)
        # A stamp of a frame's end moves by microseconds with its length, so it is no ToA.
        if unit_ps and unit_and_place >> 4 not in _AT_FRAME_END:
            steps = max(accuracy, 1) if flags & _ACCURACY_KNOWN else 1
            wrap_ps = unit_ps << 32 if flags & _32_BITS else None
            ps = count * unit_ps % wrap_ps if wrap_ps else count * unit_ps
            return Stamp(ps, StampSource.RADIOTAP, steps * unit_ps, wrap_ps)
    if _TSFT in at:
        count = int.from_bytes(packet[at[_TSFT] : at[_TSFT] + 8], "little")
        return Stamp(count * 10**6, StampSource.TSFT, 10**6, None)
    return None
