"""The body of an FTM frame (IEEE 802.11-2016 9.6.8.33), and how one carries a CToA beacon.

A beacon rides in an FTM frame because mac80211 passes on hardware stamps for no vendor's frame.
"""

from typing import NamedTuple

PREFIX = bytes([4, 33])
"""The category "public" and the action "FTM"."""
FIXED_BYTES = 20
VENDOR_ELEMENT = 221
OUI_AND_TYPE = bytes.fromhex("024654 01")
"""Marks the elements that hold a beacon. The OUI is a locally administered one."""

_PIECE_BYTES = 255 - len(OUI_AND_TYPE)


class FtmFields(NamedTuple):
    token: int
    follow_up_token: int
    """Names the earlier frame that the ToD is of; 0 if there is none."""
    tod_ps: int
    tod_error_ps: int | None
    """The most that the sender says its ToD can be off."""


def read_ftm(body: bytes) -> FtmFields | None:
    """None for another kind of action frame."""
    if len(body) < FIXED_BYTES or not body.startswith(PREFIX):
        return None
    exponent = body[16] & 0x1F
    tod_ps = int.from_bytes(body[4:10], "little")
    return FtmFields(body[2], body[3], tod_ps, 1 << exponent - 1 if exponent else None)


def carry(payload: bytes, number: int) -> bytes:
    """An FTM frame body that holds this payload. Its token is never 0, which ends a session."""
    return (PREFIX + bytes([number % 255 + 1])).ljust(FIXED_BYTES, b"\0") + to_elements(payload)


def carried(body: bytes) -> bytes | None:
    """The payload in a frame body: None if the frame is no beacon, empty if it is cut short."""
    payload, end = from_elements(body, FIXED_BYTES)
    if end == FIXED_BYTES or not body.startswith(PREFIX):
        return None
    return payload if end <= len(body) else b""


def to_elements(payload: bytes) -> bytes:
    pieces = (payload[at : at + _PIECE_BYTES] for at in range(0, len(payload), _PIECE_BYTES))
    return b"".join(
        bytes([VENDOR_ELEMENT, len(OUI_AND_TYPE) + len(piece)]) + OUI_AND_TYPE + piece
        for piece in pieces
    )


def from_elements(data: bytes, at: int = 0) -> tuple[bytes, int]:
    """The payload in the run of our elements that starts here, and where the run ends."""
    pieces = []
    while starts_payload(data, at):
        end = at + 2 + data[at + 1]
        pieces.append(data[at + 2 + len(OUI_AND_TYPE) : end])
        at = end
    return b"".join(pieces), at


def starts_payload(data: bytes, at: int = 0) -> bool:
    return data.startswith(OUI_AND_TYPE, at + 2) and data[at] == VENDOR_ELEMENT
