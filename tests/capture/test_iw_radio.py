import subprocess
import sys
import time
from pathlib import Path

import pytest

from ftm_capture.backends import open_radio
from ftm_capture.backends.iw import program as iw_program
from ftm_capture.backends.iw import radio as iw_radio
from ftm_capture.backends.iw.program import Dialect, detect_dialect, find_iw
from ftm_capture.events import RangeStatus
from ftm_capture.radio import Channel, RadioConfig, RadioError, RadioLostError, Target
from tests.capture import fake_iw
from tests.capture.fake_kernel import HEADER, FakeKernel

DIALECTS = ["mainline", "intel", "intel-variance"]
CHANNEL = Channel(5240, 80)
MACS = [f"02:00:00:00:00:{i:02x}" for i in range(1, 13)]
A, B, C = MACS[:3]


def until(condition):
    deadline = time.monotonic() + 60
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return value


def finals(radio, count):
    events = []
    until(lambda: events.extend(radio.poll(0.2)) or sum(e.final for e in events) >= count)
    return events


def is_gone(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] == "Z"
    except OSError:
        return True


def script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


@pytest.fixture
def radio_with(tmp_path, monkeypatch):
    monkeypatch.setattr(iw_radio, "_GRACE_S", 60.0)
    radios = []

    def opened(*arguments, **faults):
        program = fake_iw.install(tmp_path, *arguments, **faults)
        radios.append(open_radio("iw", RadioConfig(device="wlan0", program=program)))
        return radios[-1]

    yield opened
    for radio in radios:
        radio.close()


@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_dialect_is_detected_and_ranges(radio_with, dialect):
    radio = radio_with(dialect, {A: 8.0, B: -0.4})
    radio.measure([Target(mac, CHANNEL, request_lci=mac == A) for mac in (A, B, C)])
    a, b, c = finals(radio, 3)
    assert (a.range_m, b.range_m) == pytest.approx((8.0, -0.4), abs=1e-3)
    assert (a.lci, b.lci) == (fake_iw.LCI, None)
    assert (c.mac, c.status, c.range_m) == (C, RangeStatus.NO_RESPONSE, None)
    assert abs(a.host_ns - radio.now_ns()) < 60e9
    assert radio.poll(0) == []


@pytest.mark.parametrize("dialect", DIALECTS[:2])
def test_only_the_last_burst_is_final(radio_with, dialect):
    radio = radio_with(dialect, {A: 8.0})
    radio.measure([Target(A, CHANNEL, bursts_exponent=2, burst_period_100ms=2)])
    assert [event.final for event in finals(radio, 1)] == [False, False, False, True]


@pytest.mark.parametrize(("most", "sizes"), [(5, [5, 5, 2, 1]), (4, [5, 4, 4, 4, 1])])
def test_requests_are_split_to_the_card_s_limit(radio_with, tmp_path, most, sizes):
    radio = radio_with(peers=dict.fromkeys(MACS, 3.0), most_peers=most)
    radio.measure([Target(mac, CHANNEL) for mac in [*MACS, MACS[-1].upper()]])
    assert [(e.mac, e.status) for e in finals(radio, 13)] == [
        (mac, RangeStatus.SUCCESS) for mac in [*MACS, MACS[-1]]
    ]
    assert [len(request["lines"]) for request in fake_iw.requests(tmp_path)] == sizes


@pytest.mark.parametrize(
    ("dialect", "target", "message"),
    [
        ("mainline", Target(f"{A}\n{B} bw=20", CHANNEL), "not a MAC address"),
        ("mainline", Target(A, Channel(5241)), "not a Wi-Fi channel"),
        ("mainline", Target(A, Channel(5955, 320)), "over 160 MHz"),
        ("mainline", Target(A, Channel(5955)), "HE preamble"),
        ("mainline", Target(A, CHANNEL, samples_per_burst=259), "from 0 to 31"),
        ("intel", Target(A, CHANNEL, trigger="trigger-based"), "no 802.11az"),
    ],
)
def test_what_iw_cannot_ask_is_refused_at_once(radio_with, tmp_path, dialect, target, message):
    radio = radio_with(dialect)
    with pytest.raises(RadioError, match=message):
        radio.measure([Target(B, CHANNEL), target])
    assert (radio.poll(0), fake_iw.requests(tmp_path)) == ([], [])


@pytest.mark.parametrize(
    ("text", "kind", "cure"),
    [
        ("command failed: Operation not supported (-95)", RadioError, "earlier firmware"),
        ("command failed: Operation not permitted (-1)", RadioError, "CAP_NET_ADMIN"),
        ("command failed: RF-kill (-132)", RadioError, "rfkill unblock"),
        ("command failed: Out of luck (-77)", RadioError, "Out of luck.*ftm doctor"),
        ("command failed: No such device (-19)", RadioLostError, "iw dev"),
        ("command failed: Network is down (-100)", RadioLostError, "ip link set wlan0 up"),
        ("Unknown parameter tb\nInvalid FTM configuration at line 1!", RadioError, "parameter tb"),
    ],
)
def test_errors_have_a_cure_and_every_target_still_ends(radio_with, text, kind, cure):
    radio = radio_with(instead=text + "\n", then=1)
    radio.measure([Target(mac, CHANNEL) for mac in MACS])
    with pytest.raises(RadioError, match=cure) as raised:
        finals(radio, 12)
    assert raised.type is kind
    assert [(e.mac, e.status) for e in radio.poll(0)] == [(m, RangeStatus.REFUSED) for m in MACS]


def test_a_busy_card_is_passing_trouble(radio_with, caplog):
    radio = radio_with(instead="command failed: Device or resource busy (-16)\n", then=240)
    radio.measure([Target(mac, CHANNEL) for mac in MACS])
    assert {event.status for event in finals(radio, 12)} == {RangeStatus.REFUSED}
    assert caplog.text.count("is busy") == 1


@pytest.mark.parametrize(
    ("text", "then", "status"),
    [
        ("", "die", "failure"),
        ("", "flood", "failure"),
        ("\udcff\0\x1b[2J rubbish\n" + "x" * 5000, 0, "failure"),
        (fake_iw.printed("mainline", B, 8.0).partition("370")[0], "die", "failure"),
        (fake_iw.printed("intel", C, 8.0), 0, "failure"),
        ("wdev 0x1 (phy #0): peer measurement complete\n", 0, "timeout"),
        ("FTM result! Status: 1\nFailed to measure, status: 1\n", 0, "refused"),
    ],
    ids=["dies", "floods", "raves", "is cut short", "names another", "omits", "refuses"],
)
def test_an_iw_that_breaks_keeps_what_it_gave(radio_with, tmp_path, text, then, status):
    radio = radio_with(instead=fake_iw.printed("mainline", A, 8.0) + text, then=then)
    radio.measure([Target(A, CHANNEL), Target(B, CHANNEL)])
    assert [(e.mac, e.status) for e in finals(radio, 2)] == [(A, "success"), (B, status)]
    assert is_gone(fake_iw.requests(tmp_path)[0]["pid"])


def test_a_hanging_iw_times_out_and_the_next_request_works(radio_with, tmp_path, monkeypatch):
    radio = radio_with(then="hang")
    with monkeypatch.context() as patch:
        patch.setattr(iw_radio, "_GRACE_S", -0.7)
        radio.measure([Target(A, CHANNEL)])
    hung = until(lambda: fake_iw.requests(tmp_path))[0]["pid"]
    assert finals(radio, 1)[0].status is RangeStatus.TIMEOUT
    assert is_gone(hung)
    fake_iw.install(tmp_path, peers={A: 2.0})
    radio.measure([Target(A, CHANNEL)])
    assert finals(radio, 1)[0].status is RangeStatus.SUCCESS


def test_an_iw_that_keeps_dying_loses_the_radio(radio_with):
    radio = radio_with(instead="\x1b[31mSegmentation fault\n", then="die")
    radio.measure([Target(A, CHANNEL)] * 9)
    with pytest.raises(RadioLostError, match=r"5 times in a row.*\\x1b\[31mSegmentation fault"):
        finals(radio, 9)


def test_closing_cancels(radio_with, tmp_path):
    radio = radio_with(then="hang")
    radio.measure([Target(A, CHANNEL)])
    pid = until(lambda: fake_iw.requests(tmp_path))[0]["pid"]
    radio.close()
    assert is_gone(pid)
    with pytest.raises(RadioError, match="closed"):
        radio.poll(0)


def test_iw_does_not_outlive_a_killed_caller(tmp_path):
    code = (
        "import sys, pathlib; from ftm_capture.radio import *; import ftm_capture.backends as b\n"
        "radio = b.open_radio('iw', RadioConfig(device='wl0', program=pathlib.Path(sys.argv[1])))\n"
        f"radio.measure([Target('{A}', Channel(2412))]); sys.stdin.read()"
    )
    command = [sys.executable, "-c", code, fake_iw.install(tmp_path, then="hang")]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as caller:
        pid = until(lambda: fake_iw.requests(tmp_path))[0]["pid"]
        assert not is_gone(pid)
        caller.kill()
    until(lambda: is_gone(pid))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("echo Usage: iw", "no `measurement ftm_request`"),
        ("echo hello", "does not seem to be iw.*hello"),
        ("exec yes", "did not finish"),
        ("kill -9 $$", "does not seem to be iw"),
    ],
)
def test_a_program_that_cannot_range_is_told_apart(tmp_path, body, message):
    with pytest.raises(RadioError, match=message):
        detect_dialect(script(tmp_path / "iw", body))


def test_detection_gives_up_on_a_program_that_hangs(tmp_path, monkeypatch):
    monkeypatch.setattr(iw_program, "_ANSWER_S", 0.2)
    with pytest.raises(RadioError, match="did not finish"):
        detect_dialect(script(tmp_path / "iw", "sleep 600"))


def test_the_program_s_path_is_never_given_to_a_shell(tmp_path, monkeypatch):
    folder = tmp_path / "a b; $(touch x)"
    folder.mkdir()
    fake_iw.install(folder, "intel")
    monkeypatch.chdir(folder)
    assert detect_dialect(find_iw(Path("./iw"))) is Dialect.INTEL
    with pytest.raises(RadioError, match="not a program that can be run"):
        find_iw(folder / "iw.json")


@pytest.mark.parametrize(
    ("device", "message"),
    [("", "not the name"), ("wl0; reboot", "not the name"), ("eth0", "no such Wi-Fi interface")],
)
def test_opening_checks_the_interface(tmp_path, device, message):
    with pytest.raises(RadioError, match=message):
        open_radio("iw", RadioConfig(device=device, program=fake_iw.install(tmp_path)))


def test_statistics_come_from_nl80211_and_not_from_iw(radio_with, need):
    need(HEADER.exists(), f"{HEADER} is not installed")
    with FakeKernel(mode="AP", statistics={"SUCCESS_NUM": 12, "FAILED_NUM": 1}):
        statistics = radio_with().responder_statistics()
        with pytest.raises(RadioError, match="no responder statistics"):
            radio_with("intel").responder_statistics()
    assert (statistics.succeeded, statistics.failed, statistics.non_asap) == (12, 1, None)


def test_a_refused_target_costs_no_other_and_is_explained_once(radio_with, caplog):
    radio = radio_with(is_narrow=True)
    for _ in range(2):
        radio.measure([Target(A, CHANNEL), Target(B, Channel(5240, 160)), Target(C, CHANNEL)])
        refused = [(r.mac, r.status is RangeStatus.REFUSED) for r in finals(radio, 3)]
        assert refused == [(A, False), (B, True), (C, False)]
    (message,) = caplog.messages
    assert B in message
    assert "unsupported bandwidth" in message


def test_a_monitor_is_never_asked_to_range(tmp_path):
    radio = open_radio("iw", RadioConfig(device="wlmon0", program=fake_iw.install(tmp_path)))
    assert not radio.capabilities.ranges
    with pytest.raises(RadioError, match="monitor mode"):
        radio.measure([Target(A, CHANNEL)])
    assert fake_iw.requests(tmp_path) == []
