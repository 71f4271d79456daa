"""What only mock air between processes has. test_contract.py holds it to `Radio`."""

import dataclasses
import math
import time

import numpy as np
import pytest
from msgspec import msgpack

from ftm_capture.backends.mock import wire
from ftm_capture.backends.mock.server import AirServer
from ftm_capture.events import Arrival
from ftm_capture.radio import Channel, RadioError, RadioLostError, Target
from ftm_engine.errors import InputError
from ftm_engine.sim import Scenario, World, ideal_channel
from tests.capture.air import beacon, poll_until
from tests.capture.served_air import served

SCENARIO = Scenario(channel=ideal_channel(), clients=2)
ATTACH = wire.encode(wire.Attach(wire.VERSION, 2, None, None))
TARGET = Target("02:00:00:00:00:01", Channel(5180))


@pytest.fixture
def air(tmp_path):
    with served(SCENARIO, tmp_path / "air") as air:
        yield air


def carries_a_beacon(air):
    station, client = air.open(node=1, boot=1), air.open()
    station.send(beacon(1, 7))
    return poll_until(client, bool)[-1].packet.number == 7


def raw_peer(air):
    peer = wire.packet_socket()
    peer.settimeout(30)
    with wire.address_of(air.path) as address:
        peer.connect(address)
    return peer


def test_a_socket_path_may_be_longer_than_an_address(tmp_path):
    (folder := tmp_path / ("long" * 40)).mkdir()
    with served(SCENARIO, folder / "air") as air:
        assert carries_a_beacon(air)
    assert not list(folder.iterdir())


def test_mock_time_starts_at_the_real_time_and_runs_at_its_speed(tmp_path):
    started_s = time.time()
    with served(SCENARIO, tmp_path / "air", speed=100) as air:
        radio = air.open(node=1)
        first_s, real_s = radio.now_ns() / 1e9, time.monotonic()
        assert 0 <= first_s - started_s <= 100 * (time.time() - started_s)
        assert radio.poll(30) == []
        assert radio.now_ns() / 1e9 - first_s >= 30 > time.monotonic() - real_s


def test_clients_take_their_number_or_the_first_that_is_free(air):
    second, first = air.open("#1"), air.open()
    for suffix, cause in [("", "every client"), ("#0", "open already"), ("#2", "no client 2")]:
        with pytest.raises(RadioError, match=cause):
            air.open(suffix)
    air.inject("reset", clients=[1])
    with pytest.raises(RadioLostError, match="reset"):
        second.poll(30)
    assert first.poll(0) == []


def test_a_radio_can_be_opened_again_at_once(air):
    for _ in range(20):
        radio = air.open(node=1, boot=1)
        for number in range(10):
            radio.send(beacon(1, number))
        radio.close()
    assert carries_a_beacon(air)


def test_sending_on_a_reset_card_gives_the_reason(air):
    radio = air.open(node=1, boot=1)
    air.inject("vanish", stations=[1])
    air.now_s()  # One more turn of the server, which has then hung up.
    for use in (lambda: radio.send(beacon(1, 0)), lambda: air.open(node=1)):
        with pytest.raises(RadioLostError, match="vanished"):
            use()


def test_the_truth_is_the_simulators(air):
    [start_m] = World(SCENARIO).walks[1].position_m(np.array([0]))
    positions_m = air.true_positions_m([0.0] * 1500 + [air.now_s() + 20], client=1)
    assert len(positions_m) == 1501
    assert positions_m[1499] == tuple(start_m) != positions_m[1500]
    for time_s in (math.nan, 1e18):
        with pytest.raises(RadioError, match="truth is known"):
            air.true_positions_m([time_s])


def test_a_peer_that_never_reads_holds_nobody_up_and_keeps_a_bounded_backlog(air):
    station, stuck, listener = air.open(node=1, boot=1), air.open(), air.open()
    for first in range(0, 6000, 50):
        for number in range(first, first + 50):
            station.send(beacon(1, number))
        poll_until(station, lambda got: len(got) == 50)
        poll_until(listener, lambda got: sum(isinstance(e, Arrival) for e in got) == 50)
    kept = []
    while events := stuck.poll(0.5 if len(kept) >= 4096 else 30):
        kept += [event.packet.number for event in events if isinstance(event, Arrival)]
    assert kept == list(range(len(kept)))
    assert 4096 <= len(kept) < 6000


@pytest.mark.parametrize(
    "packets",
    [
        [b"GET / HTTP/1.1\r\n\r\n"],
        [b"\x82\xa1a" + b"\x91" * 60_000],
        [wire.encode(wire.Transmit(b"before attaching"))],
        [wire.encode(wire.Attach(wire.VERSION + 1, 2, None, None))],
        [wire.encode(wire.Inject('{"kind": "explode"}'))],
        [wire.encode(wire.AskTruth(7, [0.0]))],
        [ATTACH, ATTACH],
        [ATTACH, wire.encode(wire.Transmit(bytes(3000)))],
        [ATTACH, msgpack.encode({"type": "Transmit", "body": bytes(100_000)})],
        [ATTACH, wire.encode(wire.Measure([dataclasses.replace(TARGET, bursts_exponent=10**9)]))],
        [ATTACH, wire.encode(wire.Measure([dataclasses.replace(TARGET, bursts_exponent=15)] * 3))],
    ],
    ids=lambda _: "",
)
def test_a_bad_request_ends_that_peer_alone_with_the_reason(air, packets):
    with raw_peer(air) as peer:
        for packet in packets:
            peer.send(packet)
            reply = wire.decode_reply(peer.recv(wire.LARGEST_MESSAGE_BYTES))
        assert isinstance(reply, wire.Farewell)
        assert (reply.lost, peer.recv(1)) == (False, b"")
    assert carries_a_beacon(air)


def test_only_an_abandoned_socket_is_replaced(air, tmp_path):
    (tmp_path / "notes").write_text("mine")
    for name, cause in [("air", "another program"), ("notes", "exists"), ("no/air", "No such")]:
        with pytest.raises(InputError, match=cause):
            AirServer(SCENARIO, tmp_path / name)
    assert (tmp_path / "notes").read_text() == "mine"
    assert carries_a_beacon(air)

    with wire.packet_socket() as dead, wire.address_of(tmp_path / "old") as address:
        dead.bind(address)
    with served(SCENARIO, tmp_path / "old") as again:
        assert carries_a_beacon(again)
