"""scapy layers for the CToA beacon, a tag's frame and FTM frames. They need the extra `frames`.

Once this is imported, scapy dissects these frames wherever it meets them. Nothing in the stack's
own path imports it: scapy is slow, large and licensed GPL-2.0-only.
"""

# mypy: allow-subclassing-any
# ruff: noqa: RUF012

from typing import Any

from ftm_capture.frames import ftm
from ftm_capture.frames.beacon import layout
from ftm_engine._imports import explain

try:
    from scapy.fields import (
        BitEnumField,
        BitField,
        ByteEnumField,
        ByteField,
        ConditionalField,
        Field,
        FieldLenField,
        FlagsField,
        LEIntField,
        LELongField,
        LEShortField,
        LESignedLongField,
        LESignedShortField,
        PacketListField,
        StrLenField,
        XStrFixedLenField,
    )
    from scapy.layers.dot11 import Dot11Action, Dot11Elt, RadioTap
    from scapy.packet import Packet, Padding, bind_layers
except ModuleNotFoundError as error:
    raise explain(error) from None

_PUBLIC, _FTM_REQUEST, _FTM = 4, 32, 33


class _WideField(Field):
    """A little-endian integer of a width that `struct` lacks."""

    __slots__ = ["signed"]

    def __init__(self, name: str, size: int, signed: bool = False) -> None:
        super().__init__(name, 0, f"<{size}s")
        self.signed = signed

    def i2m(self, packet: Packet, value: int) -> bytes:
        return value.to_bytes(self.sz, "little", signed=self.signed)

    def m2i(self, packet: Packet, value: bytes) -> int:
        return int.from_bytes(value, "little", signed=self.signed)


class _Row(Packet):
    """One item of a list: what follows it is not its payload."""

    def default_payload_class(self, payload: bytes) -> Any:
        return Padding


class CToAClock(_Row):
    name = "CToA clock"
    fields_desc = [
        ByteEnumField("source", 0, {code: s.value for code, s in enumerate(layout.SOURCES)}),
        LELongField("resolution_ps", 1),
        _WideField("wrap_ps", 12),
    ]


class CToAEntry(_Row):
    name = "CToA report entry"
    fields_desc = [
        ByteEnumField("kind", 0, {0: "departure", 1: "arrival"}),
        ByteField("clock", 0),
        LESignedLongField("station", 0),
        LELongField("boot", 0),
        LEIntField("number", 0),
        _WideField("stamp_ps", 12, signed=True),
        LESignedShortField("rssi_centi_dbm", -0x8000),
    ]


_FLAGS = ["authenticated", "positioned", "from_tag"]
_SIGNATURE = ConditionalField(
    XStrFixedLenField("signature", bytes(layout.SIGNATURE_BYTES), layout.SIGNATURE_BYTES),
    lambda p: p.flags.authenticated,
)


class _InElements(Packet):
    """Follows `Ftm`. Its fields are cut into vendor elements, as docs/beacon.md lays out."""

    def pre_dissect(self, elements: bytes) -> bytes:
        payload, end = ftm.from_elements(elements)
        return payload + elements[end:]

    def self_build(self) -> bytes:
        return ftm.to_elements(super().self_build())

    def sign(self, key: bytes) -> None:
        """Authenticate the frame as it now stands."""
        self.flags |= layout.AUTHENTICATED
        self.signature = layout.signature(super().self_build()[: -layout.SIGNATURE_BYTES], key)


class CToABeacon(_InElements):
    name = "CToA beacon"
    fields_desc = [
        ByteField("version", layout.VERSION),
        FlagsField("flags", 0, 8, _FLAGS),
        LESignedLongField("station", 0),
        LELongField("boot", 0),
        LEIntField("number", 0),
        *(Field(name, 0.0, "<d") for name in ("x_m", "y_m", "z_m", "period_s")),
        FieldLenField("clock_count", None, count_of="clocks", fmt="B"),
        FieldLenField("entry_count", None, count_of="entries", fmt="B"),
        PacketListField("clocks", [], CToAClock, count_from=lambda p: p.clock_count),
        PacketListField("entries", [], CToAEntry, count_from=lambda p: p.entry_count),
        _SIGNATURE,
    ]


def _id_bytes(frame: Packet) -> int:
    """A tag's id has no length field: it is what the other fields leave."""
    signature_bytes = layout.SIGNATURE_BYTES if frame.flags.authenticated else 0
    return len(ftm.from_elements(frame.original)[0]) - layout.TAG_HEADER.size - signature_bytes


class TagFrame(_InElements):
    name = "Tag frame"
    fields_desc = [
        ByteField("version", layout.VERSION),
        FlagsField("flags", layout.FROM_TAG, 8, _FLAGS),
        LESignedLongField("boot", 0),
        LEIntField("number", 0),
        StrLenField("id", b"", length_from=_id_bytes),
        _SIGNATURE,
    ]


class FtmRequest(Packet):
    """IEEE 802.11-2016 9.6.8.32. Elements follow as its payload."""

    name = "FTM Request"
    fields_desc = [ByteEnumField("trigger", 1, {0: "stop", 1: "start"})]


class Ftm(Packet):
    """IEEE 802.11-2016 9.6.8.33. The stamps are those of the frame that `follow_up_token` names."""

    name = "FTM"
    fields_desc = [
        ByteField("dialog_token", 0),
        ByteField("follow_up_token", 0),
        _WideField("tod_ps", 6),
        _WideField("toa_ps", 6),
        LEShortField("tod_error", 0),
        LEShortField("toa_error", 0),
    ]

    def guess_payload_class(self, payload: bytes) -> Any:
        version, flags = ftm.from_elements(payload)[0][:2].ljust(2, b"\0")
        if version != layout.VERSION:
            return Dot11Elt
        return TagFrame if flags & layout.FROM_TAG else CToABeacon


class FtmParameters(Dot11Elt):
    """IEEE 802.11-2016 9.4.2.168. scapy lists the fields of each byte from its top bit down."""

    name = "FTM Parameters"
    match_subclass = True
    fields_desc = [
        ByteField("ID", 206),
        ByteField("len", 9),
        BitField("reserved_1", 0, 1),
        BitField("value", 0, 5),
        BitEnumField("status", 0, 2, {1: "success", 2: "incapable", 3: "failed"}),
        BitField("burst_duration", 15, 4),
        BitField("bursts_exponent", 0, 4),
        ByteField("min_delta_ftm_100us", 0),
        LEShortField("partial_tsf", 0),
        BitField("ftms_per_burst", 0, 5),
        BitField("asap", 0, 1),
        BitField("asap_capable", 0, 1),
        BitField("partial_tsf_no_preference", 0, 1),
        BitField("format_and_bandwidth", 0, 6),
        BitField("reserved_2", 0, 2),
        LEShortField("burst_period_100ms", 0),
    ]


class PublicAction(Packet):
    """The action byte that follows the category "public"."""

    name = "802.11 Public Action"
    fields_desc = [ByteEnumField("action", 0, {_FTM_REQUEST: "FTM Request", _FTM: "FTM"})]


def dissect(packet: bytes) -> Packet:
    """A frame from a monitor interface, as scapy layers."""
    return RadioTap(packet)


bind_layers(Dot11Action, PublicAction, category=_PUBLIC)
bind_layers(PublicAction, FtmRequest, action=_FTM_REQUEST)
bind_layers(PublicAction, Ftm, action=_FTM)
bind_layers(FtmRequest, Dot11Elt)
