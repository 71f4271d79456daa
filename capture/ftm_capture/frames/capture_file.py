"""The packets of a pcap or pcapng file (the IETF drafts opsawg-pcap and opsawg-pcapng)."""

import struct
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ftm_engine.errors import InputError
from ftm_engine.formats.text import open_binary

_PCAP = {  # By its first four bytes: the byte order, and nanoseconds in a tick.
    bytes.fromhex("d4c3b2a1"): ("<", 1000),
    bytes.fromhex("a1b2c3d4"): (">", 1000),
    bytes.fromhex("4d3cb2a1"): ("<", 1),
    bytes.fromhex("a1b23c4d"): (">", 1),
}
_SECTION = bytes.fromhex("0a0d0d0a")
_BYTE_ORDER = {bytes.fromhex("4d3c2b1a"): "<", bytes.fromhex("1a2b3c4d"): ">"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_TICK_OPTION, _OFFSET_OPTION = 9, 14
_LARGEST_BLOCK_BYTES = 1 << 24
_MOST_INTERFACES = 4096
_CUT_OFF = "packet cut off by the end of the capture"


class Captured(NamedTuple):
    host_ns: int
    interface: int
    link_type: int
    data: bytes
    whole: bool
    """False if the snap length cut it."""


class _Interface(NamedTuple):
    link_type: int
    ticks_per_s: int
    offset_s: int


class _DamageError(Exception):
    """The file's structure is broken; the argument says how."""


def is_capture(start: bytes) -> bool:
    return start[:4] in _PCAP or (start[:4] == _SECTION and start[8:12] in _BYTE_ORDER)


def read_capture(path: Path, skipped: Counter[str]) -> Iterator[Captured]:
    """The packets in order. A file that stops in mid-packet is read up to there."""
    count = 0
    with open_binary(path) as stream:
        try:
            magic = _exactly(stream, 4)
            for packet in (
                _pcap(stream, magic) if magic in _PCAP else _pcapng(stream, magic, skipped)
            ):
                count += 1
                yield packet
        except EOFError:
            skipped[_CUT_OFF] += 1
        except InputError as error:
            if not isinstance(error.__context__, EOFError):  # How gzip says the same.
                raise
            skipped[_CUT_OFF] += 1
        except (_DamageError, struct.error) as error:
            cause = error if isinstance(error, _DamageError) else "a block is incomplete"
            raise InputError(
                path,
                f"the capture is damaged after packet {count}: {cause}",
                f"Keep the good part with: editcap -r IN OUT 1-{count}"
                if count
                else "Copy it again, in binary mode.",
            ) from None


def _exactly(stream: BinaryIO, size: int) -> bytes:
    if not 0 <= size <= _LARGEST_BLOCK_BYTES:
        raise _DamageError("a length is impossible")
    data = stream.read(size)
    if len(data) < size:
        raise EOFError
    return data


def _pcap(stream: BinaryIO, magic: bytes) -> Iterator[Captured]:
    order, tick_ns = _PCAP[magic]
    major, link_type = struct.unpack(order + "H14xI", _exactly(stream, 20))
    if major != 2:
        raise _DamageError(f"pcap has no version {major}")
    while first := stream.read(1):
        seconds, ticks, size, full_size = struct.unpack(order + "4I", first + _exactly(stream, 15))
        host_ns = seconds * 10**9 + ticks * tick_ns
        yield Captured(host_ns, 0, link_type & 0xFFFF, _exactly(stream, size), size >= full_size)


def _pcapng(stream: BinaryIO, magic: bytes, skipped: Counter[str]) -> Iterator[Captured]:
    interfaces: list[_Interface] = []
    for order, kind, body in _blocks(stream, magic):
        if kind == int.from_bytes(_SECTION):
            interfaces = []
            if (major := struct.unpack_from(order + "4xH", body)[0]) != 1:
                raise _DamageError(f"pcapng has no version {major}")
        elif kind == _INTERFACE and len(interfaces) < _MOST_INTERFACES:
            interfaces.append(_interface(order, body))
        elif kind in (_PACKET, _OLD_PACKET):
            yield _packet(order + ("5I" if kind == _PACKET else "H2x4I"), body, interfaces)
        elif kind == _SIMPLE_PACKET:
            skipped["packet with no time"] += 1


def _blocks(stream: BinaryIO, magic: bytes) -> Iterator[tuple[str, int, bytes]]:
    """Each block's byte order, type and body."""
    order, start = "", magic
    while start:
        head = start + _exactly(stream, 12 - len(start))
        if head[:4] == _SECTION:
            order = _BYTE_ORDER.get(head[8:], "")
        if not order:
            raise _DamageError("it is neither pcap nor pcapng")
        kind, size = struct.unpack_from(order + "II", head)
        block = head + _exactly(stream, size - 12)
        if block[-4:] != block[4:8]:
            raise _DamageError("a block's two lengths differ")
        yield order, kind, block[8:-4]
        start = stream.read(1)


def _interface(order: str, body: bytes) -> _Interface:
    (link_type,) = struct.unpack_from(order + "H", body)
    ticks_per_s, offset_s, at = 10**6, 0, 8
    while at < len(body):
        code, size = struct.unpack_from(order + "HH", body, at)
        if code == _TICK_OPTION:
            (power,) = struct.unpack_from("B", body, at + 4)
            ticks_per_s = 2 ** (power & 0x7F) if power & 0x80 else 10**power
        elif code == _OFFSET_OPTION:
            (offset_s,) = struct.unpack_from(order + "q", body, at + 4)
        at += 4 + size + -size % 4
    return _Interface(link_type, ticks_per_s, offset_s)


def _packet(layout: str, body: bytes, interfaces: list[_Interface]) -> Captured:
    index, high, low, size, full_size = struct.unpack_from(layout, body)
    if index >= len(interfaces) or 20 + size > len(body):
        raise _DamageError("a packet has no interface, or overruns its block")
    link_type, ticks_per_s, offset_s = interfaces[index]
    host_ns = (high << 32 | low) * 10**9 // ticks_per_s + offset_s * 10**9
    if not 0 <= host_ns < 2**63:
        raise _DamageError("a packet's time is impossible")
    return Captured(host_ns, index, link_type, body[20 : 20 + size], size >= full_size)
