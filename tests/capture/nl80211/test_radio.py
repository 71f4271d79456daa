"""Opening, capabilities, losing the radio, and responding."""

import errno
import subprocess
import sys
from time import monotonic
from types import SimpleNamespace
from unittest import mock

import pytest

from ftm_capture.backends import open_radio
from ftm_capture.backends.nl80211 import link
from ftm_capture.backends.nl80211.device import (
    Device,
    RangingLimits,
    ResponderStatistics,
    describe_device,
    find_interface,
)
from ftm_capture.radio import Channel, RadioConfig, RadioError, RadioLostError, Target
from tests.capture.fake_kernel import FakeKernel, generic, put_int
from tests.capture.nl80211.waiting import poll_until, until

CHANNEL = Channel(2412)


def test_capabilities_are_gathered_from_a_split_dump():
    card = FakeKernel(
        max_peers=3,
        widths=("20_NOHT", "20", "80"),
        options=("ASAP", "REQ_LCI"),
        max_bursts_exponent=0,
        max_ftms_per_burst=16,
        stamped_peers=1,
    )
    with card, link.Link() as connection:
        device = describe_device(connection, find_interface(connection, ""))
    limits = RangingLimits(
        max_peers=3,
        widths_mhz=(20, 80),
        preambles=("legacy", "ht", "vht", "he"),
        options=("asap", "lci"),
        max_bursts_exponent=0,
        max_samples_per_burst=16,
    )
    assert device == Device(
        ranging=limits,
        responds=True,
        stamped_peers=1,
        longest_stay_ms=10_000,
        access_point_mhz=(2412,),
    )


def test_a_card_without_ftm_says_so(start):
    _, radio = start(max_peers=0, features=())
    assert not radio.capabilities.ranges
    assert not radio.capabilities.responds
    with pytest.raises(RadioError, match="wlan0 cannot range"):
        radio.measure([Target("02:00:00:00:00:01", CHANNEL)])
    with pytest.raises(RadioError, match="cannot be an FTM responder"):
        radio.respond(CHANNEL)


@pytest.mark.parametrize(
    ("card", "device", "text"),
    [
        ({}, "wlan1", "no Wi-Fi interface 'wlan1'. Choose from wlan0"),
        ({"interfaces": ()}, "", "no Wi-Fi interface here"),
        ({"interfaces": ("a", "b")}, "", "Name one of a, b"),
        ({"refusals": {"GETFAMILY": [(errno.ENOENT,)]}}, "wlan0", "has no nl80211"),
        ({"refusals": {"REGISTER_FRAME": [(errno.EPERM,)]}}, "wlan0", "Run as root"),
        (
            {"refusals": {"REGISTER_FRAME": [(errno.EALREADY, "Match already configured")]}},
            "wlan0",
            "Match already configured.*hostapd",
        ),
    ],
)
def test_a_failed_opening_is_explained_and_leaves_no_socket(card, device, text):
    with FakeKernel(**card) as kernel:
        with pytest.raises(RadioError, match=text):
            open_radio("nl80211", RadioConfig(device=device, channel=CHANNEL))
        until(lambda: not kernel.open_sockets)


def test_an_unplugged_card_is_lost_and_another_is_not(start):
    kernel, radio = start()
    kernel.multicast("config", generic("CMD_DEL_INTERFACE", put_int("ATTR_IFINDEX", "I", 99)))
    assert radio.poll(0) == []
    kernel.unplug()
    with pytest.raises(RadioLostError, match="wlan0 is gone"):
        poll_until(radio, bool)


def test_a_silent_kernel_loses_the_radio(start, monkeypatch):
    kernel, radio = start()
    monkeypatch.setattr(link, "_ANSWER_TIMEOUT_S", 0.05)
    monkeypatch.setattr(kernel, "_handle", lambda *_: None)
    with pytest.raises(RadioLostError, match="does not answer"):
        radio.responder_statistics()


def test_the_time_to_decode_a_dump_is_not_held_against_the_kernel(start, monkeypatch):
    decode, late_s = link.messages.decode, []
    monkeypatch.setattr(link.messages, "decode", lambda *a: late_s.append(60) or decode(*a))
    monkeypatch.setattr(link, "time", SimpleNamespace(monotonic=lambda: monotonic() + sum(late_s)))
    _, radio = start()
    assert radio.capabilities.ranges


def test_a_monitor_is_never_asked_to_range(start):
    kernel, radio = start(mode="MONITOR")
    assert not radio.capabilities.ranges
    with pytest.raises(RadioError, match="monitor mode"):
        radio.measure([Target("02:00:00:00:00:01", Channel(5180))])
    assert kernel.measurements == []


def test_an_overrun_socket_is_a_warning(start, caplog):
    _, radio = start()
    overrun = [OSError(errno.ENOBUFS, "No buffer space available")]
    with mock.patch("tests.capture.fake_kernel._Client.recv", side_effect=overrun):
        assert radio.poll(0) == []
    assert "dropped radio events" in caplog.text


def test_responding_hands_the_frames_to_hostapd_and_looks_after_it(start):
    kernel, radio = start(RadioConfig(device="wlan0", channel=CHANNEL, lci=b"here"))
    with mock.patch("ftm_capture.backends.nl80211.radio.Responder", autospec=True) as hostapd:
        radio.respond(CHANNEL)
    until(lambda: kernel.open_sockets == 1)
    radio.poll(0)
    radio.close()
    radio.close()
    started = mock.call("wlan0", CHANNEL, b"here")
    assert hostapd.mock_calls == [started, mock.call().check(), mock.call().close()]


def test_responder_statistics(start):
    names = "SUCCESS PARTIAL FAILED ASAP NON_ASAP UNKNOWN_TRIGGERS RESCHEDULE_REQUESTS"
    counts = {f"{name}_NUM": i for i, name in enumerate(names.split())}
    kernel, radio = start(mode="AP", statistics=counts | {"TOTAL_DURATION_MSEC": 2**40})
    assert radio.responder_statistics() == ResponderStatistics(0, 1, 2, 3, 4, 2**40, 5, 6, None)
    kernel.statistics = {}
    assert radio.responder_statistics() is None
    kernel.mode = "STATION"
    assert radio.responder_statistics() is None


def test_a_station_needs_no_heavy_library():
    script = (
        "import sys, ftm_capture.backends.nl80211.radio, ftm_capture.doctor.report;"
        "print(*{'numpy', 'scapy', 'numba', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []
