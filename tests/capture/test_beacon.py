import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftm_capture.events import Announcement, Arrival, Departure, Packet, Stamp, StampSource
from ftm_capture.frames import ftm
from ftm_capture.frames.beacon import BeaconDecoder, Drop, encode_beacon
from ftm_capture.frames.keys import create_key, next_boot, read_key
from ftm_capture.radio import Beacon, RadioError
from ftm_engine.errors import InputError
from tests.capture.air import KEY, beacon

TOA = Stamp(123_456, StampSource.RADIOTAP, 1000)

ids, boots = st.integers(-(2**63), 2**63 - 1), st.integers(0, 2**64 - 1)
numbers = st.integers(0, 2**32 - 1)
stamps = st.builds(
    Stamp,
    st.integers(-(2**95), 2**95 - 1),
    st.sampled_from(StampSource),
    st.integers(1, 2**64 - 1),
    st.none() | st.integers(1, 2**96 - 1),
)


@st.composite
def beacons(draw):
    """With reports that fit, and whose host times are all 7."""
    station, boot = draw(ids.filter(lambda i: i != 0)), draw(boots)
    own = st.builds(Packet, st.just(station), st.just(boot), numbers)
    rssi = st.none() | st.integers(-12000, 0).map(lambda centi: centi / 100)
    heard = st.builds(Packet, ids, boots, numbers)
    entry = st.builds(Departure, st.just(7), own, stamps) | st.builds(
        Arrival, st.just(7), heard, st.just(station), st.just(boot), stamps, rssi
    )
    position = draw(st.none() | st.tuples(*[st.floats(-1e8, 1e8)] * 3))
    report = tuple(draw(st.lists(entry, max_size=20)))
    return Beacon(draw(own), position, draw(st.floats(0, 3600)), report)


def heard(n, station=2, source=StampSource.HARDWARE):
    return Arrival(n, Packet(station, 1, n), 1, 1, Stamp(n, source, 100))


def left(n):
    return Departure(n, Packet(1, 1, n), Stamp(n, StampSource.HARDWARE, 100))


def relayed(decoder, sent):
    return decoder.decode(encode_beacon(sent), 0, None)[1:]


@given(beacons(), st.sampled_from([None, KEY]))
def test_every_field_survives(sent, key):
    events = BeaconDecoder(0, 9, key).decode(encode_beacon(sent, key), 7, TOA, -50.0)
    place = [Announcement(7, sent.packet.station, sent.position_m, sent.period_s)]
    own = Arrival(7, sent.packet, 0, 9, TOA, -50.0)
    assert events == [*(place if sent.position_m else []), *sent.report, own]


def test_the_bytes_of_version_1_never_change():
    sent = Beacon(Packet(1, 1, 3), (1.0, 2.0, 0.0), 0.5, (left(2),))
    assert encode_beacon(sent) == bytes.fromhex(
        "04 21 04 00 000000000000 000000000000 0000 0000  dd 75 024654 01"
        "01 02 0100000000000000 0100000000000000 03000000"
        "000000000000f03f 0000000000000040 0000000000000000 000000000000e03f 01 01"
        "00 6400000000000000 000000000000010000000000"
        "00 00 0100000000000000 0100000000000000 02000000 020000000000000000000000 0080"
    )


def test_a_long_report_keeps_the_follow_up_and_the_newest():
    sent = beacon(report=[*map(heard, range(100, 2, -1)), left(1), left(2)])
    assert len(encode_beacon(sent, KEY)) <= 1400
    assert [e.packet.number for e in relayed(BeaconDecoder(), sent)] == [2, *range(68, 101)]


@given(st.lists(stamps, min_size=40, max_size=60))
def test_a_beacon_fits_however_many_clocks_it_has(many):
    body = encode_beacon(beacon(report=[Arrival(0, Packet(2, 1, 1), 1, 1, s) for s in many]), KEY)
    assert len(body) <= 1400
    assert BeaconDecoder(key=KEY).decode(body, 0, None)[-1].toa == many[-1]


def test_only_the_senders_stamps_of_this_boot_are_carried():
    others = [Arrival(0, Packet(2, 1, 1), 3, 1, TOA), Departure(0, Packet(1, 0, 1), TOA)]
    assert relayed(BeaconDecoder(), beacon(report=others)) == []


def test_a_sliding_window_gives_each_stamp_once():
    decoder = BeaconDecoder()
    windows = [beacon(number=n, report=map(heard, range(n, n + 3))) for n in (1, 2, 4)]
    assert [e.packet.number for b in windows for e in relayed(decoder, b)] == [1, 2, 3, 4, 5, 6]


def test_replays_are_dropped_and_a_restart_is_not():
    decoder = BeaconDecoder(key=KEY)
    story = [(5, 10), (5, 10), (5, 9), (5, 12), (6, 0), (5, 13), (4, 99), (6, 1)]
    used = [
        (boot, number)
        for boot, number in story
        if decoder.decode(encode_beacon(beacon(1, number, boot), KEY), 0, TOA)
    ]
    assert used == [(5, 10), (5, 12), (6, 0), (6, 1)]
    assert decoder.drops == {Drop.REPLAYED: 2, Drop.EARLIER_BOOT: 2}


def test_refused_beacons_are_counted_warned_of_once_and_silence_nobody(caplog):
    decoder = BeaconDecoder(node=2, key=KEY)
    newer = ftm.carry(b"\x02 anything", 0)
    refused = [encode_beacon(beacon(number=99), key) for key in (None, None, b"another")]
    for body in [*refused, newer, encode_beacon(beacon(2), KEY), refused[2][:40]]:
        assert decoder.decode(body, 0, TOA) == []
    assert decoder.drops == dict.fromkeys(
        [Drop.WRONG_KEY, Drop.NEWER_VERSION, Drop.OWN, Drop.MALFORMED], 1
    ) | {Drop.UNAUTHENTICATED: 2}
    assert len(caplog.records) == 5
    assert decoder.decode(encode_beacon(beacon(number=1), KEY), 0, TOA)


def test_no_bit_of_the_payload_can_change_unnoticed():
    body = encode_beacon(beacon(report=map(heard, range(8))), KEY)
    for bit in range(ftm.FIXED_BYTES * 8, len(body) * 8):
        altered = bytearray(body)
        altered[bit // 8] ^= 1 << bit % 8
        assert BeaconDecoder(key=KEY).decode(bytes(altered), 0, TOA) == []


def test_a_receiver_without_the_key_reads_authenticated_beacons():
    assert len(BeaconDecoder().decode(encode_beacon(beacon(), KEY), 0, TOA)) == 2


def test_an_ordinary_ftm_frame_is_not_counted():
    decoder = BeaconDecoder()
    assert decoder.decode(ftm.PREFIX + bytes(18) + b"\xce\x09" + bytes(9), 0, TOA) == []
    assert not decoder.drops


@given(beacons(), st.integers(0), st.binary(max_size=12), st.booleans())
def test_damage_gives_events_or_a_count_and_never_an_error(sent, at, noise, cut):
    payload = ftm.carried(encode_beacon(sent))
    at = 1 + at % (len(payload) - 1)
    payload = payload[:at] + noise + (b"" if cut else payload[at + len(noise) :])
    decoder = BeaconDecoder(0)
    assert bool(decoder.decode(ftm.carry(payload, 0), 0, TOA)) + decoder.drops.total() == 1


def test_the_longest_silent_sender_is_forgotten_first(monkeypatch):
    monkeypatch.setattr("ftm_capture.frames.beacon.decoder.MAX_SENDERS", 2)
    decoder = BeaconDecoder(key=KEY)
    story = [(1, 1), (2, 1), (1, 2), (3, 1), (1, 2), (2, 1)]
    used = [bool(decoder.decode(encode_beacon(beacon(*s), KEY), 0, TOA)) for s in story]
    assert used == [True, True, True, True, False, True]


def test_a_number_out_of_range_is_explained():
    with pytest.raises(RadioError, match="unsigned 32-bit"):
        encode_beacon(beacon(number=2**32))


def test_a_station_imports_neither_scapy_nor_numpy():
    modules = "ftm_capture.backends.monitor, ftm_capture.backends.pipe, ftm_capture.frames.keys"
    check = f"import sys, {modules}; sys.exit('scapy' in sys.modules or 'numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)


def test_a_key_is_private_and_never_replaced(tmp_path):
    path = tmp_path / "venue.key"
    key = create_key(path)
    assert path.stat().st_mode & 0o777 == 0o600
    with pytest.raises(InputError, match="exists"):
        create_key(path)
    assert read_key(path) == key
    path.write_text(key.hex().upper() + "\r\n", encoding="utf-16")
    assert read_key(path) == key


def test_a_bad_key_is_refused_without_being_shown(tmp_path):
    (path := tmp_path / "venue.key").write_text("my secret")
    with pytest.raises(InputError, match="64 hexadecimal") as refusal:
        read_key(path)
    assert "secret" not in str(refusal.value)


def test_boots_rise_even_when_the_date_goes_back(tmp_path, monkeypatch):
    first = next_boot(path=tmp_path / "boot")
    monkeypatch.setattr("time.time_ns", lambda: 0)
    assert next_boot(path=tmp_path / "boot") == first + 1
    assert next_boot(previous=first + 5) == first + 6
