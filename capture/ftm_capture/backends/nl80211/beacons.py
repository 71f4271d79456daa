"""Beacons through nl80211's management frames, with the card's hardware timestamps if it has any.

Linux stamps only timing frames, and only for addresses that were named to the card. A frame that
comes with no stamp gets the host's, marked as such, which is too coarse for any position.
"""

import contextlib
import logging
import time
from collections import OrderedDict

from ftm_capture.backends.nl80211.constants import Command
from ftm_capture.backends.nl80211.device import ALL_PEERS, Device, Interface
from ftm_capture.backends.nl80211.link import KernelError, Link
from ftm_capture.backends.nl80211.messages import Attributes
from ftm_capture.channels import centre_mhz
from ftm_capture.events import Departure, Event, Packet, Stamp, StampSource
from ftm_capture.frames.beacon import PREFIX, BeaconDecoder, encode_beacon
from ftm_capture.frames.mac import broadcast_action, read_action
from ftm_capture.frames.radiotap import host_stamp
from ftm_capture.radio import Beacon, Channel, RadioConfig, RadioError
from ftm_engine.units import COUNTER_WRAP_PS

HARDWARE_RESOLUTION_PS = 10_000
"""nl80211 counts nanoseconds and states no resolution. iwlwifi's steps are 10 ns."""


_BROADCAST = b"\xff" * 6
_MOST_AWAITED = 64
_log = logging.getLogger(__name__)


class Beacons:
    def __init__(
        self, interface: Interface, device: Device, config: RadioConfig, decoder: BeaconDecoder
    ) -> None:
        self._interface, self._device, self._key = interface, device, config.key
        self._frequency_mhz = _frequency_mhz(interface, config.channel)
        self._decoder = decoder
        self._awaited: OrderedDict[int, Packet] = OrderedDict()
        """Beacons sent, by the cookie under which the kernel will report their departure."""
        self._stamped: set[bytes | None] = set()
        self._stay: int | None = None
        """The cookie of the request that holds the card on the channel."""
        self.link = Link("mlme")
        try:
            self._request(
                "listen for beacons",
                Command.REGISTER_FRAME,
                FRAME_MATCH=PREFIX,
                RECEIVE_MULTICAST=device.registers_multicast,
            )
            if device.stamped_peers == ALL_PEERS:
                self._stamp(None)
        except BaseException:
            self.link.close()
            raise

    def send(self, beacon: Beacon) -> None:
        sender = bytes.fromhex(self._interface.mac.replace(":", ""))
        frame = broadcast_action(sender, encode_beacon(beacon, self._key))
        self._stamp(_BROADCAST)
        self.stay_on_channel()
        reply = self._request(
            "send a beacon",
            Command.FRAME,
            FRAME=frame,
            WIPHY_FREQ=self._frequency_mhz,
            OFFCHANNEL_TX_OK=not self._is_on_channel,
        )
        self._awaited[reply["COOKIE"]] = beacon.packet
        if len(self._awaited) > _MOST_AWAITED:
            self._awaited.popitem(last=False)

    def stay_on_channel(self) -> None:
        """An interface that has not joined the channel hears it only while asked to stay."""
        if self._stay is None and not self._is_on_channel:
            self._stay = self._request(
                f"stay on {self._frequency_mhz} MHz",
                Command.REMAIN_ON_CHANNEL,
                WIPHY_FREQ=self._frequency_mhz,
                DURATION=self._device.longest_stay_ms,
            )["COOKIE"]

    def events(self) -> list[Event]:
        events: list[Event] = []
        for command, attributes in self.link.notices():
            if attributes.get("IFINDEX") != self._interface.index:
                continue
            cookie = attributes.get("COOKIE", 0)
            if command == Command.FRAME:
                events += self._heard(attributes)
            elif command == Command.FRAME_TX_STATUS and cookie in self._awaited:
                tod = _stamp(attributes.get("TX_HW_TIMESTAMP"))
                events.append(Departure(time.time_ns(), self._awaited.pop(cookie), tod))
            elif command == Command.CANCEL_REMAIN_ON_CHANNEL and cookie == self._stay:
                self._stay = None
        return events

    def close(self) -> None:
        """The stay and the timestamps would outlive the link, and hold the card's one slot."""
        with contextlib.suppress(RadioError):
            for address in self._stamped:
                self._request("stop timestamps", Command.SET_HW_TIMESTAMP, MAC=address)
        with contextlib.suppress(RadioError):
            if self._stay is not None:
                self._request("leave", Command.CANCEL_REMAIN_ON_CHANNEL, COOKIE=self._stay)
        self.link.close()

    @property
    def _is_on_channel(self) -> bool:
        return self._interface.frequency_mhz == self._frequency_mhz

    def _heard(self, attributes: Attributes) -> list[Event]:
        action = read_action(attributes.get("FRAME", b""))
        if action is None:
            return []
        rssi_dbm = float(attributes["RX_SIGNAL_DBM"]) if "RX_SIGNAL_DBM" in attributes else None
        toa = _stamp(attributes.get("RX_HW_TIMESTAMP"))
        events = self._decoder.decode(action.body, time.time_ns(), toa, rssi_dbm)
        if events:  # Only now, so that a forged beacon cannot take a slot.
            self._stamp(action.sender)
        return events

    def _stamp(self, address: bytes | None) -> None:
        """Ask for stamps of frames to and from an address, or all, while the card has room."""
        if self._stamped & {address, None} or len(self._stamped) >= self._device.stamped_peers:
            return
        self._stamped.add(address)
        try:
            self._request(
                "start timestamps", Command.SET_HW_TIMESTAMP, MAC=address, HW_TIMESTAMP_ENABLED=True
            )
        except KernelError as error:
            _log.warning("%s Those frames get the host's time, which gives no position.", error)

    def _request(self, action: str, command: Command, **attributes: object) -> Attributes:
        action = f"{action} on {self._interface.name}"
        return self.link.request(action, command, IFINDEX=self._interface.index, **attributes)


def _frequency_mhz(interface: Interface, channel: Channel | None) -> int:
    if channel is not None:
        centre_mhz(channel)
        return channel.frequency_mhz
    if interface.frequency_mhz is None:
        raise RadioError(f"{interface.name} is on no channel. Give a frequency for the beacons.")
    return interface.frequency_mhz


def _stamp(hardware_ns: int | None) -> Stamp:
    if hardware_ns is None:
        return host_stamp(time.monotonic_ns())
    return Stamp(hardware_ns * 1000 % COUNTER_WRAP_PS, StampSource.HARDWARE, HARDWARE_RESOLUTION_PS)
