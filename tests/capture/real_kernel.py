"""Talk with a real Linux 6.12, recorded in the kernel lab, and a player for it.

tests/kernel/check_recording.py makes the recordings from what is declared here.
"""

import contextlib
import gzip
import json
import socket
from pathlib import Path
from unittest import mock

from ftm_capture.radio import Channel, Target

RECORDED = Path(__file__).with_name("linux-6.12")
OPEN_SOCKET = "ftm_capture.backends.nl80211.link._open_socket"
LCI = bytes(range(1, 22))

_PEERS = [  # What the driver reports for each burst, and what that means.
    [({"RTT_AVG": 53370, "RTT_VARIANCE": 2250000, "RSSI_AVG": -58}, ("success", 8.0, 0.225, -58))],
    [({"RTT_AVG": -2100, "RSSI_AVG": -141}, ("success", -0.315, None, -70.5))],
    [({"DIST_AVG": -1250, "DIST_VARIANCE": 90000}, ("success", -1.25, 0.3, None))],
    [({"RTT_AVG": 6671, "DIST_AVG": 9, "LCI": LCI}, ("success", 1.0, None, None, LCI))],
    [
        ({"RTT_AVG": 13343, "final": False}, ("success", 2.0, None, None, "more")),
        ({"RTT_AVG": 20014, "BURST_INDEX": 1}, ("success", 3.0, None, None)),
    ],
    [({"RTT_AVG": 26685, "final": False}, ("success", 4.0, None, None))],
    [({"status": "FAILURE", "FAIL_REASON": "PEER_BUSY", "BUSY_RETRY_TIME": 7}, ("peer-busy", 7))],
    [({"status": "FAILURE", "FAIL_REASON": "NO_RESPONSE"}, ("no-response",))],
    [({"status": "FAILURE", "FAIL_REASON": "WRONG_CHANNEL"}, ("wrong-channel",))],
    [({"status": "FAILURE", "FAIL_REASON": "BAD_CHANGED_PARAMS"}, ("bad-changed-params",))],
    [({"status": "FAILURE", "FAIL_REASON": "UNSPECIFIED"}, ("failure",))],
    [({"status": "REFUSED"}, ("refused",))],
    [({"status": "TIMEOUT"}, ("timeout",))],
    [({"RSSI_AVG": -40}, ("failure",))],
]
_CHANNELS = [Channel(5180, 80), Channel(2412), Channel(2462, 40), Channel(5500, 160)]
BURSTS = {f"02:00:00:00:01:{i:02x}": [b for b, _ in peer] for i, peer in enumerate(_PEERS)}
TARGETS = [
    Target(mac, _CHANNELS[i % 4], bursts_exponent=len(bursts) - 1, request_lci="LCI" in bursts[0])
    for i, (mac, bursts) in enumerate(BURSTS.items())
]
EXPECTED = [(mac, *means) for mac, peer in zip(BURSTS, _PEERS, strict=True) for _, means in peer]
FORBIDDEN = Target("02:00:00:00:02:00", Channel(2472))
"""The rules of the United States have no such channel."""


def by_peer(results):
    """Only the order of each peer's own results is promised."""
    return sorted(results, key=lambda result: result.mac)


def outcome(result):
    """A result in the terms of `EXPECTED`."""
    measured = (result.range_m, result.sigma_m, result.rssi_dbm)
    values = [v and round(v, 3) for v in measured] if result.status == "success" else []
    extras = filter(None, [result.retry_after_s, result.lci, not result.final and "more"])
    return (result.mac, result.status, *values, *extras)


@contextlib.contextmanager
def playing(name):
    """Sockets answer as the kernel did, and insist on the very requests that it was sent."""
    sockets = json.loads(gzip.decompress((RECORDED / f"{name}.json.gz").read_bytes()))
    with mock.patch(OPEN_SOCKET, side_effect=lambda: _Player(sockets.pop(0))):
        yield
    assert not sockets


class _Player(socket.socket):
    def __init__(self, exchanges):
        near, self._far = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        super().__init__(fileno=near.detach())
        self._exchanges = exchanges

    def send(self, data):
        request, *replies = self._exchanges.pop(0)
        assert data.hex() == request, (
            "the request has changed: record again with `make kernel-test`"
        )
        for reply in replies:
            self._far.send(bytes.fromhex(reply), socket.MSG_DONTWAIT)

    def setsockopt(self, *_):
        """The notices of multicast groups are in the recording."""

    def close(self):
        self._far.close()
        super().close()
