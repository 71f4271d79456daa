"""Gathers what is known of this host's radios, and judges none of it.

It needs no privilege, changes nothing, and records what it cannot read in place of raising.
"""

import array
import fcntl
import platform
import re
import socket
import struct
import subprocess
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from ftm_capture.backends.iw.program import Dialect, detect_dialect, find_iw
from ftm_capture.backends.nl80211.device import Device, describe_device, find_interface
from ftm_capture.backends.nl80211.link import Link
from ftm_capture.hostapd import find_hostapd
from ftm_capture.radio import RadioError

_ROOT = Path("/")
_CAP_NET_ADMIN, _CAP_NET_RAW = 12, 13
_WIRELESS_PCI_CLASS = "0x0280"
_SIOCETHTOOL, _ETHTOOL_GDRVINFO = 0x8946, 3
_DRIVER_INFO = struct.Struct("=I32s32s32s96x")
_MODELS = {
    "8086:24f3": "Intel AC8260",
    "8086:24f4": "Intel AC8260",
    "8086:24fd": "Intel AC8265",
    "8086:2526": "Intel AC9260",
    "8086:2723": "Intel AX200",
    "8086:2725": "Intel AX210",
}


@dataclass(frozen=True, kw_only=True)
class Card:
    """A Wi-Fi interface and the card behind it. Text that could not be read is empty."""

    interface: str
    model: str = ""
    """Its name if we know it, or else its PCI id."""
    driver: str = ""
    firmware: str = ""
    mac: str = ""
    is_up: bool = True
    rfkill: Literal["unblocked", "soft", "hard"] = "unblocked"
    mode: str = ""
    device: Device | None = None
    problem: str = ""
    """Why nl80211 did not describe the device."""


@dataclass(frozen=True, kw_only=True)
class Program:
    path: str = ""
    """Empty if it is not installed."""
    version: str = ""
    dialect: Dialect | None = None
    """Of an iw that can range."""
    problem: str = ""


@dataclass(frozen=True, kw_only=True)
class Host:
    """`dataclasses.asdict` of it is plain JSON."""

    kernel: str
    has_net_admin: bool
    has_net_raw: bool
    has_backport_driver: bool = False
    cards: tuple[Card, ...] = ()
    cards_without_interface: tuple[str, ...] = ()
    iw: Program = Program()
    hostapd: Program = Program()


def gather_facts(iw: Path | None = None) -> Host:
    """Look at this host. `iw` is the program to examine, if not the one on PATH."""
    capabilities = re.search(r"^CapEff:\s*(\w+)", _read(_ROOT / "proc/self/status"), re.MULTILINE)
    effective = int(capabilities[1], 16) if capabilities else 0
    interfaces = sorted(path.parent for path in _ROOT.glob("sys/class/net/*/phy80211"))
    return Host(
        kernel=platform.release(),
        has_net_admin=bool(effective >> _CAP_NET_ADMIN & 1),
        has_net_raw=bool(effective >> _CAP_NET_RAW & 1),
        has_backport_driver=(_ROOT / "sys/module/compat").is_dir(),  # Every backport needs it.
        cards=tuple(_with_nl80211(_card(folder)) for folder in interfaces),
        cards_without_interface=tuple(
            _model(folder)
            for folder in sorted(_ROOT.glob("sys/bus/pci/devices/*"))
            if _read(folder / "class").startswith(_WIRELESS_PCI_CLASS)
            and not any(folder.glob("net/*"))
        ),
        iw=_iw(iw),
        hostapd=_hostapd(),
    )


def _card(folder: Path) -> Card:
    driver = folder / "device/driver"
    hard, soft = (
        any(_read(switch) == "1" for switch in folder.glob(f"phy80211/rfkill*/{kind}"))
        for kind in ("hard", "soft")
    )
    return Card(
        interface=folder.name,
        model=_model(folder / "device"),
        driver=driver.resolve().name if driver.exists() else "",
        firmware=_firmware(folder.name),
        mac=_read(folder / "address"),
        is_up=bool(int(_read(folder / "flags") or "0", 16) & 1),
        rfkill="hard" if hard else "soft" if soft else "unblocked",
    )


def _with_nl80211(card: Card) -> Card:
    try:
        with Link() as link:
            interface = find_interface(link, card.interface)
            return replace(card, mode=interface.mode, device=describe_device(link, interface))
    except RadioError as error:
        return replace(card, problem=str(error))


def _model(device: Path) -> str:
    vendor, product = (_read(device / name).removeprefix("0x") for name in ("vendor", "device"))
    pci_id = f"{vendor}:{product}"
    return _MODELS.get(pci_id, f"PCI {pci_id}") if vendor and product else ""


def _firmware(interface: str) -> str:
    """What `ethtool -i` calls the firmware version."""
    info = array.array("B", _DRIVER_INFO.pack(_ETHTOOL_GDRVINFO, b"", b"", b""))
    request = struct.pack("16sP24x", interface.encode(errors="replace"), info.buffer_info()[0])
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as any_socket:
            fcntl.ioctl(any_socket, _SIOCETHTOOL, request)
    except OSError:
        return ""
    version: str = _DRIVER_INFO.unpack(info)[3].partition(b"\0")[0].decode(errors="replace")
    return "" if version == "N/A" else version


def _iw(program: Path | None) -> Program:
    found = Program()
    try:
        path = find_iw(program)
        found = Program(path=str(path), version=_version(path, "--version"))
        return replace(found, dialect=detect_dialect(path))
    except RadioError as error:
        return replace(found, problem=str(error))


def _hostapd() -> Program:
    try:
        path = find_hostapd()
    except RadioError as error:
        return Program(problem=str(error))
    return Program(path=str(path), version=_version(path, "-v"))


def _version(program: Path, option: str) -> str:
    try:
        ran = subprocess.run(
            [program, option], stdin=subprocess.DEVNULL, capture_output=True, timeout=5, check=False
        )
    except (OSError, subprocess.TimeoutExpired):
        return ""
    version = re.search(rb"\d+\.\d+[\w.-]{0,40}", ran.stdout + ran.stderr)
    return version[0].decode() if version else ""


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
