"""What `Radio` promises, held against every back end.

Each rig opens a radio as station 1 with the venue key, and plays the world beyond it: NEAR answers
ranging from 8 m, SILENT does not, and station 2 sends beacons. With `--hardware`, two real
cards take the place of three rigs.
"""

import contextlib
import json
import math
import socket
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import pytest

from ftm_capture.backends import BACKENDS, open_radio
from ftm_capture.backends.mock import Medium
from ftm_capture.events import (
    Announcement,
    Arrival,
    Departure,
    Packet,
    RangeResult,
    RangeStatus,
    Stamp,
    StampSource,
)
from ftm_capture.frames.beacon import encode_beacon
from ftm_capture.frames.mac import broadcast_action
from ftm_capture.radio import Channel, Radio, RadioConfig, RadioError, RadioLostError, Target
from ftm_capture.rawlog import LogWriter
from ftm_capture.records import from_line, to_line
from ftm_engine.errors import FtmError
from ftm_engine.sim import Scenario, ideal_channel
from tests.capture import fake_iw
from tests.capture.air import KEY, MAC, SENT, Tap, beacon, poll_until, stamped
from tests.capture.cards import UNCALIBRATED_M
from tests.capture.fake_kernel import HEADER, FakeKernel
from tests.capture.hardware import ON_CARDS
from tests.capture.served_air import served
from tests.capture.test_pipe import HELLO, connected, lines

CHANNEL = Channel(5180, 80)
NEAR, SILENT = "02:00:00:00:00:0a", "02:00:00:00:00:0b"
STATION = {"node": 1, "boot": 5, "key": KEY}
TOD = Stamp(10**12, StampSource.EXTERNAL, 250)

IW = ["iw-mainline", "iw-intel", "iw-intel-variance"]
MOCK = ["mock-local", "mock-remote"]
BROADCASTING = ["nl80211", "monitor", "pipe", *MOCK]
RANGING = ["nl80211", *IW, "pipe", *MOCK]
LIVE = [*RANGING, "monitor"]
EVERY = [*LIVE, "replay"]


@dataclass
class Rig:
    radio: Radio
    lose: Callable | None = None
    hear: Callable | None = None
    """Another station broadcasts this beacon, with this key."""
    after_send: Callable = lambda: None


class Responder(NamedTuple):
    mac: str = NEAR
    channel: Channel = CHANNEL
    range_m: float = 8.0
    within_m: float = 0.1


@contextlib.contextmanager
def nl80211_rig(request):
    request.getfixturevalue("need")(HEADER.exists(), f"{HEADER} is not installed")
    with FakeKernel(peers={NEAR: 8.0}) as kernel:
        radio = open_radio("nl80211", RadioConfig(device="wlan0", channel=CHANNEL, **STATION))
        yield Rig(
            radio,
            kernel.unplug,
            lambda *sent: kernel.hear(broadcast_action(MAC, encode_beacon(*sent))),
        )


@contextlib.contextmanager
def iw_rig(request):
    folder, dialect = request.getfixturevalue("tmp_path"), request.param.removeprefix("iw-")
    program = fake_iw.install(folder, dialect, {NEAR: 8.0})
    radio = open_radio("iw", RadioConfig(device="wlan0", program=program, **STATION))

    def lose():
        fake_iw.install(folder, dialect, instead="command failed: No such device (-19)\n", then=237)
        radio.measure([Target(NEAR, CHANNEL)])

    yield Rig(radio, lose)


@contextlib.contextmanager
def monitor_rig(request):
    with contextlib.closing(Tap(*map(request.getfixturevalue, ["need", "program"]))) as tap:
        yield Rig(
            tap.inside(open_radio, "monitor", RadioConfig(device="mon0", **STATION)),
            lambda: tap.ip("link delete mon0"),
            lambda *sent: tap.deliver(stamped(1) + broadcast_action(MAC, encode_beacon(*sent))),
            lambda: tap.deliver(SENT + tap.injected()[1]),
        )


@contextlib.contextmanager
def pipe_rig(request):
    def answer(asked):
        if asked["type"] == "send":
            return {"type": "departure", "number": asked["number"], "tod_ps": 1}
        outcome = {"range_m": 8} if asked["mac"] == NEAR else {"status": "no-response"}
        return {"type": "range", "mac": asked["mac"], **outcome}

    def serve():
        with contextlib.suppress(OSError), lab.makefile() as requests:
            for line in requests:
                lab.sendall(lines(answer(json.loads(line))))

    def hear(*sent):
        lab.sendall(lines({"type": "frame", "body": encode_beacon(*sent).hex(), "toa_ps": 1}))

    with connected(**STATION) as (radio, lab):
        lab.sendall(lines(HELLO))
        (firmware := threading.Thread(target=serve)).start()
        yield Rig(radio, lambda: lab.shutdown(socket.SHUT_RDWR), hear)
        firmware.join()


@contextlib.contextmanager
def mock_rig(request):
    stations = [{"id": 1, "position": (0, 0, 2)}, {"id": 2, "mac": NEAR, "position": (8, 0, 2)}]
    world = {"venue": {"station": stations}, "walk": {"route": [(4, 0)]}}
    scenario = Scenario(channel=ideal_channel(), **world)
    if request.param == "mock-local":
        yield local_mock_rig(Medium(scenario))
        return
    with served(scenario, request.getfixturevalue("tmp_path") / "air") as air:
        other = air.open(node=2, channel=CHANNEL)
        other.respond(CHANNEL)
        yield Rig(
            air.open(channel=CHANNEL, **STATION),
            lambda: air.inject("reset", stations=[1]),
            lambda *sent: other._port.transmit(encode_beacon(*sent)),
        )


def local_mock_rig(medium):
    other = medium.attach(2, CHANNEL)
    other.respond(CHANNEL)
    return Rig(
        medium.open(RadioConfig(channel=CHANNEL, **STATION)),
        lambda: medium.restart(1),
        lambda *sent: other.transmit(encode_beacon(*sent)),
    )


RECORDED = [
    Arrival(10**18, Packet(2, 1, 1), 1, 5, TOD),
    RangeResult(10**18 + 10**6, NEAR, RangeStatus.SUCCESS, 8.0),
]


@contextlib.contextmanager
def replay_rig(request):
    path = request.getfixturevalue("tmp_path") / "station.jsonl"
    with LogWriter(path, node=1) as log:
        log.write(RECORDED)
    yield Rig(open_radio("replay", RadioConfig(device=str(path), **STATION)))


RIGS = {
    "nl80211": nl80211_rig,
    "iw": iw_rig,
    "monitor": monitor_rig,
    "pipe": pipe_rig,
    "mock": mock_rig,
    "replay": replay_rig,
}


@pytest.fixture
def cards(request):
    run = request.config.pluginmanager.get_plugin("hardware-run")
    return run and run.cards


@pytest.fixture
def rig(request, cards):
    if cards:
        with cards.rig(ON_CARDS[request.param], "near" in request.fixturenames, **STATION) as parts:
            yield Rig(*parts)
        return
    with RIGS[request.param.partition("-")[0]](request) as rig, contextlib.closing(rig.radio):
        yield rig


@pytest.fixture
def near(cards):
    """The peer that answers. A real card does so only in the tests that ask for this."""
    if cards:
        return Responder(cards.station_mac, cards.channel, cards.distance_m, UNCALIBRATED_M)
    return Responder()


def on(names):
    return pytest.mark.parametrize("rig", names, indirect=True)


def collect(radio, done):
    """Whatever a radio reports is dated by its own `now_ns`, and can be logged."""
    events = poll_until(radio, done)
    for event in events:
        assert -(10**9) < radio.now_ns() - event.host_ns < 60 * 10**9
        assert from_line(to_line(event)) == event
    return events


def test_every_back_end_has_a_rig():
    assert set(BACKENDS) <= set(RIGS) == {name.partition("-")[0] for name in EVERY}


@on(EVERY)
def test_what_is_not_offered_is_refused(rig):
    radio, can = rig.radio, rig.radio.capabilities
    assert can.ranges or can.hears
    for offered, ask, argument in [
        (can.ranges, radio.measure, [Target(NEAR, CHANNEL)]),
        (can.sends, radio.send, beacon(1, 1, 5)),
        (can.responds, radio.respond, CHANNEL),
    ]:
        if not offered:
            with pytest.raises(RadioError) as refusal:
                ask(argument)
            assert not isinstance(refusal.value, RadioLostError)
    assert isinstance(radio.poll(0), list)


@on(EVERY)
def test_a_radio_closes_twice_and_then_says_that_it_is_closed(rig):
    rig.radio.close()
    rig.radio.close()
    with pytest.raises((RadioError, EOFError)):
        rig.radio.poll(0)


@on(LIVE)
def test_an_idle_radio_waits_out_the_time_by_its_own_clock(rig):
    before_ns = rig.radio.now_ns()
    assert rig.radio.poll(0) == rig.radio.poll(-1) == rig.radio.poll(0.05) == []
    assert rig.radio.now_ns() - before_ns >= 45_000_000


@on(LIVE)
def test_a_radio_that_vanishes_is_lost(rig):
    rig.lose()
    with pytest.raises(RadioLostError):
        poll_until(rig.radio, lambda _: False)


@on(RANGING)
def test_every_target_gets_exactly_one_final_result(rig, near):
    assert rig.radio.capabilities.ranges
    macs = [near.mac.upper(), SILENT, near.mac, *(f"02:00:00:00:01:0{i}" for i in range(5))]
    rig.radio.measure([])
    rig.radio.measure([Target(mac, near.channel) for mac in macs[:-1]])
    rig.radio.measure([Target(macs[-1], near.channel)])
    results = collect(rig.radio, lambda got: sum(r.final for r in got) >= len(macs))
    results += rig.radio.poll(0.05)
    assert sorted(r.mac.lower() for r in results) == sorted(map(str.lower, macs))
    for result in results:
        answers = result.mac.lower() == near.mac
        assert (result.status is RangeStatus.SUCCESS) == answers
        expected_m = pytest.approx(near.range_m, abs=near.within_m) if answers else None
        assert result.range_m == expected_m


@on(RANGING)
def test_an_endless_wait_ends_with_the_result(rig, near):
    rig.radio.measure([Target(near.mac, near.channel)])
    assert [result.mac for result in rig.radio.poll(math.inf)] == [near.mac]


@on(RANGING)
def test_closing_cancels_what_is_under_way(rig, near):
    rig.radio.measure([Target(near.mac, near.channel)] * 3)
    rig.radio.close()
    with pytest.raises(RadioError):
        rig.radio.poll(0)


@on(BROADCASTING)
def test_each_beacon_sent_has_one_departure(rig):
    assert rig.radio.capabilities.sends
    for number in range(3):
        rig.radio.send(beacon(1, number, 5))
        rig.after_send()
    events = collect(rig.radio, lambda got: len(got) >= 3) + rig.radio.poll(0.05)
    assert [(type(e), e.packet) for e in events] == [(Departure, Packet(1, 5, n)) for n in range(3)]
    can, tod = rig.radio.capabilities, events[-1].tod
    assert (can.stamp_source, can.resolution_ps) == (tod.source, tod.resolution_ps)


@on(BROADCASTING)
def test_a_beacon_heard_gives_its_position_its_report_and_an_arrival(rig):
    assert rig.radio.capabilities.hears
    sent = beacon(2, 9, report=[Departure(0, Packet(2, 1, 8), TOD)])
    rig.hear(sent, KEY)
    place, follow_up, arrival = collect(rig.radio, bool)
    assert place == Announcement(arrival.host_ns, 2, sent.position_m, sent.period_s)
    assert follow_up == Departure(arrival.host_ns, Packet(2, 1, 8), TOD)
    assert (arrival.packet, arrival.receiver, arrival.receiver_boot) == (sent.packet, 1, 5)
    can, toa = rig.radio.capabilities, arrival.toa
    assert (can.stamp_source, can.resolution_ps) == (toa.source, toa.resolution_ps)


@on(BROADCASTING)
def test_forged_and_replayed_beacons_are_dropped_and_counted(rig):
    for number, key in [(1, KEY), (1, KEY), (7, None), (8, b"another"), (2, KEY)]:
        rig.hear(beacon(2, number), key)
    events = collect(rig.radio, lambda got: len(got) >= 4)
    assert [e.packet.number for e in events if isinstance(e, Arrival)] == [1, 2]
    assert rig.radio.drops == {"replayed": 1, "unauthenticated": 1, "wrong-key": 1}


@on(["replay"])
def test_a_recording_gives_its_events_and_then_ends(rig):
    assert collect(rig.radio, lambda got: len(got) >= len(RECORDED)) == RECORDED
    for _ in range(2):
        with pytest.raises(EOFError):
            rig.radio.poll(0)


@pytest.mark.parametrize("name", BACKENDS)
def test_a_missing_device_is_named(name, tmp_path):
    config = RadioConfig(device="absent0", program=fake_iw.install(tmp_path))
    with FakeKernel(), pytest.raises(FtmError, match=r"absent0|CAP_NET_RAW"):
        open_radio(name, config)
