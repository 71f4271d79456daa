"""What follows the version and the flags in a tag's frame: its boot, packet number and id."""

import struct

from ftm_capture.events import Packet, is_tag_id

_COUNTS = struct.Struct("<qI")
SHORTEST_BYTES = _COUNTS.size + 1


def pack(tag: str, packet: Packet) -> bytes:
    return _COUNTS.pack(packet.boot, packet.number) + tag.encode()


def unpack(data: bytes) -> tuple[str, int, int] | None:
    """The id, the boot and the number; None if they are not sound."""
    try:
        (boot, number), tag = _COUNTS.unpack_from(data), data[_COUNTS.size :].decode()
    except (struct.error, UnicodeDecodeError):
        return None
    return (tag, boot, number) if boot >= 0 and is_tag_id(tag) else None
