import os
import signal
import subprocess
import sys

import pytest

from ftm_capture import hostapd
from ftm_capture.backends import open_radio
from ftm_capture.hostapd import Responder, configuration
from ftm_capture.radio import Channel, RadioConfig, RadioError, RadioLostError
from tests.capture import fake_iw
from tests.capture.test_iw_radio import is_gone, script, until

CHANNEL = Channel(5240, 80)
SERVE = 'echo "wlan0: AP-ENABLED"; exec sleep 600'
PLANS = [
    (Channel(2412), {"hw_mode": "g", "channel": "1", "ht_capab": None}),
    (Channel(2412, 40), {"ht_capab": "[HT40+]"}),
    (Channel(2462, 40), {"channel": "11", "ht_capab": "[HT40-]"}),
    (Channel(5200, 40), {"hw_mode": "a", "ht_capab": "[HT40-]", "ieee80211ac": None}),
    (Channel(5220, 80), {"ht_capab": "[HT40+]", "vht_oper_centr_freq_seg0_idx": "42"}),
    (Channel(5805, 80), {"ht_capab": "[HT40-]", "vht_oper_centr_freq_seg0_idx": "155"}),
    (Channel(5180, 160), {"vht_oper_chwidth": "2", "vht_oper_centr_freq_seg0_idx": "50"}),
    (Channel(5975, 80), {"op_class": "133", "channel": "5", "he_oper_centr_freq_seg0_idx": "7"}),
]


def settings_in(text):
    return dict(line.split("=") for line in text.splitlines())


@pytest.fixture
def fake(tmp_path, monkeypatch):
    """fake(body): put a hostapd on PATH that runs this shell text. fake.pids(): its runs."""
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(hostapd, "_RESTART_WAITS_S", (0.01, 0.02, 0.04))
    (tmp_path / "pids").touch()

    def install(body):
        script(tmp_path / "hostapd", f'cd "{tmp_path}"; cat "$1" > conf; echo $$ >> pids; {body}')

    install.pids = lambda: [int(pid) for pid in (tmp_path / "pids").read_text().split()]
    return install


@pytest.mark.parametrize(("channel", "expected"), PLANS)
def test_channels(channel, expected):
    settings = settings_in(configuration("wlan0", channel))
    assert {key: settings.get(key) for key in expected} == expected


@pytest.mark.parametrize("channel", [channel for channel, _ in PLANS])
def test_the_real_hostapd_accepts_the_configuration(program, channel):
    def output(text):
        command = [program("hostapd"), "/dev/stdin"]
        return subprocess.run(command, input=text, capture_output=True, text=True).stdout

    text = configuration("nosuchcard0", channel, bytes(range(21)))
    assert "errors found in configuration" in output(text + "ftm_responders=1\n")
    assert "errors found in configuration" not in output(text)
    assert "nl80211" in output(text)  # It got as far as the driver.


def test_the_real_hostapd_s_last_words_are_shown(program):
    program("hostapd")
    responder = Responder("nosuchcard0", CHANNEL)
    with pytest.raises(RadioError, match=r"hostapd on nosuchcard0 stopped.*nl80211"):
        until(responder.check)


def test_the_network_cannot_be_joined():
    first, second = (settings_in(configuration("wlan0", CHANNEL)) for _ in range(2))
    assert first["wpa"] == "2"
    assert first["wpa_passphrase"] != second["wpa_passphrase"]


@pytest.mark.parametrize("name", ["", "w\nbridge=br0", "w\rx", "a b", "../x", "w\0", "x" * 16])
def test_a_name_cannot_add_settings(name):
    with pytest.raises(RadioError, match="not the name of an interface"):
        configuration(name, CHANNEL)


def test_what_hostapd_cannot_do_is_refused():
    with pytest.raises(RadioError, match="160 MHz or less"):
        configuration("wlan0", Channel(5955, 320))
    with pytest.raises(RadioError, match="at most 252 bytes"):
        configuration("wlan0", CHANNEL, bytes(253))


def test_the_iw_radio_responds_until_closed(fake, tmp_path):
    fake(SERVE)
    config = RadioConfig(device="wlan0", program=fake_iw.install(tmp_path), lci=b"\x01\xff")
    radio = open_radio("iw", config)
    assert radio.capabilities.responds
    radio.respond(CHANNEL)
    until(fake.pids)
    settings = settings_in((tmp_path / "conf").read_text())
    assert (settings["ftm_responder"], settings["lci"], settings["channel"]) == ("1", "01ff", "48")
    os.kill(fake.pids()[0], signal.SIGKILL)
    until(lambda: radio.poll(0.05) or len(fake.pids()) == 2)
    radio.close()
    assert all(map(is_gone, fake.pids()))


def test_restarts_back_off_and_end(fake, caplog):
    fake("echo AP-ENABLED; echo firmware crashed; exit 1")
    responder = Responder("wlan0", CHANNEL)
    with pytest.raises(RadioLostError, match=r"after 3 restarts.*firmware crashed"):
        until(responder.check)
    assert [record.args[1] for record in caplog.records] == [0.01, 0.02, 0.04]
    assert len(fake.pids()) == 4


def test_a_steady_run_earns_new_restarts(fake, monkeypatch):
    monkeypatch.setattr(hostapd, "_STEADY_S", 0.0)
    fake("echo AP-ENABLED")
    responder = Responder("wlan0", CHANNEL)
    until(lambda: responder.check() or len(fake.pids()) > 5)
    responder.close()


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("echo Hardware does not support configured channel; exit 1", "stopped.*2.4 GHz only"),
        (f"echo Not configuring FTM responder as; echo x; {SERVE}", "cannot answer.*patched"),
        (
            "echo Frequency 5260 not allowed for AP mode, flags: 0x979 RADAR; seq 9; exit 1",
            "stopped.*5260 not allowed.*RADAR.*iw reg set",
        ),
        ("echo could not get valid channel; exec sleep 600", "cannot use the channel.*radar"),
        ("echo rfkill: WLAN soft blocked; seq 9; exit 1", "rfkill unblock"),
        ("head -c 3000000 /dev/urandom", "stopped.*ftm doctor"),
    ],
)
def test_a_hostapd_that_cannot_start_is_not_restarted(fake, body, message):
    fake(body)
    responder = Responder("wlan0", CHANNEL)
    with pytest.raises(RadioError, match=message) as raised:
        until(responder.check)
    assert raised.type is RadioError
    assert str(raised.value).isprintable()
    (pid,) = fake.pids()
    assert is_gone(pid)


def test_a_hostapd_that_hangs_and_ignores_signals_is_killed(fake, monkeypatch, tmp_path):
    monkeypatch.setattr(hostapd, "_START_S", 0.0)
    fake("trap '' TERM; touch deaf; exec sleep 600")
    responder = Responder("wlan0", CHANNEL)
    until((tmp_path / "deaf").exists)
    with pytest.raises(RadioError, match="did not bring the access point up"):
        responder.check()
    assert is_gone(fake.pids()[0])


def test_an_interface_that_stays_down_brings_a_restart(fake, monkeypatch, caplog):
    fake("echo Fallback to 20 MHz; echo AP-ENABLED; echo INTERFACE-DISABLED; exec sleep 600")
    responder = Responder("wlan0", CHANNEL)
    monkeypatch.setattr(hostapd, "_START_S", 0.0)
    until(lambda: responder.check() or "Starting it again" in caplog.text)
    responder.close()
    assert "20 MHz only" in caplog.text


def test_hostapd_does_not_outlive_a_killed_caller(fake):
    fake(SERVE)
    code = (
        "from ftm_capture.hostapd import Channel, Responder\n"
        "responder = Responder('wlan0', Channel(2412)); input()"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE) as caller:
        (pid,) = until(fake.pids)
        assert not is_gone(pid)
        caller.kill()
    until(lambda: is_gone(pid))
