"""An FTM responder: a hostapd configuration, and a hostapd that is kept running on it."""

import logging
import re
import secrets
import time
from pathlib import Path

from ftm_capture._child import INPUT_PATH, Child, checked_interface, find_program
from ftm_capture.channels import centre_mhz, channel_number
from ftm_capture.radio import Channel, RadioError, RadioLostError
from ftm_engine.errors import quoted
from ftm_engine.venue import band_of

_logger = logging.getLogger(__name__)

_START_S = 30.0
_RADAR_CHECK_S = 630.0
"""Listening for radar takes up to ten minutes before an access point may start."""
_RESTART_WAITS_S = (1.0, 2.0, 4.0, 8.0, 16.0)
_STEADY_S = 60.0
"""After answering for this long, earlier failures are forgotten."""
_LONGEST_LCI_BYTES = 252
"""A measurement report element holds 255 bytes, and its header takes three."""

_OPERATING_CLASS_6GHZ = {20: 131, 40: 132, 80: 133, 160: 134}
_WIDTH_CODE = {20: 0, 40: 0, 80: 1, 160: 2}
_NO_RESPONDER = "Not configuring FTM responder"
_NO_RADAR_CHECK = "could not get valid channel"
_HOPELESS = {_NO_RESPONDER: "cannot answer FTM requests", _NO_RADAR_CHECK: "cannot use the channel"}
"""After these hostapd runs on, as a plain access point or as none. A restart cannot help."""
_CHOOSE_A_CHANNEL = (
    "Set your country with `iw reg set XX`, and choose a frequency and width that lie within the "
    "responder channels that `ftm doctor` lists. Intel cards other than the AC8260 may respond on "
    "2.4 GHz only."
)
_NARROWED = re.compile("20/40 MHz operation not permitted|Fallback to 20 MHz")
_CURES = {
    _NO_RESPONDER: "The driver does not offer to respond. An AC8260 needs the patched driver.",
    "unknown configuration item": "Install a newer hostapd, built with 802.11ac and 802.11ax.",
    "No such device": "Check the interface's name; `iw dev` lists them.",
    "generic netlink not found": "This kernel has no Wi-Fi support loaded. Check the driver.",
    "Operation not permitted": "Run as root, or with CAP_NET_ADMIN and CAP_NET_RAW.",
    "RF-kill": "Run `rfkill unblock wifi`.",
    "WLAN soft blocked": "Run `rfkill unblock wifi`.",
    "WLAN hard blocked": "Turn on the radio key, or Wi-Fi in the BIOS.",
    "Could not configure driver mode": "Stop NetworkManager and wpa_supplicant from using it.",
    "not allowed for AP mode": _CHOOSE_A_CHANNEL,
    "does not support configured": _CHOOSE_A_CHANNEL,
    _NO_RADAR_CHECK: f"The width takes in channels that need radar detection. {_CHOOSE_A_CHANNEL}",
}


def find_hostapd() -> Path:
    if found := find_program("hostapd"):
        return found
    raise RadioError("hostapd is not installed, and a responder needs it. Install hostapd.")


def configuration(interface: str, channel: Channel, lci: bytes | None = None) -> str:
    """The text of a hostapd.conf. Nobody knows its password, so nobody can join the network."""
    if lci and len(lci) > _LONGEST_LCI_BYTES:
        raise RadioError(f"an LCI holds at most {_LONGEST_LCI_BYTES} bytes, not {len(lci)}.")
    settings = {
        "interface": checked_interface(interface),
        "driver": "nl80211",
        "ssid": "ftmstack",
        **_channel_settings(channel),
        **_security_settings(channel),
        "ftm_responder": 1,
        **({"lci": lci.hex()} if lci else {}),
    }
    return "".join(f"{key}={value}\n" for key, value in settings.items())


def _channel_settings(channel: Channel) -> dict[str, object]:
    primary, width, band = channel.frequency_mhz, channel.width_mhz, band_of(channel.frequency_mhz)
    centre = centre_mhz(channel)
    if width not in _WIDTH_CODE:
        raise RadioError(f"the responder cannot use {width} MHz. Choose 160 MHz or less.")
    settings: dict[str, object] = {
        "hw_mode": "g" if band == "2.4" else "a",
        "channel": channel_number(primary),
        "wmm_enabled": 1,
    }
    if band == "6":
        return settings | {
            "op_class": 136 if primary == 5935 else _OPERATING_CLASS_6GHZ[width],
            "ieee80211ax": 1,
            "he_oper_chwidth": _WIDTH_CODE[width],
            "he_oper_centr_freq_seg0_idx": channel_number(centre),
        }
    settings["ieee80211n"] = 1
    if width >= 40:
        is_lower_of_its_pair = (primary - (centre - width // 2)) % 40 < 20
        settings["ht_capab"] = "[HT40+]" if is_lower_of_its_pair else "[HT40-]"
    if width >= 80:
        settings["ieee80211ac"] = 1
        settings["vht_oper_chwidth"] = _WIDTH_CODE[width]
        settings["vht_oper_centr_freq_seg0_idx"] = channel_number(centre)
    if width == 160:
        settings["vht_capab"] = "[VHT160]"
    return settings


def _security_settings(channel: Channel) -> dict[str, object]:
    """Ranging needs no association, and an open network would be a way into the host."""
    common = {"wpa": 2, "rsn_pairwise": "CCMP", "wpa_passphrase": secrets.token_hex(24)}
    if band_of(channel.frequency_mhz) == "6":  # 6 GHz allows WPA3 alone.
        return common | {"wpa_key_mgmt": "SAE", "ieee80211w": 2, "sae_pwe": 1}
    return common | {"wpa_key_mgmt": "WPA-PSK"}


class Responder:
    """Starts hostapd, and returns at once. Call `check` often, and `close` at the end."""

    def __init__(self, interface: str, channel: Channel, lci: bytes | None = None) -> None:
        self._interface = interface
        self._configuration = configuration(interface, channel, lci)
        self._program = find_hostapd()
        self._child: Child | None = None
        self._restart_at_s: float | None = None
        self._up_since_s: float | None = None
        self._has_been_up = False
        self._failures = 0
        self._start()

    @property
    def is_up(self) -> bool:
        """Whether hostapd had the access point running at the last `check`."""
        return self._up_since_s is not None

    def check(self) -> None:
        """Read what hostapd says, and restart it if it has failed. Never waits.

        Raises `RadioError` if it cannot start at all, and `RadioLostError` if it keeps failing.
        """
        if self._restart_at_s is not None and time.monotonic() >= self._restart_at_s:
            self._start()
        if not (child := self._child):
            return
        for line in child.read(0):
            self._note(line)
        if self._sign in _HOPELESS:
            self._has_been_up = False
            self._fail(child, _HOPELESS[self._sign])
        elif child.ended:
            self._fail(child, "stopped")
        elif not self.is_up and time.monotonic() > self._deadline_s:
            self._fail(child, "did not bring the access point up")

    def close(self) -> None:
        """Stop hostapd, and let it hand the interface back. Closing twice is harmless."""
        self._stop(grace_s=3.0)

    def _start(self) -> None:
        self._restart_at_s, self._sign, self._cause = None, "", ""
        self._deadline_s = time.monotonic() + _START_S
        self._child = Child([self._program, INPUT_PATH], self._configuration)

    def _stop(self, grace_s: float) -> None:
        if self._child:
            self._child.stop(grace_s)
        self._child = self._restart_at_s = self._up_since_s = None

    def _note(self, line: str) -> None:
        now_s = time.monotonic()
        if "AP-ENABLED" in line or ("INTERFACE-ENABLED" in line and self._has_been_up):
            self._up_since_s, self._has_been_up = now_s, True
        elif "-DISABLED" in line or "INTERFACE-UNAVAILABLE" in line:
            self._went_down(now_s)
        elif "DFS-CAC-START" in line:
            self._deadline_s = now_s + _RADAR_CHECK_S
        elif _NARROWED.search(line):
            _logger.warning(
                "%s responds on 20 MHz only, because of other networks. Choose another channel.",
                self._interface,
            )
        else:
            sign = next((sign for sign in _CURES if sign in line), "")
            if sign in _HOPELESS or (sign and not self._sign):  # Later lines follow from the first.
                self._sign, self._cause = sign, line.strip()

    def _went_down(self, now_s: float) -> None:
        if self._up_since_s is not None:
            if now_s - self._up_since_s >= _STEADY_S:
                self._failures = 0
            self._up_since_s, self._deadline_s = None, now_s + _START_S

    def _fail(self, child: Child, what: str) -> None:
        now_s = time.monotonic()
        self._went_down(now_s)
        self._stop(grace_s=0.2)
        said = f"Its last words: {child.last_words}"
        if self._cause:
            said = f"It says {quoted(self._cause, 200)}"
        cure = _CURES.get(self._sign, "Run `ftm doctor`, and see the kernel's log with `dmesg`.")
        message = f"hostapd on {self._interface} {what}. {said}. {cure}"
        if not self._has_been_up:
            raise RadioError(message)
        if self._failures == len(_RESTART_WAITS_S):
            raise RadioLostError(f"after {self._failures} restarts, {message}")
        wait_s = _RESTART_WAITS_S[self._failures]
        _logger.warning("%s Starting it again in %g s.", message, wait_s)
        self._failures += 1
        self._restart_at_s = now_s + wait_s
