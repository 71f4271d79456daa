"""nl80211's attributes on pyroute2's `nla`, and their translation to and from plain dictionaries.

pyroute2's own nl80211 message leaves peer measurements as hex, has no hardware timestamps, and
reads the 64-bit cookie of an acknowledgement as one byte. So the attributes used are declared here.
An attribute's key is the end of its name in the kernel's header; `header_prefix` is the start.
"""

import struct
import sys
from collections.abc import Mapping
from typing import Any, TypeAlias

from pyroute2.netlink import NLA_F_NESTED, genlmsg, nla, nla_base_string, nlmsg

Attributes: TypeAlias = Mapping[str, Any]
"""Values are numbers, bytes, text, True for a flag, `Attributes` or a list of `Attributes`."""

_Declaration: TypeAlias = tuple[int, Any]


class _Nest(nla):  # type: ignore[misc]
    __slots__ = ()

    def decode(self) -> None:
        super().decode()
        if self.length < 4:  # pyroute2 would read such an array entry for ever.
            raise ValueError("an attribute is shorter than its header")


def _declare(base: type, header_prefix: str, /, **attributes: _Declaration) -> Any:
    """A pyroute2 class. A type is one of its atoms by name, a nest, or [nest] for an array."""
    members: dict[str, Any] = {"header_prefix": header_prefix, "__slots__": ()}
    nla_map = []
    for name, (number, kind) in attributes.items():
        if isinstance(kind, str):
            nla_map.append((number, name, kind, 0))
        else:
            is_array = isinstance(kind, list)
            members[f"nest_{name}"] = kind[0] if is_array else kind
            nla_map.append((number, name, "*" * is_array + f"nest_{name}", NLA_F_NESTED))
    return type(header_prefix, (base,), {**members, "nla_map": tuple(nla_map)})


_FTM_CAPABILITIES = _declare(
    _Nest,
    "NL80211_PMSR_FTM_CAPA_ATTR_",
    ASAP=(1, "flag"),
    NON_ASAP=(2, "flag"),
    REQ_LCI=(3, "flag"),
    REQ_CIVICLOC=(4, "flag"),
    PREAMBLES=(5, "uint32"),
    BANDWIDTHS=(6, "uint32"),
    MAX_BURSTS_EXPONENT=(7, "uint32"),
    MAX_FTMS_PER_BURST=(8, "uint32"),
    TRIGGER_BASED=(9, "flag"),
    NON_TRIGGER_BASED=(10, "flag"),
)
_FTM_REQUEST = _declare(
    _Nest,
    "NL80211_PMSR_FTM_REQ_ATTR_",
    ASAP=(1, "flag"),
    PREAMBLE=(2, "uint32"),
    NUM_BURSTS_EXP=(3, "uint8"),
    BURST_PERIOD=(4, "uint16"),
    BURST_DURATION=(5, "uint8"),
    FTMS_PER_BURST=(6, "uint8"),
    NUM_FTMR_RETRIES=(7, "uint8"),
    REQUEST_LCI=(8, "flag"),
    REQUEST_CIVICLOC=(9, "flag"),
    TRIGGER_BASED=(10, "flag"),
    NON_TRIGGER_BASED=(11, "flag"),
    LMR_FEEDBACK=(12, "flag"),
    BSS_COLOR=(13, "uint8"),
)
_FTM_RESULT = _declare(
    _Nest,
    "NL80211_PMSR_FTM_RESP_ATTR_",
    FAIL_REASON=(1, "uint32"),
    BUSY_RETRY_TIME=(5, "uint32"),
    RSSI_AVG=(9, "int32"),
    RTT_AVG=(13, "int64"),
    RTT_VARIANCE=(14, "uint64"),
    DIST_AVG=(16, "int64"),
    DIST_VARIANCE=(17, "uint64"),
    LCI=(19, "cdata"),
)


def _by_type(ftm: type) -> Any:
    return _declare(_Nest, "NL80211_PMSR_TYPE_", FTM=(1, ftm))


_CHANNEL = {
    "WIPHY_FREQ": (38, "uint32"),
    "CHANNEL_WIDTH": (159, "uint32"),
    "CENTER_FREQ1": (160, "uint32"),
}
_PEER_RESULT = _declare(
    _Nest,
    "NL80211_PMSR_RESP_ATTR_",
    DATA=(1, _by_type(_FTM_RESULT)),
    STATUS=(2, "uint32"),
    FINAL=(5, "flag"),
)
_PEER = _declare(
    _Nest,
    "NL80211_PMSR_PEER_ATTR_",
    ADDR=(1, "cdata"),
    CHAN=(2, _declare(_Nest, "NL80211_ATTR_", **_CHANNEL)),
    REQ=(3, _declare(_Nest, "NL80211_PMSR_REQ_ATTR_", DATA=(1, _by_type(_FTM_REQUEST)))),
    RESP=(4, _PEER_RESULT),
)
_MEASUREMENTS = _declare(
    _Nest,
    "NL80211_PMSR_ATTR_",
    MAX_PEERS=(1, "uint32"),
    TYPE_CAPA=(4, _by_type(_FTM_CAPABILITIES)),
    PEERS=(5, [_PEER]),
)
_RESPONDER_STATISTICS = _declare(
    _Nest,
    "NL80211_FTM_STATS_",
    SUCCESS_NUM=(1, "uint32"),
    PARTIAL_NUM=(2, "uint32"),
    FAILED_NUM=(3, "uint32"),
    ASAP_NUM=(4, "uint32"),
    NON_ASAP_NUM=(5, "uint32"),
    TOTAL_DURATION_MSEC=(6, "uint64"),
    UNKNOWN_TRIGGERS_NUM=(7, "uint32"),
    RESCHEDULE_REQUESTS_NUM=(8, "uint32"),
    OUT_OF_WINDOW_TRIGGERS_NUM=(9, "uint32"),
)
_BSS = _declare(
    _Nest,
    "NL80211_BSS_",
    BSSID=(1, "cdata"),
    FREQUENCY=(2, "uint32"),
    INFORMATION_ELEMENTS=(6, "cdata"),
    SIGNAL_MBM=(7, "int32"),
    BEACON_IES=(11, "cdata"),
)
_FREQUENCY = _declare(
    _Nest,
    "NL80211_FREQUENCY_ATTR_",
    FREQ=(1, "uint32"),
    DISABLED=(2, "flag"),
    NO_IR=(3, "flag"),
    RADAR=(5, "flag"),
)

NL80211 = _declare(
    genlmsg,
    "NL80211_ATTR_",
    WIPHY=(1, "uint32"),
    IFINDEX=(3, "uint32"),
    IFNAME=(4, "asciiz"),
    IFTYPE=(5, "uint32"),
    MAC=(6, "cdata"),
    WIPHY_BANDS=(22, [_declare(_Nest, "NL80211_BAND_ATTR_", FREQS=(1, [_FREQUENCY]))]),
    SUPPORTED_IFTYPES=(32, _declare(_Nest, "NL80211_IFTYPE_", AP=(3, "flag"))),
    SCAN_SSIDS=(45, "cdata"),
    BSS=(47, _BSS),
    FRAME=(51, "cdata"),
    DURATION=(87, "uint32"),
    COOKIE=(88, "uint64"),
    FRAME_MATCH=(91, "cdata"),
    OFFCHANNEL_TX_OK=(108, "flag"),
    MAX_REMAIN_ON_CHANNEL_DURATION=(111, "uint32"),
    RX_SIGNAL_DBM=(151, "int32"),
    SPLIT_WIPHY_DUMP=(174, "flag"),
    EXT_FEATURES=(217, "cdata"),
    FTM_RESPONDER_STATS=(271, _RESPONDER_STATISTICS),
    TIMEOUT=(272, "uint32"),
    PEER_MEASUREMENTS=(273, _MEASUREMENTS),
    RECEIVE_MULTICAST=(289, "flag"),
    TX_HW_TIMESTAMP=(319, "uint64"),
    RX_HW_TIMESTAMP=(320, "uint64"),
    MAX_HW_TIMESTAMP_PEERS=(323, "uint16"),
    HW_TIMESTAMP_ENABLED=(324, "flag"),
    **_CHANNEL,
)
CONTROL = _declare(
    genlmsg,
    "CTRL_ATTR_",
    FAMILY_ID=(1, "uint16"),
    FAMILY_NAME=(2, "asciiz"),
    MCAST_GROUPS=(
        7,
        [_declare(_Nest, "CTRL_ATTR_MCAST_GRP_", NAME=(1, "asciiz"), ID=(2, "uint32"))],
    ),
)
EXTENDED_ACK = _declare(nlmsg, "NLMSGERR_ATTR_", MSG=(1, "asciiz"), COOKIE=(3, "uint64"))

_GENERIC_HEADER_BYTES, _ATTRIBUTE_HEADER = 20, struct.Struct("=HH")
_OF_A_FRAME = {
    number: (name, kind)
    for number, name, kind, _ in NL80211.nla_map
    if name in ("IFINDEX", "FRAME", "RX_SIGNAL_DBM", "RX_HW_TIMESTAMP")
}


def encode(kind: Any, header: Mapping[str, int], command: int, attributes: Attributes) -> bytes:
    """A whole message. Attributes that are None or False are left out."""
    message = kind()
    message["header"].update(header)
    message.update(_nested(attributes), cmd=command, version=1)
    message.encode()
    return bytes(message.data)


def decode(kind: Any, data: bytes) -> Attributes:
    """The declared attributes of a whole message. Raises ValueError if it is malformed."""
    message = kind(data)
    try:
        message.decode()
        attributes: Attributes = _plain(message)
    except Exception as error:  # pyroute2 lets struct's errors and several of its own through.
        raise ValueError(f"malformed netlink message: {error}") from error
    return attributes


def decode_frame(data: bytes) -> Attributes:
    """`decode` for the notice of a received frame, which is flat and can come very often."""
    attributes: dict[str, Any] = {}
    at = _GENERIC_HEADER_BYTES
    while at + 4 <= len(data):
        length, number = _ATTRIBUTE_HEADER.unpack_from(data, at)
        if not 4 <= length <= len(data) - at:
            raise ValueError("malformed netlink message: an attribute does not fit")
        if number in _OF_A_FRAME:
            (name, kind), value = _OF_A_FRAME[number], data[at + 4 : at + length]
            attributes[name] = (
                value
                if kind == "cdata"
                else int.from_bytes(value, sys.byteorder, signed=kind.startswith("int"))
            )
        at += (length + 3) & ~3
    return attributes


def _nested(value: Any) -> Any:
    if isinstance(value, Mapping):
        given = ((k, v) for k, v in value.items() if v is not None and v is not False)
        return {"attrs": [(name, _nested(item)) for name, item in given]}
    return [_nested(item) for item in value] if isinstance(value, list) else value


def _plain(node: Any) -> Any:
    if node._nla_array:
        return [_plain(cell) for cell in node.value]
    if not node.nla_map:
        if not isinstance(node, nla_base_string) and node.length < 4 + node.get_size():
            raise ValueError("a number is cut short")  # pyroute2 has read on past its end.
        return node.getvalue()
    # pyroute2's own accessors would log a traceback for a bad attribute and return its bytes.
    children = dict(slot.cell for slot in node["attrs"] if slot.name != "UNKNOWN")
    for child in children.values():
        child.decode()
    return {name: _plain(child) for name, child in children.items()}
