"""The monitor back end on the real kernel's packet sockets, with a tap device as the card."""

import contextlib
import socket

import pytest

from ftm_capture.events import Arrival, Departure, Packet, Stamp, StampSource
from ftm_capture.frames.beacon import Drop, encode_beacon
from ftm_capture.frames.kernel_filter import pass_only_beacons
from ftm_capture.frames.mac import read_action
from ftm_capture.radio import Channel, RadioError, RadioLostError
from tests.capture.air import KEY, SENT, Tap, beacon, frame, poll_until, stamped, tsft
from tests.capture.test_beacon import heard


@pytest.fixture
def tap(need, program):
    with contextlib.closing(Tap(need, program)) as tap:
        yield tap


@pytest.fixture
def radio(tap):
    with contextlib.closing(tap.radio(node=1, boot=1, key=KEY)) as radio:
        yield radio


def test_a_beacon_arrives_with_its_radiotap_stamp(tap, radio):
    assert radio.capabilities.resolution_ps is None
    tap.deliver(stamped(77, accuracy=4, flags=0x10) + frame(2, key=KEY) + b"FCS!")
    arrival = poll_until(radio, bool)[-1]
    toa = Stamp(77_000, StampSource.RADIOTAP, 4000, None)
    assert arrival == Arrival(arrival.host_ns, Packet(2, 1, 1), 1, 1, toa, -58.0)
    assert radio.capabilities.resolution_ps == 4000


def test_bad_and_replayed_frames_are_counted(tap, radio):
    first, second = frame(2, 1, key=KEY), frame(2, 2, key=KEY)
    for packet in [stamped(1, flags=0x40) + second, tsft(2) + first, tsft(3) + first]:
        tap.deliver(packet)
    events = poll_until(radio, lambda _: radio.drops.total() == 2)
    assert [e.toa.ps for e in events if isinstance(e, Arrival)] == [2 * 10**6]
    assert radio.drops == {Drop.MALFORMED: 1, Drop.REPLAYED: 1}
    assert radio.capabilities.stamp_source == StampSource.TSFT


def test_the_kernel_passes_beacons_alone(tap):
    def bound():
        link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        pass_only_beacons(link)
        link.bind(("mon0", 3))
        link.settimeout(30)
        return link

    good = frame()
    long_header = b"\0\0\x2c\x01" + bytes(296)
    with tap.inside(bound) as link, tap.inside(bound) as neighbour:
        neighbour.send(tsft(1) + good)
        for at in (0, 24, 25, 44, 46, 47, 48, 49):  # Frame type, category, action, element, OUI.
            tap.deliver(tsft(1) + good[:at] + bytes([good[at] ^ 0x10]) + good[at + 1 :])
        for packet in [tsft(1) + good[:44], tsft(2) + good, long_header + good]:
            tap.deliver(packet)
        assert [link.recv(9999), link.recv(9999)] == [tsft(2) + good, long_header + good]


@pytest.mark.parametrize(
    ("echo", "source", "resolution_ps"),
    [(SENT, StampSource.HOST, 10**9), (stamped(9, sent=True), StampSource.RADIOTAP, 1000)],
    ids=["mainline", "stamping driver"],
)
def test_the_tod_is_only_as_fine_as_the_echo(tap, radio, caplog, echo, source, resolution_ps):
    sent = beacon(report=map(heard, range(99)))
    radio.send(sent)
    _, injected = tap.injected()
    assert read_action(injected).body == encode_beacon(sent, KEY)
    tap.deliver(echo + injected)
    (departure,) = poll_until(radio, bool)
    assert (type(departure), departure.packet) == (Departure, sent.packet)
    assert (departure.tod.source, departure.tod.resolution_ps) == (source, resolution_ps)
    assert radio.capabilities.resolution_ps == resolution_ps
    assert not caplog.text


def test_a_beacon_with_no_echo_gets_a_host_stamp_and_a_warning(radio, caplog):
    radio.send(beacon())
    assert poll_until(radio, bool)[0].tod.source == StampSource.HOST
    assert "no IR" in caplog.text


@pytest.mark.parametrize("mishap", ["link set mon0 down", "link delete mon0"])
def test_a_vanished_interface_is_a_lost_radio(tap, radio, mishap):
    tap.ip(mishap)
    with pytest.raises(RadioLostError, match="mon0"):
        radio.poll(30)
    with pytest.raises(RadioLostError):
        radio.send(beacon())


def test_an_unfit_interface_is_refused_with_the_cure(tap):
    tap.ip("link set mon0 down")
    for device, cure in [("mon0", "mon0 up"), ("lo", "not a monitor"), ("mon9", "there is no")]:
        with pytest.raises(RadioError, match=cure):
            tap.radio(device)


def test_the_channel_is_set_and_a_refusal_is_shown(tap, tmp_path, caplog):
    (iw := tmp_path / "iw").write_text('#!/bin/sh\necho "busy: $*" >&2; exit 240\n')
    iw.chmod(0o755)
    tap.radio(channel=Channel(5180, 80), program=iw).close()
    assert "busy: dev mon0 set freq 5180 80 5210" in caplog.text
