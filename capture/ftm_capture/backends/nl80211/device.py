"""What nl80211 says of an interface and of the card behind it. Asking needs no privilege."""

import errno
from collections.abc import Sequence
from dataclasses import dataclass

from ftm_capture.backends.nl80211.constants import Command, Feature, InterfaceType, Preamble, Width
from ftm_capture.backends.nl80211.link import KernelError, Link
from ftm_capture.backends.nl80211.messages import Attributes
from ftm_capture.radio import RadioError, RadioLostError
from ftm_engine.errors import quoted

ALL_PEERS = 0xFFFF
"""As `Device.stamped_peers`: the card stamps frames to and from any address."""


@dataclass(frozen=True)
class Interface:
    name: str
    index: int
    wiphy: int
    mac: str
    mode: str
    """station, ap, monitor or other."""
    frequency_mhz: int | None = None
    """The channel that it is joined to, or serving."""


@dataclass(frozen=True, kw_only=True)
class RangingLimits:
    """What a card's FTM initiator offers. A limit of None means that it states none."""

    max_peers: int
    widths_mhz: tuple[int, ...]
    preambles: tuple[str, ...]
    options: tuple[str, ...]
    """Of asap, non-asap, lci, civic, trigger-based and non-trigger-based."""
    max_bursts_exponent: int | None = None
    max_samples_per_burst: int | None = None


@dataclass(frozen=True, kw_only=True)
class Device:
    """A card, which nl80211 calls a wiphy."""

    ranging: RangingLimits | None = None
    responds: bool = False
    """It advertises the FTM responder feature, and can be an access point."""
    stamped_peers: int = 0
    """For how many addresses it gives hardware timestamps of frames."""
    registers_multicast: bool = False
    longest_stay_ms: int = 0
    """How long one request may hold it on a channel that it has not joined."""
    access_point_mhz: tuple[int, ...] = ()
    """The channels on which its regulatory rules let it start a network with no radar check."""

    @property
    def stamps_broadcasts(self) -> bool:
        """A position takes stamps of four stations, and a station also stamps what it sends."""
        return self.stamped_peers > 4


@dataclass(frozen=True)
class ResponderStatistics:
    """A responder's counts of sessions and triggers; None where the driver keeps none."""

    succeeded: int | None
    partly_succeeded: int | None
    failed: int | None
    asap: int | None
    non_asap: int | None
    total_duration_ms: int | None
    unknown_triggers: int | None
    reschedule_requests: int | None
    out_of_window_triggers: int | None


_BANDS_MHZ = range(2400, 7200)
"""A card may also have channels at 900 MHz or 60 GHz, which ftmstack cannot use."""
_MODES = {mode.value: mode.name.lower() for mode in InterfaceType}
_OPTIONS = {
    "ASAP": "asap",
    "NON_ASAP": "non-asap",
    "REQ_LCI": "lci",
    "REQ_CIVICLOC": "civic",
    "TRIGGER_BASED": "trigger-based",
    "NON_TRIGGER_BASED": "non-trigger-based",
}


def list_interfaces(link: Link) -> list[Interface]:
    return [
        Interface(
            str(found["IFNAME"]),
            found["IFINDEX"],
            found["WIPHY"],
            found["MAC"].hex(":"),
            _MODES.get(found["IFTYPE"], "other"),
            found.get("WIPHY_FREQ"),
        )
        for found in link.dump("list the Wi-Fi interfaces", Command.GET_INTERFACE)
        if "IFNAME" in found  # A P2P device has no network interface.
    ]


def find_interface(link: Link, name: str) -> Interface:
    """The interface of this name, or with no name the only one."""
    interfaces = list_interfaces(link)
    matching = [each for each in interfaces if name in ("", each.name)]
    if len(matching) == 1:
        return matching[0]
    names = ", ".join(each.name for each in interfaces)
    if matching:
        raise RadioError(f"there are several Wi-Fi interfaces. Name one of {names}.")
    missing = f"there is no Wi-Fi interface {quoted(name) if name else 'here'}"
    raise RadioLostError(
        f"{missing}. " + (f"Choose from {names}." if names else "Run `ftm doctor`.")
    )


def describe_device(link: Link, interface: Interface) -> Device:
    """Peer measurement and timestamps appear only in a split dump, which comes in many parts."""
    parts = link.dump(
        f"read the capabilities of {interface.name}",
        Command.GET_WIPHY,
        WIPHY=interface.wiphy,
        SPLIT_WIPHY_DUMP=True,
    )
    parts = [part for part in parts if part.get("WIPHY") == interface.wiphy]
    wiphy = {name: value for part in parts for name, value in part.items()}
    features = int.from_bytes(wiphy.get("EXT_FEATURES", b""), "little")
    modes = wiphy.get("SUPPORTED_IFTYPES", {})
    return Device(
        ranging=_ranging_limits(wiphy.get("PEER_MEASUREMENTS", {})),
        responds=bool(features >> Feature.ENABLE_FTM_RESPONDER & 1) and "AP" in modes,
        stamped_peers=wiphy.get("MAX_HW_TIMESTAMP_PEERS", 0),
        registers_multicast=bool(features >> Feature.MULTICAST_REGISTRATIONS & 1),
        longest_stay_ms=wiphy.get("MAX_REMAIN_ON_CHANNEL_DURATION", 0),
        access_point_mhz=_access_point_mhz(parts),
    )


def responder_statistics(link: Link, interface: Interface) -> ResponderStatistics | None:
    """None unless the interface is serving as an access point whose driver keeps counts."""
    action = f"read the responder statistics of {interface.name}"
    try:
        reply = link.request(action, Command.GET_FTM_RESPONDER_STATS, IFINDEX=interface.index)
    except KernelError as error:
        if error.code in (errno.EOPNOTSUPP, errno.ENODATA, errno.EINVAL):
            return None
        raise
    count = reply.get("FTM_RESPONDER_STATS", {}).get
    return ResponderStatistics(
        succeeded=count("SUCCESS_NUM"),
        partly_succeeded=count("PARTIAL_NUM"),
        failed=count("FAILED_NUM"),
        asap=count("ASAP_NUM"),
        non_asap=count("NON_ASAP_NUM"),
        total_duration_ms=count("TOTAL_DURATION_MSEC"),
        unknown_triggers=count("UNKNOWN_TRIGGERS_NUM"),
        reschedule_requests=count("RESCHEDULE_REQUESTS_NUM"),
        out_of_window_triggers=count("OUT_OF_WINDOW_TRIGGERS_NUM"),
    )


def _ranging_limits(measurements: Attributes) -> RangingLimits | None:
    ftm = measurements.get("TYPE_CAPA", {}).get("FTM")
    if ftm is None or not measurements.get("MAX_PEERS"):
        return None
    return RangingLimits(
        max_peers=measurements["MAX_PEERS"],
        widths_mhz=tuple(sorted({w.mhz for w in Width if ftm.get("BANDWIDTHS", 0) >> w & 1})),
        preambles=tuple(p.name.lower() for p in Preamble if ftm.get("PREAMBLES", 0) >> p & 1),
        options=tuple(option for name, option in _OPTIONS.items() if name in ftm),
        max_bursts_exponent=ftm.get("MAX_BURSTS_EXPONENT"),
        max_samples_per_burst=ftm.get("MAX_FTMS_PER_BURST"),
    )


def _access_point_mhz(parts: Sequence[Attributes]) -> tuple[int, ...]:
    return tuple(
        channel["FREQ"]
        for part in parts
        for band in part.get("WIPHY_BANDS", [])
        for channel in band.get("FREQS", [])
        if not channel.keys() & {"DISABLED", "NO_IR", "RADAR"} and channel["FREQ"] in _BANDS_MHZ
    )
