"""The radio interface on a card with a mainline driver."""

import time
from collections.abc import Sequence

from ftm_capture.backends.monitor import monitor_cannot_range
from ftm_capture.backends.nl80211.beacons import HARDWARE_RESOLUTION_PS, Beacons
from ftm_capture.backends.nl80211.constants import Command
from ftm_capture.backends.nl80211.device import (
    ResponderStatistics,
    describe_device,
    find_interface,
    responder_statistics,
)
from ftm_capture.backends.nl80211.link import Link, wait
from ftm_capture.backends.nl80211.ranging import Ranging
from ftm_capture.events import Event, StampSource
from ftm_capture.frames.beacon import BeaconDecoder
from ftm_capture.frames.radiotap import HOST_RESOLUTION_PS
from ftm_capture.hostapd import Responder
from ftm_capture.radio import (
    Beacon,
    Capabilities,
    Channel,
    RadioConfig,
    RadioError,
    RadioLostError,
    Target,
)

_LONGEST_WAIT_S = 1.0
"""hostapd is looked after at least this often."""


class Nl80211Radio:
    """With a channel in its configuration it listens for beacons, until it ranges or responds."""

    def __init__(self, config: RadioConfig) -> None:
        self._config = config
        self._decoder = BeaconDecoder(config.node, config.boot, config.key)
        self.drops = self._decoder.drops
        """How many beacons were not used, by reason."""
        self._ranging: Ranging | None = None
        self._beacons: Beacons | None = None
        self._responder: Responder | None = None
        self._events: list[Event] = []
        self._is_closed = False
        self._link = Link("config")
        try:
            self._interface = find_interface(self._link, config.device)
            self._device = describe_device(self._link, self._interface)
            if config.channel is not None and self._carries_beacons:
                self._beacons = Beacons(self._interface, self._device, config, self._decoder)
        except BaseException:
            self.close()
            raise

    @property
    def capabilities(self) -> Capabilities:
        """The stamps named are the worst that a venue's beacons would get."""
        is_fine = self._device.stamps_broadcasts
        return Capabilities(
            ranges=self._device.ranging is not None and self._interface.mode != "monitor",
            responds=self._device.responds,
            sends=self._carries_beacons,
            hears=self._carries_beacons,
            stamp_source=StampSource.HARDWARE if is_fine else StampSource.HOST,
            resolution_ps=HARDWARE_RESOLUTION_PS if is_fine else HOST_RESOLUTION_PS,
        )

    def now_ns(self) -> int:
        return time.time_ns()

    def send(self, beacon: Beacon) -> None:
        self._require(self._carries_beacons, "send beacons in its present mode")
        if self._beacons is None:
            self._beacons = Beacons(self._interface, self._device, self._config, self._decoder)
        self._beacons.send(beacon)

    def measure(self, targets: Sequence[Target]) -> None:
        limits = self._device.ranging
        self._require(limits is not None, "range through nl80211")
        assert limits is not None
        if self._interface.mode == "monitor":
            raise monitor_cannot_range(self._interface.name)
        if self._ranging is None:
            self._stop_beacons()
            self._ranging = Ranging(self._interface, limits.max_peers)
        self._ranging.add(targets)

    def respond(self, channel: Channel) -> None:
        self._require(self._device.responds, "be an FTM responder, by its driver's word")
        self._stop_beacons()  # hostapd fails to start if it cannot have every public action frame.
        self._stop_responder()
        self._responder = Responder(self._interface.name, channel, self._config.lci)

    def responder_statistics(self) -> ResponderStatistics | None:
        """The driver's counts while the interface responds; None if it keeps none."""
        self._require_open()
        return responder_statistics(self._link, self._interface)

    def poll(self, timeout_s: float) -> list[Event]:
        self._require_open()
        deadline_s = time.monotonic() + timeout_s
        while True:
            self._gather()
            left_s = deadline_s - time.monotonic()
            if self._events or left_s <= 0:
                events, self._events = self._events, []
                return events
            parts = [part for part in (self._ranging, self._beacons) if part is not None]
            left_s = min(left_s, self._ranging.wait_s if self._ranging else left_s, _LONGEST_WAIT_S)
            wait([self._link, *(part.link for part in parts)], left_s)

    def close(self) -> None:
        self._is_closed = True
        if self._ranging is not None:
            self._ranging.link.close()
        self._stop_beacons()
        self._stop_responder()
        self._link.close()

    @property
    def _carries_beacons(self) -> bool:
        return self._interface.mode in ("station", "ap")

    def _gather(self) -> None:
        """Events go to `_events` as they are read, so that an error loses none."""
        for command, attributes in self._link.notices():
            is_ours = attributes.get("IFINDEX") == self._interface.index
            if command == Command.DEL_INTERFACE and is_ours:
                raise RadioLostError(
                    f"{self._interface.name} is gone: its card or driver was removed. See `dmesg`."
                )
        if self._ranging is not None:
            self._events += self._ranging.results()
        if self._beacons is not None:
            self._events += self._beacons.events()
            self._beacons.stay_on_channel()
        if self._responder is not None:
            self._responder.check()

    def _require_open(self) -> None:
        if self._is_closed:
            raise RadioError("the radio is closed. Open it again.")

    def _require(self, can: bool, action: str) -> None:
        self._require_open()
        if not can:
            raise RadioError(f"{self._interface.name} cannot {action}. Run `ftm doctor`.")

    def _stop_beacons(self) -> None:
        if self._beacons is not None:
            self._beacons.close()
            self._beacons = None

    def _stop_responder(self) -> None:
        if self._responder is not None:
            self._responder.close()
            self._responder = None
