import errno
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftm_capture.backends.nl80211 import scan
from ftm_capture.backends.nl80211.elements import channel_of, split_elements, ssid_of
from ftm_capture.channels import centre_mhz
from ftm_capture.radio import Channel
from tests.capture.fake_kernel import FakeKernel


def element(kind, body):
    body = bytes.fromhex(body) if isinstance(body, str) else body
    return bytes([kind, len(body)]) + body


RESPONDER = element(127, "04000000 00000000 40")
INITIATOR = element(127, "04000000 00000000 80")
HT_ABOVE, HT_BELOW = element(61, "2405" + "00" * 20), element(61, "2807" + "00" * 20)
NETWORKS = [
    ("02:00:00:00:00:01", 2412, -30, element(0, b"cafe") + INITIATOR),
    ("02:00:00:00:00:02", 2437, -70, element(0, b"[red]\x1b[2J\xff") + RESPONDER),
    ("02:00:00:00:00:03", 5180, -48, element(0, b"lab") + RESPONDER + element(192, "012a00 0000")),
]


@pytest.mark.parametrize(
    ("mhz", "elements", "width", "centre"),
    [
        (2412, b"", 20, 2412),
        (5180, HT_ABOVE, 40, 5190),
        (5200, HT_BELOW + element(192, "000000 0000"), 40, 5190),
        (5180, element(61, "2401"), 20, 5180),  # A second channel, but no leave to use it.
        (5180, HT_ABOVE + element(192, "012a00 0000"), 80, 5210),
        (5180, HT_ABOVE + element(192, "012a32 0000"), 160, 5250),
        (5180, element(192, "023200 0000"), 160, 5250),
        (5180, element(192, "012a9b 0000"), 80, 5210),  # 80+80.
        (5180, HT_ABOVE + element(192, "019b00 0000"), 40, 5190),  # A centre far away.
        (5975, element(255, "24 000002 01 fcff 05 02 07 00 06"), 80, 5985),
        (5975, element(255, "24 00c002 01 fcff 000000 00 05 03 07 0f 06"), 160, 6025),
        (5975, element(255, "6a 01 11111111 04 0f 1f"), 320, 6105),
        (5180, HT_ABOVE[:-1], 20, 5180),
    ],
)
def test_the_width_comes_from_the_operation_elements(mhz, elements, width, centre):
    assert channel_of(split_elements(elements), mhz) == Channel(mhz, width, centre)


@given(
    st.sampled_from([2412, 5180, 5955]),
    st.lists(st.tuples(st.sampled_from([0, 61, 192, 255]), st.binary(max_size=14))),
    st.sampled_from([b"", b"\x24", b"\x6a"]),
    st.binary(max_size=9),
)
def test_any_elements_give_a_real_channel_and_a_printable_name(mhz, parts, start, tail):
    elements = split_elements(b"".join(element(k, start + body) for k, body in parts) + tail)
    channel = channel_of(elements, mhz)
    assert centre_mhz(channel) == channel.centre_mhz
    assert ssid_of(elements).isprintable()


def test_responders_are_listed_strongest_first(ftm):
    with FakeKernel(networks=NETWORKS):
        table, listed = ftm("scan"), json.loads(ftm("scan", "wlan0", "--json", "--all").stdout)
    assert [line.split() for line in table.stdout.splitlines()[2:]] == [
        ["02:00:00:00:00:03", "5180", "80", "5210", "-48", "yes", "lab"],
        ["02:00:00:00:00:02", "2437", "20", "2437", "-70", "yes", r"[red]\x1b[2J\xff"],
    ]
    assert "1 of 3 access points do not advertise FTM" in table.stderr
    assert listed[2] == {
        "mac": "02:00:00:00:00:01",
        "frequency_mhz": 2412,
        "width_mhz": 20,
        "centre_mhz": 2412,
        "rssi_dbm": -30.0,
        "advertises_ftm": False,
        "ssid": "cafe",
    }


def test_without_root_the_last_scan_is_shown(ftm):
    with FakeKernel(networks=NETWORKS, refusals={"TRIGGER_SCAN": [(errno.EPERM,)]}):
        result = ftm("scan", "--json")
    assert len(json.loads(result.stdout)) == 2
    assert "last scan" in result.stderr


@pytest.mark.parametrize(
    ("card", "status", "text"),
    [
        ({}, 0, "No access point was heard"),
        ({"completes": False}, 1, "did not end"),
        ({"refusals": {"TRIGGER_SCAN": [(errno.EBUSY,)]}}, 1, "did not end"),
        ({"refusals": {"TRIGGER_SCAN": [(errno.ENETDOWN,)]}}, 1, "ip link set"),
    ],
)
def test_a_scan_without_results_says_why(ftm, monkeypatch, card, status, text):
    monkeypatch.setattr(scan, "_SCAN_TIMEOUT_S", 0.05 if status else 30)
    with FakeKernel(**card):
        result = ftm("scan")
    assert (result.exit_code, result.stdout) == (status, "")
    assert text in result.stderr
