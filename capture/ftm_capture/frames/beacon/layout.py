"""The parts of a beacon's payload, and of a tag's. docs/beacon.md gives the byte layout."""

import hmac
import struct

from ftm_capture.events import StampSource

VERSION = 1
MAX_PAYLOAD_BYTES = 1344
"""This makes a body of 1400 bytes, which with its headers fits the usual MTU of 1500."""

AUTHENTICATED, POSITIONED, FROM_TAG = 0x01, 0x02, 0x04
SIGNATURE_BYTES = 16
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
HEADER = struct.Struct("<BBqQI3ddBB")
CLOCK = struct.Struct("<BQQI")
ENTRY = struct.Struct("<BBqQIQih")
TAG_HEADER = struct.Struct("<BBqI")
"""The version, the flags, the boot and the packet number. The tag's id follows."""
DEPARTURE, ARRIVAL = 0, 1
NO_RSSI = -0x8000


def signature(signed: bytes, key: bytes) -> bytes:
    """HMAC-SHA-256, cut to `SIGNATURE_BYTES`."""
    return hmac.digest(key, signed, "sha256")[:SIGNATURE_BYTES]
