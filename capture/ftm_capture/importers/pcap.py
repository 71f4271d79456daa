"""pcap and pcapng captures of CToA beacons and of FTM frames.

A sniffer reads t1 and t4 of an FTM exchange but never t2 and t3, so a capture holds no range.
It does hold a broadcast measurement: t1 is a ToD, and the sniffer stamps the same frame's ToA.
"""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ftm_capture.events import Arrival, Departure, Event, Packet, Stamp, StampSource
from ftm_capture.frames import ftm
from ftm_capture.frames.beacon import BeaconDecoder
from ftm_capture.frames.capture_file import Captured, is_capture, read_capture
from ftm_capture.frames.mac import Action, read_action
from ftm_capture.frames.radiotap import Reception, host_stamp, read_radiotap
from ftm_capture.importers.interface import Head, Reading
from ftm_engine.errors import InputError
from ftm_engine.units import CLIENT, COARSEST_USABLE_PS, M_PER_PS

_PLAIN_80211, _RADIOTAP = 105, 127
_FOLLOW_UP_WITHIN_NS = 10**9
"""Tokens recur in every session, so an older frame may not be the one that a follow-up names."""
_MOST_SESSIONS = 4096
_MOST_NAMED = 8

_log = logging.getLogger(__name__)


def recognises(head: Head) -> bool:
    return is_capture(head.data)


def read(path: Path, reading: Reading) -> Iterator[Event]:
    """Beacons are not authenticated here: whoever made the file is trusted."""
    capture = _Capture(reading)
    found = False
    for packet in read_capture(path, reading.skipped):
        for event in capture.events(packet):
            found = True
            yield event
    for reason, count in capture.beacons.drops.items():
        reading.skipped[f"{reason} beacon"] += count
    if not found:
        raise InputError(path, *capture.why_nothing())
    if capture.sessions.paired and reading.node == CLIENT:
        _log.warning(
            "%s: sniffed FTM frames do not tie the responders' clocks together. A position also "
            "needs the ToAs that the stations measure of one another, or use two-way mode.",
            path,
        )


class _Sniffed(NamedTuple):
    """An FTM frame whose ToD is still to come."""

    token: int
    host_ns: int
    toa: Stamp
    rssi_dbm: float | None


class _Sessions:
    """Pairs the ToA of each FTM frame with the ToD that the session's next frame gives."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._last: dict[tuple[bytes, bytes], _Sniffed] = {}
        self.frames = self.paired = 0
        self.coarse: Stamp | None = None
        self.strangers: set[str] = set()

    def events(
        self, action: Action, fields: ftm.FtmFields, host_ns: int, toa: Stamp, rssi: float | None
    ) -> list[Event]:
        self.frames += 1
        mac = action.sender.hex(":")
        station = self._reading.stations.get(mac)
        if toa.resolution_ps > COARSEST_USABLE_PS:
            self.coarse = toa
            self._reading.skipped[f"FTM frame stamped to {_resolution(toa)}"] += 1
            return []
        if station is None:
            if len(self.strangers) < _MOST_NAMED:
                self.strangers.add(mac)
            name = mac if mac in self.strangers else "another address"
            self._reading.skipped[f"FTM frame from {name}, which is not in the venue"] += 1
            return []
        session = action.sender, action.receiver
        last = self._last.pop(session, None)
        # Which sending of a retried frame its ToD will be of cannot be known.
        if fields.token and not action.retry:
            if len(self._last) >= _MOST_SESSIONS:
                del self._last[next(iter(self._last))]
            self._last[session] = _Sniffed(fields.token, host_ns, toa, rssi)
        if last is None or last.token != fields.follow_up_token or not fields.tod_ps:
            return []
        if abs(host_ns - last.host_ns) > _FOLLOW_UP_WITHIN_NS:
            return []
        self.paired += 1
        # Named by its ToD, the packet has the same number in every sniffer's capture.
        packet = Packet(station, 0, fields.tod_ps)
        tod = Stamp(fields.tod_ps, StampSource.HARDWARE, fields.tod_error_ps or 1)
        return [
            Arrival(last.host_ns, packet, self._reading.node, 0, last.toa, last.rssi_dbm),
            Departure(host_ns, packet, tod),
        ]


class _Capture:
    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self.beacons = BeaconDecoder(reading.node)
        self.sessions = _Sessions(reading)
        self._sent_beacons = BeaconDecoder()
        self._packets = 0
        self._wireless = False
        self._interface: int | None = None

    def events(self, packet: Captured) -> list[Event]:
        self._packets += 1
        reception = self._reception(packet)
        action = reception and read_action(reception.frame)
        if not reception or not action or not action.body.startswith(ftm.PREFIX):
            return []
        if self._interface is None:
            self._interface = packet.interface
        if packet.interface != self._interface:  # Another card stamps with another clock.
            return self._skip("frame from a second interface")
        if not packet.whole or not (fields := ftm.read_ftm(action.body)):
            return self._skip("frame cut short by the snap length")
        host_ns, rssi_dbm = packet.host_ns, reception.rssi_dbm
        if reception.sent:  # It was not heard, but a beacon's report holds this host's ToDs.
            return self._sent_beacons.decode(action.body, host_ns, None)
        toa = reception.stamp or host_stamp(host_ns)
        if ftm.starts_payload(action.body, ftm.FIXED_BYTES):
            return self.beacons.decode(action.body, host_ns, toa, rssi_dbm)
        return self.sessions.events(action, fields, host_ns, toa, rssi_dbm)

    def why_nothing(self) -> tuple[str, str]:
        """The cause and the cure, for a capture that gave no event."""
        if coarse := self.sessions.coarse:
            return (
                f"its FTM frames give no position. A capture holds no range, because t2 and t3 "
                f"never go on the air, and its own time stamps have a resolution of "
                f"{_resolution(coarse)}, which is {coarse.resolution_ps * M_PER_PS:,.0f} m",
                "Use two-way mode on the initiator: `ftm record`, or the saved output of `iw`.",
            )
        if self.sessions.strangers:
            macs = ", ".join(sorted(self.sessions.strangers))
            cause = f"no station in the venue has the MAC address {macs}, which sent its FTM frames"
            return cause, "Give each a [[station]] with that `mac`."
        if self.sessions.frames:
            cause = "none of its FTM frames is followed by the one that gives its ToD"
            return cause, "Capture whole sessions, at the width that they use."
        if self._packets and not self._wireless:
            return "it holds no 802.11 frames", "Capture on a monitor interface, with radiotap."
        left_out = ", ".join(f"{why}: {n}" for why, n in self._reading.skipped.most_common(3))
        return (
            f"there is no usable CToA beacon or FTM frame among its {self._packets:,} packets"
            + (f" ({left_out})" if left_out else ""),
            "Capture whole frames (tcpdump -s 0) on the stations' channel.",
        )

    def _reception(self, packet: Captured) -> Reception | None:
        if packet.link_type not in (_PLAIN_80211, _RADIOTAP):
            return None
        self._wireless = True
        if packet.link_type == _PLAIN_80211:
            return Reception(packet.data, None, None, sent=False)
        if (reception := read_radiotap(packet.data)) is None:
            self._skip("damaged frame")
        return reception

    def _skip(self, why: str) -> list[Event]:
        self._reading.skipped[why] += 1
        return []


def _resolution(stamp: Stamp) -> str:
    return f"{stamp.resolution_ps / 1e6:g} µs ({stamp.source})"
