"""Records the kernel and iw into linux-6.12/, for tests/capture/test_real_kernel.py to play."""

import contextlib
import gzip
import json
import socket
from unittest import mock

import pytest

from ftm_capture.backends.iw.program import Dialect
from ftm_capture.backends.iw.request import request_line
from ftm_capture.backends.nl80211 import link
from ftm_capture.backends.nl80211.scan import scan
from ftm_capture.hostapd import Responder
from ftm_capture.radio import Channel
from tests.capture.air import KEY, beacon
from tests.capture.nl80211.waiting import measure, poll_until, until
from tests.capture.real_kernel import BURSTS, FORBIDDEN, OPEN_SOCKET, RECORDED, TARGETS
from tests.kernel.hwsim import Card, burst
from tests.kernel.system import sh


class Recorder(socket.socket):
    def send(self, data):
        self.exchanges.append([data.hex()])
        return super().send(data)

    def recv(self, *arguments):
        data = super().recv(*arguments)
        self.exchanges[-1].append(data.hex())
        return data


@pytest.fixture
def folder(out):
    (out / RECORDED.name).mkdir(exist_ok=True)
    return out / RECORDED.name


@contextlib.contextmanager
def recording(path):
    sockets, open_real = [], link._open_socket

    def open_socket():
        recorder = Recorder(fileno=open_real().detach())
        sockets.append([])
        recorder.exchanges = sockets[-1]
        return recorder

    with mock.patch(OPEN_SOCKET, open_socket):
        yield
    path.with_suffix(".json.gz").write_bytes(gzip.compress(json.dumps(sockets).encode(), mtime=0))


def test_ranging(radios, medium, opened, folder, tmp_path):
    radios.add("wlan", Card(max_peers=len(TARGETS)))
    medium.peers = {mac: [burst(**each) for each in bursts] for mac, bursts in BURSTS.items()}
    with recording(folder / "ranging"):
        radio = opened("nl80211", "wlan")
        measure(radio, *TARGETS)
        assert measure(radio, FORBIDDEN)[0].status == "refused"
    (tmp_path / "request").write_text("".join(request_line(t, Dialect.MAINLINE) for t in TARGETS))
    (folder / "iw.txt").write_text(sh(f"iw dev wlan measurement ftm_request {tmp_path}/request"))


def test_scan(radios, stack, folder):
    responder = Responder(radios.add("responder"), Channel(5200, 80))
    stack.callback(responder.close)
    until(lambda: responder.check() or responder.is_up)
    radios.add("wlan")
    with recording(folder / "scan"):
        assert scan("wlan")


def test_monitors(radios, opened, stack, folder):
    """What a sender's and a receiver's packet sockets are given for one beacon."""
    names = [radios.add_monitor(name) for name in ("echo", "heard")]
    sender, _ = (opened("monitor", name, channel=Channel(5180), key=KEY) for name in names)
    taps = [stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW)) for _ in names]
    for name, tap in zip(names, taps, strict=True):
        tap.bind((name, 3))
        tap.settimeout(20)
    sender.send(beacon())
    poll_until(sender, bool)
    packets = {}
    for name, tap in zip(names, taps, strict=True):
        while (received := tap.recvfrom(4096))[1][2] == socket.PACKET_OUTGOING:
            pass
        packets[name] = received[0].hex()
    (folder / "monitor.json").write_text(json.dumps(packets, indent=1) + "\n")
