"""A classic BPF program with which the kernel passes CToA beacons and nothing else."""

import ctypes
import socket
import struct

from ftm_capture.frames.ftm import FIXED_BYTES, OUI_AND_TYPE, PREFIX, VENDOR_ELEMENT

# Opcodes of linux/bpf_common.h; A is the accumulator and X the index register.
_LOAD_BYTE, _LOAD_WORD = 0x30, 0x20
_LOAD_BYTE_AT_X, _LOAD_HALF_AT_X, _LOAD_WORD_AT_X = 0x50, 0x48, 0x40
_SHIFT_LEFT, _OR_X, _A_TO_X, _JUMP_IF_EQUAL, _RETURN = 0x64, 0x4C, 0x07, 0x15, 0x06
_PACKET_TYPE = -0x1000 + 4 & 0xFFFF_FFFF  # SKF_AD_OFF + SKF_AD_PKTTYPE
_SO_ATTACH_FILTER = 26
_BODY = 24

# Each row: opcode, rows to skip if true, rows to skip if false, operand.
_PROGRAM = (
    # What this host hands to the driver has not been on the air.
    (_LOAD_WORD, 0, 0, _PACKET_TYPE),
    (_JUMP_IF_EQUAL, 15, 0, socket.PACKET_OUTGOING),
    # X = the radiotap header's length, which is little-endian where BPF is big-endian.
    (_LOAD_BYTE, 0, 0, 3),
    (_SHIFT_LEFT, 0, 0, 8),
    (_A_TO_X, 0, 0, 0),
    (_LOAD_BYTE, 0, 0, 2),
    (_OR_X, 0, 0, 0),
    (_A_TO_X, 0, 0, 0),
    # An action frame, of the kind FTM, whose first element is ours.
    (_LOAD_BYTE_AT_X, 0, 0, 0),
    (_JUMP_IF_EQUAL, 0, 7, 0xD0),
    (_LOAD_HALF_AT_X, 0, 0, _BODY),
    (_JUMP_IF_EQUAL, 0, 5, int.from_bytes(PREFIX)),
    (_LOAD_BYTE_AT_X, 0, 0, _BODY + FIXED_BYTES),
    (_JUMP_IF_EQUAL, 0, 3, VENDOR_ELEMENT),
    (_LOAD_WORD_AT_X, 0, 0, _BODY + FIXED_BYTES + 2),
    (_JUMP_IF_EQUAL, 0, 1, int.from_bytes(OUI_AND_TYPE)),
    (_RETURN, 0, 0, 0xFFFF),
    (_RETURN, 0, 0, 0),
)


def pass_only_beacons(link: socket.socket) -> None:
    """Attach the filter to a socket that receives radiotap frames."""
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *row) for row in _PROGRAM))
    program = struct.pack("HP", len(_PROGRAM), ctypes.addressof(code))
    link.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)
