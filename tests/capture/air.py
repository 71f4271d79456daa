"""Frames as a monitor interface delivers them, and a tap device that passes for one."""

import ctypes
import fcntl
import os
import select
import struct
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

from ftm_capture.backends.monitor import MonitorRadio
from ftm_capture.events import Packet
from ftm_capture.frames.beacon import encode_beacon
from ftm_capture.frames.mac import broadcast_action
from ftm_capture.radio import Beacon, RadioConfig

KEY = bytes(range(32))
MAC = bytes.fromhex("020000000001")
SENT = struct.pack("<BxHIHB", 0, 11, 1 << 15 | 1 << 17, 0, 0)
"""What mac80211 puts before the echo of an injected frame: TX flags and retries, and no time."""


def beacon(station=1, number=1, boot=1, report=()):
    return Beacon(Packet(station, boot, number), (-4.89, 20.3, 2.19), 0.5, tuple(report))


def frame(*arguments, key=None, **options):
    return broadcast_action(MAC, encode_beacon(beacon(*arguments, **options), key))


def stamped(count, unit=2, accuracy=None, flags=0, rssi=-58, sent=False):
    """A radiotap header with a timestamp field, by default in nanoseconds."""
    present = 1 << 1 | 1 << 5 | sent << 15 | 1 << 22
    known = 0 if accuracy is None else 2
    return struct.pack(
        "<BxHIBb6xQHBB", 0, 28, present, flags, rssi, count, accuracy or 0, unit, known
    )


def tsft(count_us):
    return struct.pack("<BxHIQ", 0, 16, 1, count_us)


def pcap(packets, link_type=127, order="<"):
    """A nanosecond pcap file of (host_ns, bytes)."""
    return struct.pack(order + "IHH8xII", 0xA1B23C4D, 2, 4, 65535, link_type) + b"".join(
        struct.pack(order + "4I", *divmod(ns, 10**9), len(data), len(data)) + data
        for ns, data in packets
    )


def poll_until(radio, done, patience_s=30):
    """All the events up to the point where `done(events)` holds."""
    events, deadline_s = [], time.monotonic() + patience_s
    while not done(events):
        assert time.monotonic() < deadline_s, f"gave up with {events}"
        events += radio.poll(0.05)
    return events


class Tap:
    """The interface mon0 in a network namespace of its own, with the test as its driver."""

    def __init__(self, need, program):
        self._ip = program("ip")
        self._thread = ThreadPoolExecutor(1)  # A namespace belongs to the thread that made it.
        new_network = 0x4000_0000
        allowed = self.inside(ctypes.CDLL(None).unshare, new_network) == 0
        need(allowed and os.access("/dev/net/tun", os.W_OK), "a tap device needs root")
        self._driver = self.inside(os.open, "/dev/net/tun", os.O_RDWR)
        tun_set_iff, tap_without_header, tun_set_link, radiotap = (
            0x400454CA,
            0x1002,
            0x400454CD,
            803,
        )
        fcntl.ioctl(self._driver, tun_set_iff, struct.pack("16sH22x", b"mon0", tap_without_header))
        fcntl.ioctl(self._driver, tun_set_link, radiotap)
        self.ip("link set mon0 up")

    def inside(self, function, *arguments, **options):
        return self._thread.submit(function, *arguments, **options).result()

    def ip(self, words):
        self.inside(subprocess.run, [self._ip, *words.split()], check=True)

    def radio(self, device="mon0", **config):
        return self.inside(MonitorRadio, RadioConfig(device=device, **config))

    def deliver(self, packet):
        os.write(self._driver, packet)

    def injected(self):
        """The radiotap header and the frame that the driver is given next."""
        while True:
            assert select.select([self._driver], [], [], 30)[0]
            packet = os.read(self._driver, 65536)
            if packet[0] == 0:  # Not the kernel's own IPv6 chatter.
                return packet[: packet[2]], packet[packet[2] :]

    def close(self):
        os.close(self._driver)
        self._thread.shutdown()
