"""A stand-in for Linux's nl80211 at the far end of socket pairs.

It shares no code with the back end: it packs and parses bytes with `struct`, takes its numbers
from the system's <linux/nl80211.h>, and refuses what net/wireless/pmsr.c refuses.

    with FakeKernel(peers={"02:00:00:00:00:01": 8.0}) as kernel:
        radio = open_radio("nl80211", RadioConfig(device="wlan0"))
"""

import contextlib
import errno
import functools
import itertools
import re
import socket
import struct
import threading
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

HEADER = Path("/usr/include/linux/nl80211.h")
FAMILY, IFINDEX, WIPHY, MAC = 0x22, 7, 1, "02:00:00:00:00:aa"
GROUPS = {"config": 11, "scan": 12, "mlme": 14}
ALL_PEERS = 0xFFFF
NESTED = 0x8000


@functools.cache
def enumerators(header=HEADER):
    """Each enumerator of a C header whose value is a count, a shift or another enumerator."""
    text = re.sub(r"/\*.*?\*/|^#(?:.*?[^\\])$", "", header.read_text(), flags=re.S | re.M)
    values = {}
    for body in re.findall(r"enum\s*\w*\s*\{(.*?)\}", text, flags=re.S):
        value = -1
        for item in filter(str.strip, body.split(",")):
            name, _, given = (part.strip() for part in item.partition("="))
            if not given:
                value += 1
            elif shift := re.fullmatch(r"\(?1U? *<< *(\d+)\)?", given):
                value = 1 << int(shift[1])
            else:
                value = int(given) if given.isdigit() else values.get(given, -(2**31))
            values[name] = value
    return values


def number(name):
    return name if isinstance(name, int) else enumerators()["NL80211_" + name]


def put(name, *payload):
    body = b"".join(payload)
    return struct.pack("=HH", 4 + len(body), number(name)) + body + bytes(-len(body) % 4)


def put_int(name, code, value):
    return b"" if value is None else put(name, struct.pack("=" + code, value))


def parse(data):
    """{type with its flags: payload}, in order. The bytes must be attributes and nothing else."""
    found, at = {}, 0
    while at < len(data):
        length, kind = struct.unpack_from("=HH", data, at)
        assert 4 <= length <= len(data) - at
        assert kind not in found
        found[kind] = data[at + 4 : at + length]
        at += length + -length % 4
    return found


def get(attributes, name, code=None):
    payload = attributes.get(number(name))
    return struct.unpack("=" + code, payload)[0] if code and payload is not None else payload


def nest(attributes, name):
    """Strict validation, which newer attributes get, insists on the flag."""
    return parse(attributes[number(name) | NESTED])


def address(mac):
    return bytes.fromhex(mac.replace(":", ""))


def message(kind, payload, sequence=0, flags=0):
    return struct.pack("=IHHII", 16 + len(payload), kind, flags, sequence, 0) + payload


def generic(command, *attributes, sequence=0, flags=0):
    head = struct.pack("=BBH", number(command), 1, 0)
    return message(FAMILY, head + b"".join(attributes), sequence, flags)


def answer(status="SUCCESS", final=True, **ftm):
    """The RESP attribute of a peer. FTM attributes are given by name: RTT_AVG=53370."""
    codes = {"RSSI_AVG": "i", "RTT_AVG": "q", "DIST_AVG": "q", "FTMS_PER_BURST": "B"}
    codes |= dict.fromkeys(["RTT_VARIANCE", "RTT_SPREAD", "DIST_VARIANCE"], "Q")
    fields = [put("PMSR_FTM_RESP_ATTR_PAD")]
    for name, value in ftm.items():
        attribute = "PMSR_FTM_RESP_ATTR_" + name
        value = number("PMSR_FTM_FAILURE_" + value) if isinstance(value, str) else value
        is_bytes = isinstance(value, bytes)
        fields.append(
            put(attribute, value) if is_bytes else put_int(attribute, codes.get(name, "I"), value)
        )
    status = number("PMSR_STATUS_" + status) if isinstance(status, str) else status
    return put(
        "PMSR_PEER_ATTR_RESP",
        put_int("PMSR_RESP_ATTR_STATUS", "I", status),
        put_int("PMSR_RESP_ATTR_HOST_TIME", "Q", 912_345_678_901),
        put("PMSR_RESP_ATTR_FINAL") if final else b"",
        put("PMSR_RESP_ATTR_DATA", put("PMSR_TYPE_FTM", *fields)),
    )


class RefusalError(Exception):
    """Its arguments are an errno and, optionally, the text of the extended acknowledgement."""


class _Client(socket.socket):
    """The back end's end of a pair. Joining a multicast group is only noted."""

    def setsockopt(self, level, option, group):
        assert (level, option) == (270, 1)
        self.connection.groups.add(group)


@dataclass(eq=False)
class _Connection:
    socket: socket.socket
    groups: set = field(default_factory=set)
    match: bytes | None = None


@dataclass
class FakeKernel:
    """One card, by default like an Intel AX200 whose firmware would stamp every address."""

    peers: dict = field(default_factory=dict)
    """By MAC address: a range in metres, or a list of `answer`s. Others give no response."""
    max_peers: int = 5
    """0 for a card that cannot range."""
    widths: tuple = ("20_NOHT", "20", "40", "80", "160")
    options: tuple = (
        *("ASAP", "NON_ASAP", "REQ_LCI", "REQ_CIVICLOC", "TRIGGER_BASED", "NON_TRIGGER_BASED"),
    )
    max_bursts_exponent: int | None = None
    max_ftms_per_burst: int | None = None
    features: tuple = ("ENABLE_FTM_RESPONDER",)
    stamped_peers: int = ALL_PEERS
    interfaces: tuple = ("wlan0",)
    mode: str = "STATION"
    frequency_mhz: int | None = None
    networks: list = field(default_factory=list)
    """What a scan finds: (MAC address, MHz, dBm, information elements)."""
    statistics: dict = field(default_factory=dict)
    completes: bool = True
    """False for firmware that hangs in a measurement."""
    refusals: dict = field(default_factory=dict)
    """By command: a list of (errno, text), used up one a request."""
    clock_ns: int = 5_000_000_000

    def __enter__(self):
        self.requests, self.measurements, self.sent, self.cancelled = [], [], [], []
        self.stamped, self.stay = set(), None
        self._connections, self._threads, self._failures = [], [], []
        self._cookies = itertools.count(2**40 + 1)
        self._running = None
        self._lock = threading.RLock()
        self._patch = mock.patch("ftm_capture.backends.nl80211.link._open_socket", self._connect)
        self._patch.start()
        return self

    def __exit__(self, *_):
        self._patch.stop()
        for connection in list(self._connections):
            with contextlib.suppress(OSError):
                connection.socket.shutdown(socket.SHUT_RDWR)
        for thread in self._threads:
            thread.join()
        assert not self._failures, self._failures

    @property
    def open_sockets(self):
        return len(self._connections)

    def hear(self, frame, rssi_dbm=-50):
        """A whole 802.11 frame reaches the antenna."""
        stamp = self._stamp(frame, frame[10:16])
        for connection in list(self._connections):
            if connection.match is not None and frame[24:].startswith(connection.match):
                signal = put_int("ATTR_RX_SIGNAL_DBM", "i", rssi_dbm)
                toa = put_int("ATTR_RX_HW_TIMESTAMP", "Q", stamp)
                self._send(connection, self._event("FRAME", signal, put("ATTR_FRAME", frame), toa))

    def end_stay(self):
        cookie, self.stay = self.stay, None
        ended = self._event("CANCEL_REMAIN_ON_CHANNEL", put_int("ATTR_COOKIE", "Q", cookie))
        self.multicast("mlme", ended)

    def unplug(self):
        self.interfaces = ()
        self.multicast("config", self._event("DEL_INTERFACE"))

    def multicast(self, group, data):
        for connection in list(self._connections):
            if GROUPS[group] in connection.groups:
                self._send(connection, data)

    def report(self, mac, response, cookie=None):
        """A result for the measurement under way."""
        connection, running = self._running
        peer = put(1, put("PMSR_PEER_ATTR_ADDR", address(mac)), response)
        result = put("ATTR_PEER_MEASUREMENTS", put("PMSR_ATTR_PEERS", peer))
        cookie = put_int("ATTR_COOKIE", "Q", cookie or running)
        self._send(connection, generic("CMD_PEER_MEASUREMENT_RESULT", cookie, result))

    def complete(self):
        (connection, cookie), self._running = self._running, None
        done = generic("CMD_PEER_MEASUREMENT_COMPLETE", put_int("ATTR_COOKIE", "Q", cookie))
        self._send(connection, done)

    def _connect(self):
        near, far = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        client = _Client(fileno=near.detach())
        client.connection = _Connection(far)
        self._connections.append(client.connection)
        self._threads.append(threading.Thread(target=self._serve, args=[client.connection]))
        self._threads[-1].daemon = True
        self._threads[-1].start()
        return client

    def _serve(self, connection):
        try:
            with contextlib.suppress(ConnectionError):
                while request := connection.socket.recv(1 << 16):
                    with self._lock:
                        self._handle(connection, request)
        except Exception as error:
            self._failures.append(error)
        with self._lock:
            if self._running and self._running[0] is connection:
                self.cancelled.append(self._running[1])
                self._running = None
            self._connections.remove(connection)
            connection.socket.close()

    def _send(self, connection, data):
        with contextlib.suppress(OSError):
            connection.socket.send(data)

    def _event(self, command, *attributes):
        place = put_int("ATTR_WIPHY", "I", WIPHY) + put_int("ATTR_IFINDEX", "I", IFINDEX)
        return generic("CMD_" + command, place, *attributes)

    def _handle(self, connection, request):
        length, family, flags, sequence, _, command = struct.unpack_from("=IHHIIB", request)
        assert length == len(request)
        assert flags & 1
        attributes, self._cookie, self._later = parse(request[20:]), None, []
        try:
            replies = self._dispatch(connection, family, command, attributes) or []
        except RefusalError as refusal:
            code, text = (*refusal.args, "")[:2]
            extended = put(1, text.encode() + b"\0") + put_int(2, "I", 20) if text else b""
            error = struct.pack("=i", -code) + request + extended
            self._send(connection, message(2, error, sequence, 0x200 if text else 0))
            return
        is_dump = flags & 0x300 == 0x300
        parts = [generic(command, r, sequence=sequence, flags=2 * is_dump) for r in replies]
        for at in range(0, len(parts), 2):  # The kernel packs several messages in a datagram.
            self._send(connection, b"".join(parts[at : at + 2]))
        if is_dump:
            self._send(connection, message(3, bytes(4), sequence, 2))
        elif flags & 4:
            cookie = put_int(3, "Q", self._cookie)
            ack_flags = 0x100 | (0x200 if cookie else 0)
            self._send(
                connection, message(2, bytes(4) + request[:16] + cookie, sequence, ack_flags)
            )
        for action in self._later:
            action()

    def _dispatch(self, connection, family, command, attributes):
        if family == 16:
            assert (command, attributes) == (3, {2: b"nl80211\0"})
            name = "GETFAMILY"
        else:
            assert family == FAMILY
            names = (n[4:] for n in map(str.upper, dir(self)) if n.startswith("_ON_"))
            name = next(n for n in names if enumerators().get("NL80211_CMD_" + n) == command)
            self.requests.append((name, attributes))
        if self.refusals.get(name):
            raise RefusalError(*self.refusals[name].pop(0))
        if name not in ("GETFAMILY", "GET_INTERFACE", "GET_WIPHY"):
            index = get(attributes, "ATTR_IFINDEX", "I")
            if not IFINDEX <= index < IFINDEX + len(self.interfaces):
                raise RefusalError(errno.ENODEV)
        return getattr(self, "_on_" + name.lower())(connection, attributes)

    def _on_getfamily(self, connection, attributes):
        groups = [
            put(i, put_int(2, "I", group), put(1, name.encode() + b"\0"))
            for i, (name, group) in enumerate(GROUPS.items(), 1)
        ]
        return [put(2, b"nl80211\0") + put_int(1, "H", FAMILY) + put(7, *groups)]

    def _on_get_interface(self, connection, attributes):
        shared = put_int("ATTR_WIPHY", "I", WIPHY) + put("ATTR_MAC", address(MAC))
        named = [
            put_int("ATTR_IFINDEX", "I", index)
            + put("ATTR_IFNAME", name.encode() + b"\0")
            + put_int("ATTR_IFTYPE", "I", number("IFTYPE_" + self.mode))
            + put_int("ATTR_WIPHY_FREQ", "I", self.frequency_mhz)
            for index, name in enumerate(self.interfaces, IFINDEX)
        ]
        p2p_device = put_int("ATTR_IFTYPE", "I", number("IFTYPE_P2P_DEVICE"))
        return [shared + each for each in (p2p_device, *named)]

    def _on_get_wiphy(self, connection, attributes):
        modes = (put("IFTYPE_" + mode) for mode in ("STATION", "AP", "MONITOR"))
        parts = [put("ATTR_SUPPORTED_IFTYPES", *modes)]
        for band, mhz, flag in [(0, 2412, None), (0, 2484, "DISABLED"), (1, 5180, "NO_IR")]:
            flags = put("FREQUENCY_ATTR_" + flag) if flag else b""
            channel = put(0, put_int("FREQUENCY_ATTR_FREQ", "I", mhz), flags)
            parts.append(put("ATTR_WIPHY_BANDS", put(band, put("BAND_ATTR_FREQS", channel))))
        parts.append(put_int("ATTR_MAX_REMAIN_ON_CHANNEL_DURATION", "I", 10_000))
        if get(attributes, "ATTR_SPLIT_WIPHY_DUMP") is not None:
            bits = sum(1 << number("EXT_FEATURE_" + feature) for feature in self.features)
            parts.append(put("ATTR_EXT_FEATURES", bits.to_bytes(9, "little")))
            parts.append(put_int("ATTR_MAX_HW_TIMESTAMP_PEERS", "H", self.stamped_peers or None))
            parts.append(self._measurement_capabilities() if self.max_peers else b"")
        return [put_int("ATTR_WIPHY", "I", WIPHY) + part for part in parts]

    def _measurement_capabilities(self):
        prefix = "PMSR_FTM_CAPA_ATTR_"
        preambles = sum(1 << number("PREAMBLE_" + p) for p in ("LEGACY", "HT", "VHT", "HE"))
        ftm = put(
            "PMSR_TYPE_FTM",
            *(put(prefix + option) for option in self.options),
            put_int(prefix + "PREAMBLES", "I", preambles),
            put_int(prefix + "BANDWIDTHS", "I", sum(1 << width for width in self._widths())),
            put_int(prefix + "MAX_BURSTS_EXPONENT", "I", self.max_bursts_exponent),
            put_int(prefix + "MAX_FTMS_PER_BURST", "I", self.max_ftms_per_burst),
        )
        most = put_int("PMSR_ATTR_MAX_PEERS", "I", self.max_peers)
        return put("ATTR_PEER_MEASUREMENTS", most, put("PMSR_ATTR_TYPE_CAPA", ftm))

    def _widths(self):
        return [number("CHAN_WIDTH_" + width) for width in self.widths]

    def _on_peer_measurement_start(self, connection, attributes):
        if not self.max_peers:
            raise RefusalError(errno.EOPNOTSUPP)
        listed = nest(nest(attributes, "ATTR_PEER_MEASUREMENTS"), "PMSR_ATTR_PEERS")
        if len(listed) > self.max_peers:
            raise RefusalError(errno.EINVAL, "Too many peers used")
        assert all(kind & NESTED for kind in listed)
        peers = [self._accepted(parse(peer)) for peer in listed.values()]
        if self._running:
            raise RefusalError(errno.EBUSY)
        self._cookie = next(self._cookies)
        self._running = (connection, self._cookie)
        self.measurements.append([mac for mac, _ in peers])
        for mac, bursts in peers:
            self._later += [
                functools.partial(self.report, mac, a) for a in self._bursts(mac, bursts)
            ]
        self._later += [self.complete] if self.completes else []

    def _accepted(self, peer):
        """Its address and number of bursts, after the checks of pmsr_parse_ftm."""
        ftm = nest(nest(nest(peer, "PMSR_PEER_ATTR_REQ"), "PMSR_REQ_ATTR_DATA"), "PMSR_TYPE_FTM")
        width = get(nest(peer, "PMSR_PEER_ATTR_CHAN"), "ATTR_CHANNEL_WIDTH", "I")

        def option(name, code=None):
            value = get(ftm, "PMSR_FTM_REQ_ATTR_" + name, code)
            return value if code else value == b""

        exponent, samples = option("NUM_BURSTS_EXP", "B"), option("FTMS_PER_BURST", "B")
        is_edca = not (option("TRIGGER_BASED") or option("NON_TRIGGER_BASED"))
        most_exponent = 15 if self.max_bursts_exponent is None else self.max_bursts_exponent
        for is_bad, text in [
            (width not in self._widths(), "unsupported bandwidth"),
            (option("PREAMBLE", "I") is None, "must specify preamble"),
            (option("PREAMBLE", "I") == number("PREAMBLE_DMG"), "invalid preamble"),
            (option("ASAP") and "ASAP" not in self.options, "ASAP mode not supported"),
            (not option("ASAP") and "NON_ASAP" not in self.options, "non-ASAP mode not supported"),
            (
                exponent > most_exponent,
                "max NUM_BURSTS_EXP must be set lower than the device limit",
            ),
            (samples > (self.max_ftms_per_burst or 255), "FTMs per burst must be set lower"),
            (
                not is_edca and option("PREAMBLE", "I") != number("PREAMBLE_HE"),
                "non EDCA based ranging must use HE preamble",
            ),
            (is_edca and option("LMR_FEEDBACK"), "LMR feedback set for EDCA based ranging"),
        ]:
            if is_bad:
                raise RefusalError(errno.EINVAL, "FTM: " + text)
        if option("REQUEST_LCI") and "REQ_LCI" not in self.options:
            raise RefusalError(errno.EOPNOTSUPP, "FTM: LCI request not supported")
        return get(peer, "PMSR_PEER_ATTR_ADDR").hex(":"), 2**exponent

    def _bursts(self, mac, count):
        given = self.peers.get(mac, [answer("FAILURE", FAIL_REASON="NO_RESPONSE")])
        if isinstance(given, list):
            return given
        ftm = {"RTT_AVG": round(2e12 * given / 299_792_458), "RTT_VARIANCE": 2_250_000}
        return [answer(final=i == count - 1, RSSI_AVG=-58, **ftm) for i in range(count)]

    def _on_register_frame(self, connection, attributes):
        if self.mode == "MONITOR":
            raise RefusalError(errno.EOPNOTSUPP)
        wants_multicast = get(attributes, "ATTR_RECEIVE_MULTICAST") is not None
        if wants_multicast and "MULTICAST_REGISTRATIONS" not in self.features:
            raise RefusalError(errno.EOPNOTSUPP, "multicast RX registrations are not supported")
        connection.match = get(attributes, "ATTR_FRAME_MATCH")

    def _on_set_hw_timestamp(self, connection, attributes):
        peer = get(attributes, "ATTR_MAC")
        if not self.stamped_peers or (peer is None and self.stamped_peers != ALL_PEERS):
            raise RefusalError(errno.EOPNOTSUPP)
        if get(attributes, "ATTR_HW_TIMESTAMP_ENABLED") is None:
            self.stamped.discard(peer)
        elif len(self.stamped | {peer}) > self.stamped_peers:
            raise RefusalError(errno.ENOBUFS)
        else:
            self.stamped.add(peer)

    def _stamp(self, frame, peer):
        """mac80211 passes on the stamps of FTM frames, and of no other public action."""
        self.clock_ns += 1_000_010
        is_ftm = frame[24:26] == bytes([4, 33]) and len(frame) >= 44
        return self.clock_ns if is_ftm and self.stamped & {peer, None} else None

    def _on_remain_on_channel(self, connection, attributes):
        if not 10 <= get(attributes, "ATTR_DURATION", "I") <= 10_000:
            raise RefusalError(errno.EINVAL)
        self.stay = next(self._cookies)
        return [put_int("ATTR_COOKIE", "Q", self.stay)]

    def _on_cancel_remain_on_channel(self, connection, attributes):
        if get(attributes, "ATTR_COOKIE", "Q") != self.stay:
            raise RefusalError(errno.ENOENT)
        self.stay = None

    def _on_frame(self, connection, attributes):
        frame = get(attributes, "ATTR_FRAME")
        if frame[10:16] != address(MAC):
            raise RefusalError(errno.EINVAL)
        is_elsewhere = get(attributes, "ATTR_WIPHY_FREQ", "I") != self.frequency_mhz
        if is_elsewhere and get(attributes, "ATTR_OFFCHANNEL_TX_OK") is None:
            raise RefusalError(errno.EBUSY)
        self.sent.append(frame)
        cookie = put_int("ATTR_COOKIE", "Q", next(self._cookies))
        tod = put_int("ATTR_TX_HW_TIMESTAMP", "Q", self._stamp(frame, frame[4:10]))
        # A quick card reports the departure before the request has been answered.
        self.multicast(
            "mlme", self._event("FRAME_TX_STATUS", put("ATTR_FRAME", frame), cookie, tod)
        )
        return [cookie]

    def _on_trigger_scan(self, connection, attributes):
        assert list(parse(get(attributes, "ATTR_SCAN_SSIDS")).values()) == [b""]
        if self.completes:
            self._later.append(lambda: self.multicast("scan", self._event("NEW_SCAN_RESULTS")))

    def _on_get_scan(self, connection, attributes):
        return [
            put(
                "ATTR_BSS",
                put("BSS_BSSID", address(mac)),
                put("BSS_INFORMATION_ELEMENTS", elements),
                put_int("BSS_FREQUENCY", "I", mhz),
                put_int("BSS_SIGNAL_MBM", "i", dbm * 100),
            )
            for mac, mhz, dbm, elements in self.networks
        ]

    def _on_get_ftm_responder_stats(self, connection, attributes):
        if self.mode != "AP":
            raise RefusalError(errno.EOPNOTSUPP)
        if not self.statistics:
            raise RefusalError(errno.ENODATA)
        counts = (
            put_int("FTM_STATS_" + name, "Q" if name == "TOTAL_DURATION_MSEC" else "I", count)
            for name, count in self.statistics.items()
        )
        return [put("ATTR_FTM_RESPONDER_STATS", *counts)]
