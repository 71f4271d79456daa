"""The system's own iw reads our requests and prints canned kernel replies for our parser."""

import re
import struct
import subprocess
from pathlib import Path

import pytest

from ftm_capture.backends.iw.program import Dialect, detect_dialect
from ftm_capture.backends.iw.radio import IwRadio
from ftm_capture.events import RangeStatus
from ftm_capture.radio import Channel, RadioConfig, RadioError, Target
from tests.capture.test_iw_radio import finals

MAC = "02:00:00:00:00:01"
TARGET = Target(MAC, Channel(5240, 80))


def attribute(kind, *parts):
    data = b"".join(parts)
    return struct.pack("HH", len(data) + 4, kind) + data + bytes(-len(data) % 4)


def attributes(data):
    found = {}
    while data:
        size, kind = struct.unpack_from("HH", data)
        found[kind & 0x3FFF], data = data[4:size], data[size + -size % 4 :]
    return found


def number(kind, value, code="I"):
    return attribute(kind, struct.pack(code, value))


def message(kind, body, flags=0):
    return struct.pack("IHHII", 16 + len(body), kind, flags, 0, 0) + body


def ack(errno=0, text=b""):
    detail = attribute(1, text + b"\0") if text else b""
    return message(2, struct.pack("i", -errno) + bytes(16) + detail, 0x300 if text else 0)


def event(command, *parts):
    return message(1000, struct.pack("BBH", command, 1, 0) + b"".join(parts))


def result(status, *ftm):
    data = attribute(1, attribute(1, *ftm))
    response = attribute(4, data, number(2, status), number(3, 912, "Q"), attribute(5))
    peer = attribute(1, attribute(1, bytes.fromhex(MAC.replace(":", ""))), response)
    return event(132, number(88, 7, "Q"), attribute(273, attribute(5, peer)))


@pytest.fixture(scope="module")
def library(program, tmp_path_factory):
    built = tmp_path_factory.mktemp("canned") / "canned.so"
    source = Path(__file__).with_name("canned_netlink.c")
    subprocess.run([program("cc"), "-shared", "-fPIC", "-o", built, source], check=True)
    return built


@pytest.fixture
def iw(program, library, tmp_path):
    """iw(*replies): a program that runs the real iw against these replies."""

    def with_replies(*replies):
        (tmp_path / "replies").write_bytes(b"".join(replies))
        wrapper = tmp_path / "iw"
        wrapper.write_text(
            f"#!/bin/sh\nLD_PRELOAD='{library}' IW_REPLIES='{tmp_path}/replies' "
            f"IW_REQUEST='{tmp_path}/request' exec {program('iw')} \"$@\"\n"
        )
        wrapper.chmod(0o755)
        return wrapper

    return with_replies


def measure(program, target=TARGET):
    radio = IwRadio(RadioConfig(device="lo", program=program))
    try:
        radio.measure([target])
        return finals(radio, 1)[0]
    finally:
        radio.close()


def test_it_is_mainline(program):
    assert detect_dialect(Path(program("iw"))) is Dialect.MAINLINE


def test_without_a_card_opening_says_why():
    with pytest.raises(RadioError, match=r"no Wi-Fi support|no such Wi-Fi interface|not installed"):
        IwRadio(RadioConfig(device="nosuchcard0"))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {2: 2}),
        ({"preamble": "legacy"}, {2: 0}),
        ({"trigger": "trigger-based", "lmr_feedback": True}, {2: 4, 10: 0, 12: 0}),
        ({"trigger": "non-trigger-based", "bss_color": 9}, {2: 4, 11: 0, 13: 9}),
    ],
)
def test_every_option_reaches_the_netlink_request(iw, tmp_path, options, expected):
    target = Target(
        MAC, Channel(5240, 80), 8, True, 2, 5, 9, 4, request_lci=True, request_civic=True, **options
    )
    measure(iw(ack(), event(133)), target)
    request = attributes((tmp_path / "request").read_bytes()[20:])
    peer = attributes(attributes(attributes(request[273])[5])[1])
    channel, ftm = attributes(peer[2]), attributes(attributes(attributes(peer[3])[1])[1])

    def numbers(found):
        return {kind: int.from_bytes(data, "little") for kind, data in found.items()}

    assert peer[1].hex(":") == MAC
    assert numbers(request)[272] == 2500  # Milliseconds.
    assert numbers(channel) == {38: 5240, 159: 3, 160: 5210}
    assert numbers(ftm) == {1: 0, 3: 2, 4: 5, 5: 9, 6: 8, 7: 4, 8: 0, 9: 0} | expected


def test_signed_values_and_a_long_lci_come_through(iw):
    values = number(9, -58, "i"), number(13, -2100, "q"), number(14, 1440000, "Q")
    got = measure(iw(ack(), result(0, *values, attribute(19, bytes(range(21)))), event(133)))
    assert (got.range_m, got.sigma_m) == pytest.approx((-0.31478, 0.17988), abs=1e-5)
    assert (got.rssi_dbm, got.lci) == (-58, bytes(range(21)))


def test_a_distance_alone_serves(iw):
    assert measure(iw(ack(), result(0, number(16, -1250, "q")), event(133))).range_m == -1.25


@pytest.mark.parametrize(
    ("status", "reason", "expected"),
    [
        (1, None, "refused"),
        (2, None, "timeout"),
        (3, 0, "failure"),
        (3, 1, "no-response"),
        (3, 2, "rejected"),
        (3, 3, "wrong-channel"),
        (3, 4, "peer-not-capable"),
        (3, 5, "invalid-timestamp"),
        (3, 7, "bad-changed-params"),
        (3, 99, "failure"),
    ],
)
def test_every_failure(iw, status, reason, expected):
    ftm = [] if reason is None else [number(1, reason)]
    assert measure(iw(ack(), result(status, *ftm), event(133))).status == expected


def test_a_busy_peer(iw):
    got = measure(iw(ack(), result(3, number(1, 6), number(5, 12)), event(133)))
    assert (got.status, got.retry_after_s) == (RangeStatus.PEER_BUSY, 12)


def test_the_kernel_s_own_text_is_shown(iw, caplog):
    assert measure(iw(ack(22, b"FTM: unsupported bandwidth"))).status is RangeStatus.REFUSED
    assert re.search(r"\(-22\).*FTM: unsupported bandwidth.*ftm doctor", caplog.text)
