"""The 802.11 header of an action frame."""

from typing import NamedTuple

_ACTION, _ACTION_NO_ACK = 0xD0, 0xE0
_MORE_FRAGMENTS, _RETRY, _PROTECTED, _HT_CONTROL = 0x04, 0x08, 0x40, 0x80
_BROADCAST = b"\xff" * 6
_HEADER_BYTES = 24


class Action(NamedTuple):
    """An action frame that can be read: whole, and not encrypted."""

    receiver: bytes
    sender: bytes
    retry: bool
    body: bytes
    """From the category byte on."""


def broadcast_action(sender: bytes, body: bytes) -> bytes:
    """A frame from this 6-byte address to everyone, outside any BSS, without its FCS."""
    return bytes([_ACTION, 0, 0, 0]) + _BROADCAST + sender + _BROADCAST + b"\0\0" + body


def read_action(frame: bytes) -> Action | None:
    """The parts of a frame without its FCS; None for any other kind of frame."""
    if len(frame) <= _HEADER_BYTES or frame[0] not in (_ACTION, _ACTION_NO_ACK):
        return None
    flags = frame[1]
    if flags & (_PROTECTED | _MORE_FRAGMENTS):
        return None
    start = _HEADER_BYTES + (4 if flags & _HT_CONTROL else 0)
    return Action(frame[4:10], frame[10:16], bool(flags & _RETRY), frame[start:])
