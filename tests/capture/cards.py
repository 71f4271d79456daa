"""Two real cards as the world of the contract suite. Each is left up or down as it was found."""

import contextlib
import subprocess
from dataclasses import asdict

import pytest

from ftm_capture._child import find_program
from ftm_capture.backends import open_radio
from ftm_capture.backends.iw.program import ask, find_iw
from ftm_capture.channels import centre_mhz
from ftm_capture.doctor.facts import gather_facts
from ftm_capture.events import Arrival, Departure, RangeResult
from ftm_capture.hostapd import Responder
from ftm_capture.radio import Channel, RadioConfig, RadioError, Target
from tests.capture.air import poll_until
from tests.capture.nl80211.waiting import until

UNCALIBRATED_M = 10.0
"""How far a range may be off: each pair of cards has an offset of its own."""


class Cards:
    def __init__(self, options):
        self.names = {"client": options.client, "station": options.station}
        self.channel, self.distance_m = Channel(options.frequency, options.width), options.distance
        self._host = gather_facts(options.iw)
        self._cards = {card.interface: card for card in self._host.cards}
        self._seen = {}
        try:
            self._iw = find_iw(options.iw)
            self._check()
        except RadioError as error:
            raise pytest.UsageError(f"--hardware: {error}") from None

    def described(self):
        """What a report may say. It holds no name, address or path, and nothing from a scan."""
        host = self._host
        report = {"kernel": host.kernel, "has_backport_driver": host.has_backport_driver}
        report |= {"iw": host.iw.version, "iw_dialect": host.iw.dialect}
        report |= {"hostapd": host.hostapd.version, "distance_m": self.distance_m}
        report |= {"frequency_mhz": self.channel.frequency_mhz, "width_mhz": self.channel.width_mhz}
        for role, name in self.names.items():
            card = asdict(self._cards[name])
            report[role] = {key: card[key] for key in ("model", "driver", "firmware", "device")}
        return report | {"seen": self._seen}

    @property
    def station_mac(self):
        return self._cards[self.names["station"]].mac

    @contextlib.contextmanager
    def rig(self, backend, responding, **identity):
        """The client's radio, `lose` and `hear`. The station either responds or can send."""
        client, station = self.names.values()
        with contextlib.ExitStack() as stack:
            for name in (client, station):
                stack.callback(_set_link, name, "up" if self._cards[name].is_up else "down")
            _set_link(client, "up")
            if responding:
                responder = Responder(station, self.channel)
                stack.callback(responder.close)
                until(lambda: responder.check() or responder.is_up)
            else:
                station = stack.enter_context(self._monitor(station, "ftmstation"))
                self._open("monitor", station, channel=self.channel).close()
            if backend == "monitor":
                client = stack.enter_context(self._monitor(client, "ftmclient"))
            radio = self._open(backend, client, channel=self.channel, **identity)
            stack.callback(radio.close)
            if responding and not radio.capabilities.ranges:
                pytest.skip(f"the client offers no ranging through {backend}")
            self._watch(radio, backend)

            def lose():
                _set_link(client, "down")
                if backend == "iw":
                    radio.measure([Target(self.station_mac, self.channel)])

            def hear(beacon, key):
                with contextlib.closing(self._open("monitor", station, key=key)) as sender:
                    sender.send(beacon)
                    poll_until(sender, bool)

            radio.poll(0)  # nl80211 goes to the channel at its first poll.
            yield radio, lose, hear

    def _check(self):
        names = set(self.names.values())
        if len(names) < 2 or not names <= self._cards.keys() or self.distance_m is None:
            raise RadioError(
                "name two cards and the metres between them, as in --client wlan0 --station wlan1 "
                f"--distance 2. This host has {', '.join(self._cards) or 'no Wi-Fi interface'}."
            )
        if not (self._host.has_net_admin and self._host.has_net_raw):
            raise RadioError("the tests drive the radios. Run them as root.")
        if not find_program("ip"):
            raise RadioError("ip is not installed. Install iproute2.")
        centre_mhz(self.channel)
        about = {name: [line.strip() for line in ask(self._iw, name, "info")] for name in names}
        for name, lines in about.items():
            if "type managed" not in lines or any(line.startswith("ssid") for line in lines):
                raise RadioError(
                    f"{name} is in use, and the tests would take it down. Disconnect it, stop "
                    f"NetworkManager from managing it, and run `iw dev {name} set type managed`."
                )
        if len({line for lines in about.values() for line in lines if line[:5] == "wiphy"}) == 1:
            raise RadioError("both interfaces are of one card. Name two cards.")

    def _open(self, backend, device, **config):
        return open_radio(backend, RadioConfig(device=device, program=self._iw, **config))

    @contextlib.contextmanager
    def _monitor(self, interface, name):
        """A monitor can choose its channel only while the card's other interfaces are down."""
        _set_link(interface, "down")
        ask(self._iw, interface, "interface", "add", name, "type", "monitor")
        try:
            _set_link(name, "up")
            yield name
        finally:
            ask(self._iw, name, "del")

    def _watch(self, radio, backend):
        """Note the station's ranges, and the kinds of stamp, for the report."""
        seen, poll = self._seen.setdefault(backend, {"ranges": [], "stamps": {}}), radio.poll

        def noted(timeout_s):
            for event in (events := poll(timeout_s)):
                if isinstance(event, RangeResult) and event.mac.lower() == self.station_mac:
                    fields = ("status", "range_m", "sigma_m", "rssi_dbm")
                    seen["ranges"].append({field: getattr(event, field) for field in fields})
                elif isinstance(event, Arrival):
                    seen["stamps"][f"toa {event.toa.source}"] = event.toa.resolution_ps
                elif isinstance(event, Departure) and event.packet.station == 1:
                    seen["stamps"][f"tod {event.tod.source}"] = event.tod.resolution_ps
            return events

        radio.poll = noted


def _set_link(interface, state):
    command = [find_program("ip"), "link", "set", "dev", interface, state]
    done = subprocess.run(command, capture_output=True, text=True, timeout=30)
    assert done.returncode == 0, f"cannot set {interface} {state}: {done.stderr}"
