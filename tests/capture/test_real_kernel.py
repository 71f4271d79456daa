"""The back ends against what a real Linux 6.12, and the real iw on it, were recorded to say."""

import contextlib
import json

import pytest

from ftm_capture.backends import open_radio
from ftm_capture.backends.iw.output import Parser
from ftm_capture.backends.nl80211.scan import scan
from ftm_capture.doctor.facts import Card, Host
from ftm_capture.doctor.report import as_text
from ftm_capture.events import StampSource
from ftm_capture.frames.beacon import encode_beacon
from ftm_capture.frames.mac import read_action
from ftm_capture.frames.radiotap import read_radiotap
from ftm_capture.radio import Channel, RadioConfig
from tests.capture.air import KEY, beacon
from tests.capture.nl80211.waiting import measure
from tests.capture.real_kernel import (
    EXPECTED,
    FORBIDDEN,
    RECORDED,
    TARGETS,
    by_peer,
    outcome,
    playing,
)


def test_ranging_and_a_refusal(caplog):
    with (
        playing("ranging"),
        contextlib.closing(open_radio("nl80211", RadioConfig(device="wlan"))) as radio,
    ):
        results, (refused,) = measure(radio, *TARGETS), measure(radio, FORBIDDEN)
    assert [outcome(result) for result in by_peer(results)] == EXPECTED
    assert refused.status == "refused"
    assert 'the kernel says "(extension) channel is disabled"' in caplog.text

    card = Card(interface="wlan", device=radio._device)
    host = Host(kernel="6.12", has_net_admin=True, has_net_raw=True, cards=(card,))
    text = " ".join(as_text(host).split())
    assert "14 peers a request; 20/40/80/160 MHz; asap, non-asap, lci" in text
    assert "preambles legacy, ht, vht, he bursts a request at most 32768" in text
    assert "responder channels 2412-2462, 5180-5240, 5745-5825 MHz hardware timestamps no" in text


def test_iw_s_output():
    parser = Parser()
    bursts = list(filter(None, map(parser.feed, (RECORDED / "iw.txt").read_text().splitlines())))
    last = {burst.mac: burst for burst in bursts}
    assert [outcome(burst.result(0, burst is last[burst.mac])) for burst in bursts] == EXPECTED
    assert parser.requests_ended == 1


def test_a_scan_finds_hostapd():
    with playing("scan"):
        (found,) = scan("wlan")
    assert (found.ssid, found.channel) == ("ftmstack", Channel(5200, 80, 5210))
    assert found.advertises_ftm


@pytest.mark.parametrize(("name", "stamp"), [("echo", None), ("heard", (StampSource.TSFT, 10**6))])
def test_what_mac80211_gives_a_monitor(name, stamp):
    packets = json.loads((RECORDED / "monitor.json").read_text())
    reception = read_radiotap(bytes.fromhex(packets[name]))
    assert read_action(reception.frame).body == encode_beacon(beacon(), KEY)
    assert reception.sent == (name == "echo")
    assert (reception.stamp and (reception.stamp.source, reception.stamp.resolution_ps)) == stamp
