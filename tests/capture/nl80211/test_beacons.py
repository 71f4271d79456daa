from dataclasses import replace

import pytest

from ftm_capture.events import Announcement, Arrival, Departure, Packet, Stamp, StampSource
from ftm_capture.frames.beacon import encode_beacon
from ftm_capture.frames.mac import broadcast_action
from ftm_capture.radio import Beacon, Channel, RadioConfig, RadioError
from ftm_engine.units import COARSEST_USABLE_PS
from tests.capture.fake_kernel import MAC, address, generic, put_int
from tests.capture.nl80211.waiting import poll_until, until

CONFIG = RadioConfig(device="wlan0", node=1, boot=9, channel=Channel(5180, 80))
BEACON = Beacon(Packet(1, 9, 4), (1.0, 2.0, 3.0), 0.2)


def frame_of(station, number=0, key=None):
    beacon = Beacon(Packet(station, 5, number), (0.0, 1.0, 2.0), 0.5)
    return broadcast_action(bytes([2, 0, 0, 0, 0, station]), encode_beacon(beacon, key))


def arrival_of(kernel, radio, frame):
    kernel.hear(frame)
    return poll_until(radio, bool)[-1]


def commands(kernel):
    return [name for name, _ in kernel.requests]


def test_a_beacon_leaves_with_the_cards_stamp(start):
    kernel, radio = start(CONFIG)
    someone_elses = put_int("ATTR_IFINDEX", "I", 7) + put_int("ATTR_COOKIE", "Q", 1)
    kernel.multicast("mlme", generic("CMD_FRAME_TX_STATUS", someone_elses))
    radio.send(BEACON)
    [departure] = poll_until(radio, bool)
    tod = Stamp(kernel.clock_ns * 1000, StampSource.HARDWARE, 10_000)
    assert departure == Departure(departure.host_ns, BEACON.packet, tod)
    assert kernel.sent == [broadcast_action(address(MAC), encode_beacon(BEACON))]


@pytest.mark.parametrize("features", [(), ("MULTICAST_REGISTRATIONS",)])
def test_a_beacon_arrives_with_the_cards_stamp(start, features):
    kernel, radio = start(CONFIG, features=features)
    kernel.hear(frame_of(2), rssi_dbm=-61)
    announcement, arrival = poll_until(radio, bool)
    toa = Stamp(kernel.clock_ns * 1000, StampSource.HARDWARE, 10_000)
    assert announcement == Announcement(arrival.host_ns, 2, (0.0, 1.0, 2.0), 0.5)
    assert arrival == Arrival(arrival.host_ns, Packet(2, 5, 0), 1, 9, toa, -61.0)


def test_a_clock_set_to_unix_time_keeps_its_nanoseconds(start):
    kernel, radio = start(CONFIG, clock_ns=1_800_000_000_123_456_789)
    first, second = (arrival_of(kernel, radio, frame_of(2, n)).toa for n in range(2))
    assert second.ps - first.ps == 1_000_010_000
    assert 0 <= first.ps < first.wrap_ps


def test_without_hardware_stamps_nothing_looks_fine(start):
    kernel, radio = start(CONFIG, stamped_peers=0)
    radio.send(BEACON)
    stamps = [poll_until(radio, bool)[0].tod, arrival_of(kernel, radio, frame_of(2)).toa]
    assert {stamp.source for stamp in stamps} == {radio.capabilities.stamp_source} == {"host"}
    assert min(each.resolution_ps for each in [*stamps, radio.capabilities]) > COARSEST_USABLE_PS


def test_a_card_with_one_slot_stamps_the_first_genuine_station(start):
    key = bytes(32)
    kernel, radio = start(replace(CONFIG, key=key), stamped_peers=1)
    kernel.hear(frame_of(4, key=b"forged"))
    frames = [frame_of(station, number, key) for number in range(2) for station in (2, 3)]
    sources = [arrival_of(kernel, radio, frame).toa.source for frame in frames]
    assert sources == ["host", "host", "hardware", "host"]
    assert radio.drops == {"wrong-key": 1}
    assert radio.capabilities.resolution_ps > COARSEST_USABLE_PS


def test_a_slot_held_by_another_program_is_a_warning(start, caplog):
    kernel, radio = start(CONFIG, stamped_peers=1)
    kernel.stamped.add(b"linuxp")
    for number in range(2):
        assert arrival_of(kernel, radio, frame_of(2, number)).toa.source == "host"
    assert caplog.text.count("cannot start timestamps") == 1


def test_the_card_is_held_on_the_channel_until_closed(start):
    kernel, radio = start(CONFIG)
    radio.poll(0)
    kernel.end_stay()
    until(lambda: radio.poll(0) or kernel.stay)
    assert commands(kernel).count("REMAIN_ON_CHANNEL") == 2
    assert kernel.stamped
    radio.close()
    assert (kernel.stay, kernel.stamped) == (None, set())


def test_an_interface_on_its_own_channel_needs_no_holding(start):
    kernel, radio = start(replace(CONFIG, channel=None), mode="AP", frequency_mhz=2437)
    radio.send(BEACON)
    assert poll_until(radio, bool)[0].packet == BEACON.packet
    assert "REMAIN_ON_CHANNEL" not in commands(kernel)


def test_ranging_frees_the_card_from_the_channel(start):
    kernel, radio = start(CONFIG)
    radio.poll(0)
    radio.measure([])
    radio.poll(0)
    assert kernel.stay is None


@pytest.mark.parametrize(
    ("channel", "mode", "text"),
    [(None, "STATION", "on no channel"), (CONFIG.channel, "MONITOR", "cannot send beacons")],
)
def test_what_prevents_sending_is_named(start, channel, mode, text):
    _, radio = start(replace(CONFIG, channel=channel), mode=mode)
    with pytest.raises(RadioError, match=text):
        radio.send(BEACON)
