"""Beacons through a monitor interface: injected on a packet socket, and stamped by radiotap.

mac80211 hands each injected frame back once it has left, under a radiotap header that holds no
time (`ieee80211_add_tx_radiotap_header`). So on a mainline kernel the ToD is the host's clock at
that echo, and is marked so. A driver that does stamp its echoes gets its stamp used.
"""

import errno
import logging
import select
import socket
import subprocess
import time
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ftm_capture.channels import centre_mhz
from ftm_capture.events import Departure, Event, Packet, Stamp
from ftm_capture.frames.beacon import BeaconDecoder, Drop, encode_beacon
from ftm_capture.frames.kernel_filter import pass_only_beacons
from ftm_capture.frames.mac import broadcast_action, read_action
from ftm_capture.frames.radiotap import INJECTION_HEADER, host_stamp, read_radiotap
from ftm_capture.radio import (
    Beacon,
    Capabilities,
    Channel,
    RadioConfig,
    RadioError,
    RadioLostError,
    Target,
)
from ftm_engine.errors import quoted

_ETH_P_ALL = 3
_ARPHRD_IEEE80211_RADIOTAP = 803
_NO_ADDRESS = bytes.fromhex("020000000000")
_ECHO_WAIT_NS = 250_000_000
_FRAMES_A_POLL = 256
_NO_RANGING = "a monitor interface cannot do two-way ranging. Use the nl80211 or iw back end."

_log = logging.getLogger(__name__)


class _Sent(NamedTuple):
    packet: Packet
    body: bytes
    monotonic_ns: int


class MonitorRadio:
    """Sends and hears beacons on the monitor interface `config.device`."""

    def __init__(self, config: RadioConfig) -> None:
        self._config = config
        self._decoder = BeaconDecoder(config.node, config.boot, config.key)
        self._awaiting_echo: list[_Sent] = []
        self._warned_of_silence = False
        self._last_toa: Stamp | None = None
        self._last_tod: Stamp | None = None
        self._socket = _open(config.device)
        self._mac: bytes = self._socket.getsockname()[4] or _NO_ADDRESS
        self._poller = select.poll()
        self._poller.register(self._socket, select.POLLIN)
        try:
            if config.channel is not None:
                _tune(config, config.channel)
        except BaseException:
            self.close()
            raise

    @property
    def capabilities(self) -> Capabilities:
        """Its stamps are described by the coarser of its last ToA and its last ToD."""
        stamps = filter(None, [self._last_toa, self._last_tod])
        coarsest = max(stamps, key=lambda stamp: stamp.resolution_ps, default=None)
        return Capabilities(
            sends=True,
            hears=True,
            stamp_source=coarsest.source if coarsest else None,
            resolution_ps=coarsest.resolution_ps if coarsest else None,
        )

    @property
    def drops(self) -> Counter[Drop]:
        """The beacons that were heard and not used, by reason."""
        return self._decoder.drops

    def now_ns(self) -> int:
        return time.time_ns()

    def send(self, beacon: Beacon) -> None:
        body = encode_beacon(beacon, self._config.key)
        sent = _Sent(beacon.packet, body, time.monotonic_ns())
        try:
            self._socket.send(INJECTION_HEADER + broadcast_action(self._mac, body))
        except OSError as error:
            if error.errno == errno.EMSGSIZE:
                name = self._config.device
                raise RadioError(
                    f"a beacon is too long for {name}. Run: ip link set {name} mtu 1500"
                ) from None
            if error.errno not in (errno.EAGAIN, errno.ENOBUFS):  # A full queue loses one beacon.
                raise self._lost(error) from None
        self._awaiting_echo.append(sent)

    def measure(self, targets: Sequence[Target]) -> None:
        raise RadioError(_NO_RANGING)

    def respond(self, channel: Channel) -> None:
        raise RadioError(_NO_RANGING)

    def poll(self, timeout_s: float) -> list[Event]:
        deadline_s = time.monotonic() + timeout_s
        while True:
            events = self._receive() + self._unechoed()
            left_s = deadline_s - time.monotonic()
            if events or left_s <= 0:
                return events
            self._poller.poll(min(left_s, 0.05 if self._awaiting_echo else 60) * 1000)

    def close(self) -> None:
        self._socket.close()

    def _receive(self) -> list[Event]:
        events: list[Event] = []
        for _ in range(_FRAMES_A_POLL):
            try:
                packet = self._socket.recv(0xFFFF)
            except BlockingIOError:
                break
            except OSError as error:
                raise self._lost(error) from None
            events += self._events(packet)
        return events

    def _events(self, packet: bytes) -> list[Event]:
        reception = read_radiotap(packet)
        action = reception and read_action(reception.frame)
        if not reception or not action:
            self.drops[Drop.MALFORMED] += 1
            return []
        stamp = reception.stamp or host_stamp(time.monotonic_ns())
        if reception.sent:
            echoed = [sent for sent in self._awaiting_echo if sent.body == action.body]
            return [self._departure(sent, stamp) for sent in echoed]
        self._last_toa = stamp
        return self._decoder.decode(action.body, self.now_ns(), stamp, reception.rssi_dbm)

    def _unechoed(self) -> list[Event]:
        """Departures for the beacons whose echo never came, stamped when they were handed over."""
        sent_before_ns = time.monotonic_ns() - _ECHO_WAIT_NS
        overdue = [sent for sent in self._awaiting_echo if sent.monotonic_ns < sent_before_ns]
        if overdue and not self._warned_of_silence:
            self._warned_of_silence = True
            _log.warning(
                "%s did not confirm that a beacon left. The kernel drops injected frames silently "
                "on a channel marked 'no IR': see `iw phy`.",
                self._config.device,
            )
        return [self._departure(sent, host_stamp(sent.monotonic_ns)) for sent in overdue]

    def _departure(self, sent: _Sent, tod: Stamp) -> Departure:
        self._awaiting_echo.remove(sent)
        self._last_tod = tod
        return Departure(self.now_ns(), sent.packet, tod)

    def _lost(self, error: OSError) -> RadioLostError:
        return RadioLostError(
            f"lost the monitor interface {self._config.device}: {error.strerror}. "
            "It was set down or removed, or the firmware reset: see `dmesg`."
        )


def monitor_cannot_range(name: str) -> RadioError:
    """Asked all the same, mac80211 logs a warning with a stack trace, and reports an I/O error."""
    return RadioError(
        f"{name} is in monitor mode, and so cannot range. Take it down, and run "
        f"`iw dev {name} set type managed`."
    )


def _open(name: str) -> socket.socket:
    try:
        # Protocol 0 receives nothing until `bind`, so no frame gets in ahead of the filter.
        link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
    except OSError as error:
        raise RadioError(
            f"cannot open a packet socket: {error.strerror}. Run as root, or with CAP_NET_RAW."
        ) from None
    try:
        pass_only_beacons(link)
        _bind(link, name)
    except BaseException:
        link.close()
        raise
    return link


def _bind(link: socket.socket, name: str) -> None:
    cure = "Make one with: iw phy phy0 interface add mon0 type monitor; ip link set mon0 up"
    try:
        socket.if_nametoindex(name)  # `bind` would cut a long name short.
        link.bind((name, _ETH_P_ALL))
    except (OSError, ValueError):
        raise RadioError(f"there is no monitor interface {quoted(name)}. {cure}") from None
    if link.getsockname()[3] != _ARPHRD_IEEE80211_RADIOTAP:
        raise RadioError(f"{name} is not a monitor interface. {cure}")
    if link.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
        raise RadioError(f"{name} is down. Run: ip link set {name} up")


def _tune(config: RadioConfig, channel: Channel) -> None:
    """Failing is no error: a monitor that shares its card follows the other interface's channel."""
    setting = [channel.frequency_mhz, channel.width_mhz]
    if channel.width_mhz > 20:
        setting.append(centre_mhz(channel))
    command = [str(config.program or "iw"), "dev", config.device, "set", "freq", *map(str, setting)]
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", timeout=10
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        cause = str(error)
    else:
        if done.returncode == 0:
            return
        cause = done.stderr.strip()
    _log.warning(
        "%s stays on its present channel, because `%s` failed: %s",
        config.device,
        " ".join(command),
        quoted(cause, 200),
    )
