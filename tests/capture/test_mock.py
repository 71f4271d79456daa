import math
from collections import Counter

import numpy as np
import pytest

from ftm_capture.backends.mock import Medium
from ftm_capture.beaconing import Beaconer
from ftm_capture.events import Announcement, Arrival, Departure, Packet, RangeStatus
from ftm_capture.radio import Beacon, Channel, RadioConfig, RadioError, RadioLostError, Target
from ftm_engine.sim import Scenario, ideal_channel
from ftm_engine.units import CLIENT, COUNTER_WRAP_PS, M_PER_PS

CHANNEL, OTHER_CHANNEL = Channel(5180, 80), Channel(5500, 80)
MACS = {i: f"02:00:00:00:00:0{i}" for i in (1, 2, 3)}
VENUE = {
    "client_height": 2,
    "station": [{"id": i, "mac": mac, "position": (12 * i, 0, 2)} for i, mac in MACS.items()],
}


def scenario(**changes):
    still = {"venue": VENUE, "channel": ideal_channel(), "walk": {"route": [(12, 5)]}}
    return Scenario(**still | changes)


def beacon(station, number=0):
    return Beacon(Packet(station, 0, number), (0, 0, 0), 0.25)


def run_station(medium, station, key=None):
    radio = medium.open(RadioConfig(node=station, key=key))
    beaconer = Beaconer(station, 0, (station, 0, 0))

    def step():
        beaconer.poll(radio, 0)
        return beaconer.wait_s(radio.now_ns())

    medium.run_beside(step)


def listen(medium, radio, until_s):
    events = []
    while medium.elapsed_s < until_s:
        events += radio.poll(0.1)
    return events


def results(radio, targets):
    radio.measure(targets)
    got = []
    while sum(result.final for result in got) < len(targets):
        got += radio.poll(math.inf)
    return got


def test_a_round_trip_of_beacons_gives_the_distance_through_unrelated_clocks():
    medium = Medium(scenario(), resolution_ps=1)
    a, b = (medium.open(RadioConfig(node=i)) for i in (1, 3))
    medium.advance(400)
    a.send(beacon(1))
    b.send(beacon(3))
    (t1, _, t4), (_, t2, t3) = a.poll(0), b.poll(0)
    assert abs(t2.toa.ps - t1.tod.ps) > 10**9
    round_trip_ps = (t4.toa.ps - t1.tod.ps) - (t3.tod.ps - t2.toa.ps)
    assert round_trip_ps / 2 * M_PER_PS == pytest.approx(24, abs=0.001)
    assert t1.host_ns != t2.host_ns


def test_a_silent_client_learns_every_stamp_from_the_beacons_and_counters_wrap():
    medium = Medium(scenario(clocks={"wrap_within_s": 4}), resolution_ps=1000)
    for station in MACS:
        run_station(medium, station)
    client = medium.open(RadioConfig())
    events = listen(medium, client, 5)
    links = Counter((e.packet.station, e.receiver) for e in events if isinstance(e, Arrival))
    assert set(links) == {(a, b) for a in MACS for b in (CLIENT, *MACS) if a != b}
    assert all(18 <= count <= 21 for count in links.values())
    tods = [e.tod.ps for e in events if isinstance(e, Departure) and e.packet.station == 1]
    assert np.sum(np.diff(tods) < 0) == 1
    assert all(0 <= ps < COUNTER_WRAP_PS and ps % 1000 == 0 for ps in tods)
    assert client.capabilities.resolution_ps == 1000


def test_the_same_seed_gives_the_same_events():
    def events(seed):
        medium = Medium(Scenario(seed=seed))
        for station in (1, 2):
            run_station(medium, station)
        return listen(medium, medium.open(RadioConfig()), 2)

    assert events(1) == events(1) != events(2)


def test_real_bytes_cross_the_air_so_the_venue_key_matters():
    medium = Medium(scenario())
    run_station(medium, 1, key=b"a" * 32)
    run_station(medium, 2, key=b"b" * 32)
    events = listen(medium, medium.open(RadioConfig(key=b"a" * 32)), 2)
    assert {e.station for e in events if isinstance(e, Announcement)} == {1}


def test_beacons_stay_on_their_channel():
    medium = Medium(scenario())
    sender, same, other = (
        medium.open(RadioConfig(node=i, channel=channel))
        for i, channel in enumerate([CHANNEL, CHANNEL, OTHER_CHANNEL], 1)
    )
    sender.send(beacon(1))
    assert same.poll(0)
    assert not other.poll(1.5)
    assert medium.elapsed_s == 1.5


def test_each_client_ranges_from_its_own_place():
    medium = Medium(scenario(clients=2, walk={"route": [(12, 5), (12, 9)], "speed_m_s": 0}))
    medium.open(RadioConfig(node=1)).respond(CHANNEL)
    for client, distance_m in enumerate([5, 9]):
        (result,) = results(medium.open(RadioConfig(), client), [Target(MACS[1], CHANNEL)])
        assert result.range_m == distance_m
        true_m = medium.true_position_m(np.array([result.host_ns]), client)
        assert true_m[0] == pytest.approx([12, distance_m, 2])


def test_every_target_gets_one_final_result_that_says_what_happened():
    medium = Medium(scenario())
    medium.open(RadioConfig(node=1)).respond(CHANNEL)
    medium.open(RadioConfig(node=2)).respond(OTHER_CHANNEL)
    medium.open(RadioConfig(node=3))
    targets = [Target(mac, CHANNEL) for mac in (MACS[2], MACS[3], "02:00:00:00:00:09")]
    targets.append(Target(MACS[1], CHANNEL, bursts_exponent=1, burst_period_100ms=2))
    got = results(medium.open(RadioConfig()), targets)
    assert [(r.status, r.final) for r in got] == [
        (RangeStatus.WRONG_CHANNEL, True),
        (RangeStatus.NO_RESPONSE, True),
        (RangeStatus.NO_RESPONSE, True),
        (RangeStatus.SUCCESS, False),
        (RangeStatus.SUCCESS, True),
    ]
    assert got[4].host_ns - got[3].host_ns == 200_000_000


def test_ranging_sometimes_fails_on_the_default_channel():
    medium = Medium(scenario(channel={}))
    medium.open(RadioConfig(node=1)).respond(CHANNEL)
    got = results(medium.open(RadioConfig()), [Target(MACS[1], CHANNEL)] * 2000)
    assert 40 < sum(r.status is RangeStatus.NO_RESPONSE for r in got) < 120
    assert {r.retry_after_s for r in got if r.status is RangeStatus.PEER_BUSY} == {1.0}


def test_a_restart_loses_the_radio_and_zeroes_its_counter():
    medium = Medium(scenario())
    radio = medium.open(RadioConfig(node=1))
    medium.advance(10)
    medium.restart(1)
    with pytest.raises(RadioLostError):
        radio.poll(1)
    reopened = medium.open(RadioConfig(node=1))
    radio.close()
    medium.advance(2)
    reopened.send(beacon(1))
    assert reopened.poll(0)[0].tod.ps == pytest.approx(2e12, rel=25e-6)


def test_a_radio_that_is_never_polled_holds_a_bounded_number_of_frames():
    medium = Medium(scenario())
    sender, deaf = medium.attach(1), medium.attach(2)
    for _ in range(4200):
        sender.transmit(b"frame")
    assert len(deaf.receive(0)) == 4096


def test_misuse_is_explained():
    medium = Medium(scenario())
    radio = medium.open(RadioConfig(node=1))
    for node, client, message in [(1, 0, "open already"), (9, 0, "no station 9"), (-1, 1, "no cl")]:
        with pytest.raises(RadioError, match=message):
            medium.open(RadioConfig(node=node), client)
    with pytest.raises(RuntimeError, match="for ever"):
        radio.poll(math.inf)
    radio.close()
    radio.close()
    with pytest.raises(RadioError, match="closed"):
        radio.send(beacon(1))
