"""Beacons through real monitor interfaces, and through nl80211's management frames."""

import pytest

from ftm_capture.events import Announcement, Arrival, Departure, Packet, Stamp, StampSource
from ftm_capture.radio import Channel
from ftm_capture.rawlog import LogWriter
from ftmd.node.radios import too_coarse
from tests.capture.air import KEY, beacon, poll_until
from tests.kernel.hwsim import SIGNAL_DBM
from tests.kernel.system import sh

CHANNEL = Channel(5180, 80)


@pytest.fixture
def station(radios, opened):
    def station(backend, node, channel=CHANNEL):
        add = radios.add_monitor if backend == "monitor" else radios.add
        return opened(backend, add(f"card{node}"), node=node, boot=1, channel=channel, key=KEY)

    return station


def exchange(sender, receiver, sent):
    """The departure, and what the receiver makes of the beacon."""
    assert receiver.poll(0) == []
    sender.send(sent)
    (departure,) = poll_until(sender, bool)
    return departure, poll_until(receiver, bool)


@pytest.mark.parametrize("sending", ["monitor", "nl80211"])
@pytest.mark.parametrize("hearing", ["monitor", "nl80211"])
def test_a_full_beacon_crosses_and_its_stamps_are_coarse(station, caplog, sending, hearing):
    sender, receiver = station(sending, 1), station(hearing, 2)
    report = [Departure(0, Packet(1, 1, n), Stamp(n, StampSource.HOST, 10**9)) for n in range(34)]
    departure, (place, *told, arrival) = exchange(sender, receiver, beacon(1, 34, 1, report))
    assert (departure.packet, departure.tod.source) == (Packet(1, 1, 34), StampSource.HOST)
    assert isinstance(place, Announcement)
    assert [(each.packet, each.tod) for each in told] == [(r.packet, r.tod) for r in report]
    assert (arrival.packet, arrival.receiver) == (departure.packet, 2)
    expected = (StampSource.TSFT, 10**6) if hearing == "monitor" else (StampSource.HOST, 10**9)
    assert (arrival.toa.source, arrival.toa.resolution_ps) == expected
    assert too_coarse(sender.capabilities)
    assert too_coarse(receiver.capabilities)
    assert not caplog.messages  # Such as that the kernel never echoed the frame.
    assert not sender.drops
    assert not receiver.drops


def test_a_monitor_is_tuned_and_hears_only_its_channel(station, medium):
    sender, receiver = station("monitor", 1), station("monitor", 2)
    elsewhere = station("monitor", 3, Channel(2437))
    assert "(5180 MHz), width: 80 MHz, center1: 5210 MHz" in sh("iw dev card1 info")
    _, (_, arrival) = exchange(sender, receiver, beacon())
    assert arrival.rssi_dbm == SIGNAL_DBM
    assert arrival.toa.source is StampSource.HOST  # A medium's frames come with no TSFT.
    assert elsewhere.poll(0.2) == []


def test_nl80211_listens_past_the_card_s_longest_stay(station):
    sender, receiver = station("monitor", 1), station("nl80211", 2)
    assert receiver.poll(6) == []  # mac80211 allows 5 s.
    assert isinstance(exchange(sender, receiver, beacon())[1][-1], Arrival)


def test_a_channel_on_which_nothing_may_be_sent_is_named(station, caplog):
    sender = station("monitor", 1, Channel(5975))
    sender.send(beacon())
    poll_until(sender, bool)
    assert "no IR" in caplog.text


def test_microsecond_stamps_give_a_message_and_no_database(station, ftm, tmp_path):
    senders = {node: station("monitor", node) for node in range(1, 5)}
    client = station("monitor", 9)
    reports = {node: [] for node in senders}
    for number in range(5):
        for node, sender in senders.items():
            sender.send(beacon(node, number, 1, reports[node][-1:]))
            events = poll_until(sender, lambda got: _departures(got, node))  # noqa: B023
            reports[node] += _departures(events, node)
    heard = poll_until(client, lambda got: sum(isinstance(e, Arrival) for e in got) == 20)
    with LogWriter(tmp_path / "client.jsonl", node=9) as log:
        log.write(heard)
    result = ftm("normalise", tmp_path / "client.jsonl", "-o", tmp_path / "walk.csv")
    print(result.output)
    assert result.exit_code != 0
    assert "two-way" in result.stderr
    assert not (tmp_path / "walk.csv").exists()


def _departures(events, node):
    return [e for e in events if isinstance(e, Departure) and e.packet.station == node]
