"""Radios of mac80211_hwsim, and the medium between them. The numbers are mac80211_hwsim.h's."""

import os
import select
import socket
import struct
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from ftm_engine.units import M_PER_PS
from tests.capture.fake_kernel import NESTED, address, message, number, put, put_int
from tests.kernel.system import sh

_REGISTER, _FRAME, _TX_INFO_FRAME, _NEW_RADIO, _DEL_RADIO = 1, 2, 3, 4, 5
_START_PMSR, _REPORT_PMSR = 9, 11
_RECEIVER, _TRANSMITTER, _BYTES, _FLAGS, _RX_RATE, _SIGNAL, _TX_INFO, _COOKIE = range(1, 9)
_RADIO_ID, _FREQ, _PERM_ADDR, _PMSR_SUPPORT, _PMSR_REQUEST, _PMSR_RESULT = 10, 19, 22, 26, 27, 28
_ERROR, _ACKED = 2, 4
_SIZES = {"BURST_INDEX": "H", "BUSY_RETRY_TIME": "B", "RSSI_AVG": "i", "FAIL_REASON": "I"}
_BURST_S = 0.05
"""No card answers before its request is acknowledged. If the medium does, iw misses the answer."""
SIGNAL_DBM = -47


@dataclass(frozen=True)
class Card:
    """What a radio offers as an FTM initiator; by default, much what iwlwifi offers."""

    max_peers: int = 5
    widths: tuple = ("20_NOHT", "20", "40", "80", "160")
    preambles: tuple = ("LEGACY", "HT", "VHT", "HE")
    options: tuple = (
        *("ASAP", "NON_ASAP", "REQ_LCI", "REQ_CIVICLOC", "TRIGGER_BASED", "NON_TRIGGER_BASED"),
    )
    max_bursts_exponent: int = 15
    max_ftms_per_burst: int = 0

    def attribute(self):
        prefix = "PMSR_FTM_CAPA_ATTR_"
        ftm = _nest(
            "PMSR_TYPE_FTM",
            *(put(prefix + option) for option in self.options),
            put_int(prefix + "PREAMBLES", "I", _mask("PREAMBLE_", self.preambles)),
            put_int(prefix + "BANDWIDTHS", "I", _mask("CHAN_WIDTH_", self.widths)),
            put_int(prefix + "MAX_BURSTS_EXPONENT", "B", self.max_bursts_exponent),
            put_int(prefix + "MAX_FTMS_PER_BURST", "B", self.max_ftms_per_burst),
        )
        most = put_int("PMSR_ATTR_MAX_PEERS", "I", self.max_peers)
        return _nest(_PMSR_SUPPORT, most, _nest("PMSR_ATTR_TYPE_CAPA", ftm))


class Radios:
    """Until a `Medium` starts, the kernel itself carries their frames, and stamps them."""

    def __init__(self):
        self._link, self._ids, self.macs = _Link(), {}, {}

    def add(self, name, card=None, mac=None):
        """A radio whose interface has this name and is up. With no card it cannot range."""
        mac = mac or f"02:00:00:00:aa:{len(self.macs):02x}"
        offer = card.attribute() if card else b""
        self._ids[name] = self._link.request(_NEW_RADIO, put(_PERM_ADDR, address(mac)), offer)
        self.macs[name] = mac
        (born,) = Path(f"/sys/class/mac80211_hwsim/hwsim{self._ids[name]}/net").iterdir()
        sh(f"ip link set {born.name} name {name} up")
        return name

    def add_monitor(self, name, card=None):
        sh(f"ip link set {self.add(name, card)} down")
        sh(f"iw dev {name} set type monitor")
        sh(f"ip link set {name} up")
        return name

    def remove(self, name):
        self._link.request(_DEL_RADIO, put_int(_RADIO_ID, "I", self._ids.pop(name)))

    def close(self):
        for name in list(self._ids):
            self.remove(name)
        self._link.close()


def burst(status="SUCCESS", final=True, **ftm):
    """One result for a peer. FTM attributes are given by name: RTT_AVG=53370."""
    fields = []
    for name, value in ftm.items():
        attribute = "PMSR_FTM_RESP_ATTR_" + name
        value = number("PMSR_FTM_FAILURE_" + value) if isinstance(value, str) else value
        is_bytes = isinstance(value, bytes)
        fields.append(
            put(attribute, value) if is_bytes else put_int(attribute, _SIZES.get(name, "q"), value)
        )
    return _nest(
        "PMSR_PEER_ATTR_RESP",
        put_int("PMSR_RESP_ATTR_STATUS", "I", number("PMSR_STATUS_" + status)),
        put_int("PMSR_RESP_ATTR_HOST_TIME", "Q", 912_345_678_901),
        put("PMSR_RESP_ATTR_FINAL") if final else b"",
        _nest("PMSR_RESP_ATTR_DATA", _nest("PMSR_TYPE_FTM", *fields)),
    )


def ranged(range_m, rssi_dbm=-58):
    return burst(RTT_AVG=round(2 * range_m / M_PER_PS), RSSI_AVG=round(rssi_dbm))


def failed(reason="NO_RESPONSE"):
    return burst("FAILURE", FAIL_REASON=reason)


class Medium:
    """Carries every frame to every radio, and answers each peer of a measurement.

    `answer(mac, frequency_mhz)` gives a peer's bursts; None leaves the whole request unanswered.
    """

    def __init__(self, radios, answer):
        self.answer, self._radios = answer, radios
        self.asked = []
        """Each request as the driver was given it: per peer, the address, channel and options."""
        self.access_points = {}
        """By address: the frequency and bytes of its last 802.11 beacon."""
        self._link, self._closing = _Link(), threading.Event()
        self._link.request(_REGISTER)
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self):
        self._closing.set()
        self._thread.join()
        self._link.close()

    def _serve(self):
        while not self._closing.is_set():
            if select.select([self._link], [], [], 0.1)[0]:
                data = self._link.recv(1 << 16)
                if data[4] == _ERROR:  # A radio that is off, or on another channel, refuses frames.
                    continue
                command, found = data[16], dict(_attributes(data[20:]))
                if command == _FRAME:
                    self._carry(found)
                elif command == _START_PMSR:
                    self._measure(found)

    def _carry(self, found):
        frame, sender = found[_BYTES], found[_TRANSMITTER]
        signal = put_int(_SIGNAL, "i", SIGNAL_DBM)
        heard = put(_BYTES, frame) + put(_FREQ, found[_FREQ]) + put_int(_RX_RATE, "I", 0) + signal
        for receiver in set(map(address, list(self._radios.macs.values()))) - {sender}:
            self._link.tell(_FRAME, put(_RECEIVER, receiver), heard)
        echo = (put(kind, found[kind]) for kind in (_TRANSMITTER, _COOKIE, _TX_INFO))
        flags = put_int(_FLAGS, "I", _integer(found[_FLAGS]) | _ACKED)
        self._link.tell(_TX_INFO_FRAME, *echo, flags, signal)
        if frame[0] == 0x80:
            self.access_points[sender.hex(":")] = _integer(found[_FREQ]), frame

    def _measure(self, found):
        request = _inside(found[_PMSR_REQUEST], "ATTR_PEER_MEASUREMENTS")
        peers = [_peer(p) for kind, p in _attributes(request) if kind == number("PMSR_ATTR_PEERS")]
        answers = [
            self.answer(mac, channel[number("ATTR_WIPHY_FREQ")]) for mac, channel, _ in peers
        ]
        self.asked.append(peers)
        if None not in answers:
            time.sleep(_BURST_S)
            results = (
                _nest(1, put("PMSR_PEER_ATTR_ADDR", address(mac)), each)
                for (mac, _, _), bursts in zip(peers, answers, strict=True)
                for each in bursts
            )
            report = _nest(_PMSR_RESULT, _nest("PMSR_ATTR_PEERS", *results))
            self._link.tell(_REPORT_PMSR, put(_TRANSMITTER, found[_TRANSMITTER]), report)


class _Link(socket.socket):
    def __init__(self):
        super().__init__(socket.AF_NETLINK, socket.SOCK_RAW, 16)
        self.setsockopt(socket.SOL_SOCKET, 33, 16 << 20)  # SO_RCVBUFFORCE
        self._family = 16
        self.tell(3, put(2, b"MAC80211_HWSIM\0"))
        self._family = _integer(_inside(self.recv(1 << 16)[20:], 1))

    def tell(self, command, *attributes, flags=1):
        self.send(message(self._family, bytes([command, 1, 0, 0]) + b"".join(attributes), 1, flags))

    def request(self, command, *attributes):
        """The number in the acknowledgement, which for a new radio is its id."""
        self.tell(command, *attributes, flags=5)
        while (data := self.recv(1 << 16))[4] != _ERROR:
            pass
        (code,) = struct.unpack_from("=i", data, 16)
        if code < 0:
            raise OSError(-code, f"hwsim's command {command}: {os.strerror(-code)}")
        return code


def _peer(peer):
    ftm = _inside(peer, "PMSR_PEER_ATTR_REQ", "PMSR_REQ_ATTR_DATA", "PMSR_TYPE_FTM")
    channel, options = (
        {kind: _integer(value) for kind, value in _attributes(nest)}
        for nest in (_inside(peer, "PMSR_PEER_ATTR_CHAN"), ftm)
    )
    return _inside(peer, "PMSR_PEER_ATTR_ADDR").hex(":"), channel, options


def _attributes(data):
    at = 0
    while at < len(data):
        length, kind = struct.unpack_from("=HH", data, at)
        yield kind & ~NESTED, data[at + 4 : at + length]
        at += length + -length % 4


def _inside(data, *path):
    for name in path:
        data = dict(_attributes(data))[number(name)]
    return data


def _nest(name, *payload):
    return put(number(name) | NESTED, *payload)


def _integer(data):
    return int.from_bytes(data, "little")


def _mask(prefix, names):
    return sum(1 << number(prefix + name) for name in names)
