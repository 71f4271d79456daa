"""The real hostapd on our configurations, and what `ftm scan` then finds."""

import contextlib
import json
import os
import signal

import pytest

from ftm_capture.backends.nl80211.elements import advertises_ftm, split_elements
from ftm_capture.channels import centre_mhz
from ftm_capture.hostapd import Responder
from ftm_capture.lci import Lci, encode_lci
from ftm_capture.radio import Channel, RadioError
from tests.capture.nl80211.waiting import poll_until, until
from tests.kernel.system import block, sh, unprivileged

LCI = encode_lci(Lci(-33.857, 151.215, 11.2))
PLANS = [
    *(Channel(2412), Channel(2412, 40), Channel(2462, 40), Channel(5200, 40)),
    *(Channel(5220, 80), Channel(5805, 80), Channel(5975, 80), Channel(5975, 160)),
]


@pytest.fixture
def respond(stack, radios):
    def respond(interface, channel):
        responder = stack.enter_context(contextlib.closing(Responder(interface, channel, LCI)))
        until(lambda: responder.check() or responder.is_up)
        return responder

    return respond


@pytest.mark.parametrize("channel", PLANS, ids=lambda c: f"{c.frequency_mhz}/{c.width_mhz}")
def test_hostapd_starts_and_advertises_ftm(radios, medium, respond, channel):
    sh("iw reg set DE")  # It allows an access point on 6 GHz.
    respond(radios.add("card"), channel)
    said = f"({channel.frequency_mhz} MHz), width: {channel.width_mhz} MHz, center1: "
    assert f"{said}{centre_mhz(channel)} MHz" in sh("iw dev card info")
    until(lambda: medium.access_points)
    frequency_mhz, frame = medium.access_points[radios.macs["card"]]
    assert frequency_mhz == channel.frequency_mhz
    assert advertises_ftm(split_elements(frame[36:]))


@pytest.mark.parametrize(
    ("country", "channel", "cause"),
    [
        ("00", Channel(5180), "5180.*not allowed.*NO-IR"),
        ("US", Channel(5260), "5260.*not allowed.*RADAR"),
        ("US", Channel(5180, 160), "could not get valid channel"),
        ("US", Channel(2472), "2472.*not allowed"),
    ],
)
def test_a_channel_that_the_rules_forbid(radios, respond, country, channel, cause):
    sh(f"iw reg set {country}")
    with pytest.raises(RadioError, match=f"{cause}.*iw reg set"):
        respond(radios.add("card"), channel)


def test_hostapd_without_permission(radios, respond):
    radios.add("card")
    with pytest.raises(RadioError, match="CAP_NET_ADMIN"), unprivileged():
        respond("card", Channel(2412))


def test_hostapd_on_a_blocked_radio(radios, respond):
    block(radios.add("card"))
    with pytest.raises(RadioError, match="rfkill unblock"):
        respond("card", Channel(2412))


def test_hostapd_on_a_missing_interface(radios, respond):
    with pytest.raises(RadioError, match="interface's name"):
        respond("absent0", Channel(2412))


def test_a_killed_hostapd_comes_back_and_closing_frees_the_card(radios, respond):
    responder = respond(radios.add("card"), Channel(2412))
    os.kill(responder._child._process.pid, signal.SIGKILL)
    until(lambda: responder.check() or not responder.is_up)
    until(lambda: responder.check() or responder.is_up)
    assert "type AP" in sh("iw dev card info")
    responder.close()
    assert "ssid" not in sh("iw dev card info")


@pytest.mark.parametrize("backend", ["nl80211", "iw"])
def test_a_radio_responds_and_hands_its_card_back(radios, medium, opened, backend):
    radio = opened(backend, radios.add("card"), channel=Channel(2412), lci=LCI)
    radio.respond(Channel(2412))
    poll_until(radio, lambda _: medium.access_points)
    if backend == "nl80211":
        assert radio.responder_statistics() is None  # hwsim keeps none.
    radio.close()
    assert "type managed" in sh("iw dev card info")


def test_scan_lists_what_is_on_the_air(radios, respond, ftm):
    channels = {"low": Channel(2412, 40), "high": Channel(5200, 80), "six": Channel(5975, 160)}
    sh("iw reg set DE")
    for name, channel in channels.items():
        respond(radios.add(name), channel)
    found = json.loads(ftm("scan", radios.add("client"), "--json").stdout)
    assert {
        ap["mac"]: (ap["frequency_mhz"], ap["width_mhz"], ap["centre_mhz"]) for ap in found
    } == {
        radios.macs[name]: (c.frequency_mhz, c.width_mhz, centre_mhz(c))
        for name, c in channels.items()
    }
    by_iw = sh("iw dev client scan dump")
    assert by_iw.count("FTM Responder") >= len(found)
    for ap in found:
        assert f"signal: {ap['rssi_dbm']:.2f} dBm" in by_iw.partition(f"BSS {ap['mac']}")[2]
    with unprivileged():
        last = ftm("scan", "client", "--json")
    assert json.loads(last.stdout) == found
    assert "Only root" in last.stderr


def test_scan_says_why_it_cannot(radios, ftm):
    radios.add_monitor("mon")
    sh(f"ip link set {radios.add('card')} down")
    for words, cure in [([], "Name one of"), (["card"], "set card up"), (["mon"], "mode")]:
        result = ftm("scan", *words)
        assert result.exit_code != 0
        assert cure in result.stderr
