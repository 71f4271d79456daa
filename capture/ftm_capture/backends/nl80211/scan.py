"""Scanning: which access points are near, on what channel, and which advertise FTM."""

import errno
import logging
import time
from dataclasses import dataclass

from ftm_capture.backends.nl80211.constants import Command
from ftm_capture.backends.nl80211.device import Interface, find_interface
from ftm_capture.backends.nl80211.elements import (
    advertises_ftm,
    channel_of,
    split_elements,
    ssid_of,
)
from ftm_capture.backends.nl80211.link import KernelError, Link, wait
from ftm_capture.backends.nl80211.messages import Attributes
from ftm_capture.radio import Channel, RadioError

_SCAN_TIMEOUT_S = 30.0
_ANY_SSID = b"\x04\x00\x01\x00"
"""A list of one empty attribute: probe for every network."""
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class AccessPoint:
    mac: str
    ssid: str
    channel: Channel
    rssi_dbm: float | None
    advertises_ftm: bool
    """Some answer FTM requests without advertising it."""


def scan(name: str = "") -> list[AccessPoint]:
    """Every access point that an interface hears: responders first, then the strongest."""
    with Link("scan") as link:
        interface = find_interface(link, name)
        if _trigger(link, interface):
            _await_results(link, interface)
        action = f"read the scan of {interface.name}"
        parts = link.dump(action, Command.GET_SCAN, IFINDEX=interface.index)
    entries = [part.get("BSS", {}) for part in parts]
    heard = [_access_point(bss) for bss in entries if bss.keys() >= {"BSSID", "FREQUENCY"}]
    return sorted(heard, key=lambda ap: (not ap.advertises_ftm, -(ap.rssi_dbm or -999), ap.mac))


def _trigger(link: Link, interface: Interface) -> bool:
    """Whether a scan is under way, ours or another program's."""
    try:
        link.request(
            f"scan on {interface.name}",
            Command.TRIGGER_SCAN,
            IFINDEX=interface.index,
            SCAN_SSIDS=_ANY_SSID,
        )
    except KernelError as error:
        if error.code == errno.EPERM:
            _log.warning("Only root may scan. These are the results of the system's last scan.")
            return False
        if error.code != errno.EBUSY:
            raise
    return True


def _await_results(link: Link, interface: Interface) -> None:
    deadline = time.monotonic() + _SCAN_TIMEOUT_S
    while time.monotonic() < deadline:
        wait([link], deadline - time.monotonic())
        for command, attributes in link.notices():
            if attributes.get("WIPHY") != interface.wiphy:
                continue
            if command == Command.SCAN_ABORTED:
                _log.warning("The scan was cut short, so some access points may be missing.")
            if command in (Command.NEW_SCAN_RESULTS, Command.SCAN_ABORTED):
                return
    raise RadioError(
        f"the scan on {interface.name} did not end in {_SCAN_TIMEOUT_S:g} s. "
        "Stop other programs that use the card, and try again."
    )


def _access_point(bss: Attributes) -> AccessPoint:
    elements = split_elements(bss.get("BEACON_IES", b""))
    elements |= split_elements(bss.get("INFORMATION_ELEMENTS", b""))  # The newer, if they differ.
    return AccessPoint(
        bss["BSSID"].hex(":"),
        ssid_of(elements),
        channel_of(elements, bss["FREQUENCY"]),
        bss["SIGNAL_MBM"] / 100 if "SIGNAL_MBM" in bss else None,
        advertises_ftm(elements),
    )
