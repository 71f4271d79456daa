"""The scapy layers and the radiotap reader, against the codec and against tshark."""

import random
import struct
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.dot11 import Dot11, Dot11Action, RadioTap

from ftm_capture.events import Departure, Packet, Stamp, StampSource
from ftm_capture.frames import ftm
from ftm_capture.frames.beacon import encode_beacon
from ftm_capture.frames.beacon.layout import SOURCES
from ftm_capture.frames.layers import (
    CToABeacon,
    CToAClock,
    CToAEntry,
    Ftm,
    FtmParameters,
    FtmRequest,
    PublicAction,
    TagFrame,
    dissect,
)
from ftm_capture.frames.mac import broadcast_action, read_action
from ftm_capture.frames.radiotap import INJECTION_HEADER, read_radiotap
from ftm_capture.radio import Beacon
from tests.capture.air import KEY, MAC, SENT, frame, pcap, stamped, tsft
from tests.capture.test_beacon import beacons, heard

PARAMETERS = {  # Our name: tshark's, and the width in bits.
    "status": ("status_indication", 2),
    "value": ("value", 5),
    "reserved_1": ("reserved1", 1),
    "bursts_exponent": ("burst_exponent", 4),
    "burst_duration": ("burst_duration", 4),
    "min_delta_ftm_100us": ("min_delta_ftm", 8),
    "partial_tsf": ("partial_tsf_timer", 16),
    "partial_tsf_no_preference": ("partial_tsf_no_pref", 1),
    "asap_capable": ("asap_capable", 1),
    "asap": ("asap", 1),
    "ftms_per_burst": ("ftm_per_burst", 5),
    "reserved_2": ("reserved2", 2),
    "format_and_bandwidth": ("format_and_bw", 6),
    "burst_period_100ms": ("burst_period", 16),
}
FIXED = {
    FtmRequest: {"trigger": ("trigger", 8)},
    Ftm: {
        "dialog_token": ("dialog_token", 8),
        "follow_up_token": ("followup_dialog_token", 8),
        "tod_ps": ("ftm_tod", 48),
        "toa_ps": ("ftm_toa", 48),
        "tod_error": ("ftm_tod_err", 16),
        "toa_error": ("ftm_toa_err", 16),
    },
}


@pytest.fixture
def tshark(program, tmp_path):
    def fields(packets, names):
        (path := tmp_path / "frames.pcap").write_bytes(pcap((0, p) for p in packets))
        command = [program("tshark"), "-r", path, "-Tfields", *(f"-e{name}" for name in names)]
        text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        return [line.split("\t") for line in text.splitlines()]

    return fields


@pytest.mark.parametrize("layer", FIXED)
def test_tshark_and_scapy_read_every_field_as_it_was_set(layer, tshark):
    rng = random.Random(1)
    cases = [
        [
            {name: rng.getrandbits(bits) for name, (_, bits) in table.items()}
            for table in (FIXED[layer], PARAMETERS)
        ]
        for _ in range(30)
    ]
    head = RadioTap() / Dot11(addr2=MAC.hex(":")) / Dot11Action() / PublicAction()
    packets = [bytes(head / layer(**fixed) / FtmParameters(**rest)) for fixed, rest in cases]
    names = [f"wlan.fixed.{name}" for name, _ in FIXED[layer].values()]
    names += [f"wlan.fixed.ftm.param.{name}" for name, _ in PARAMETERS.values()]
    for (fixed, rest), packet, row in zip(cases, packets, tshark(packets, names), strict=True):
        assert [int(cell, 0) for cell in row] == [*fixed.values(), *rest.values()]
        assert dissect(packet)[layer].fields == fixed
        assert dissect(packet)[FtmParameters].fields == {"ID": 206, "len": 9} | rest
        if layer is Ftm:
            ours = ftm.read_ftm(read_action(read_radiotap(packet).frame).body)
            assert ours[:3] == (fixed["dialog_token"], fixed["follow_up_token"], fixed["tod_ps"])


def test_tshark_sees_a_beacon_as_a_sound_ftm_frame(tshark):
    packet = INJECTION_HEADER + frame(number=7, report=map(heard, range(99)), key=KEY)
    names = ["radiotap.datarate", "radiotap.txflags", "wlan.fixed.publicact"]
    names += ["wlan.fixed.dialog_token", "wlan.tag.number", "_ws.malformed"]
    assert tshark([packet], names) == [["24", "0x0008", "0x21", "0x08", "221," * 5 + "221", ""]]


@given(beacons(), st.sampled_from([None, KEY]))
def test_the_layer_and_the_codec_agree_byte_for_byte(sent, key):
    stamps = [e.tod if isinstance(e, Departure) else e.toa for e in sent.report]
    body = encode_beacon(sent, key)
    read = dissect(SENT + broadcast_action(MAC, body))[CToABeacon]
    clocks = [(c.source, c.resolution_ps, c.wrap_ps) for c in read.clocks]
    x, y, z = sent.position_m or (0, 0, 0)
    built = CToABeacon(
        flags="positioned" if sent.position_m else 0,
        station=sent.packet.station,
        boot=sent.packet.boot,
        number=sent.packet.number,
        x_m=x,
        y_m=y,
        z_m=z,
        period_s=sent.period_s,
        clocks=[CToAClock(source=s, resolution_ps=r, wrap_ps=w) for s, r, w in clocks],
        entries=[
            CToAEntry(
                kind=int(not isinstance(e, Departure)),
                clock=clocks.index((SOURCES.index(s.source), s.resolution_ps, s.wrap_ps or 0)),
                station=e.packet.station,
                boot=e.packet.boot,
                number=e.packet.number,
                stamp_ps=s.ps,
                rssi_centi_dbm=round(r * 100)
                if (r := getattr(e, "rssi_dbm", None)) is not None
                else -0x8000,
            )
            for e, s in zip(sent.report, stamps, strict=True)
        ],
    )
    if key:
        built.sign(key)
    token = sent.packet.number % 255 + 1
    assert bytes(Dot11Action() / PublicAction() / Ftm(dialog_token=token) / built) == body
    assert [e.stamp_ps for e in read.entries] == [s.ps for s in stamps]
    assert bytes(read) == body[ftm.FIXED_BYTES :]


def test_radiotap_fields_are_found_where_tshark_finds_them(tshark):
    """Random fields come before the timestamp, and up to two more bitmaps before them."""
    rng, packets = random.Random(2), []
    for _ in range(200):
        present = rng.getrandbits(22) & ~0b10 | 1 << 5 | 1 << 22
        more = rng.randrange(3)
        bitmaps = [word | 0xA000_0000 for word in [present, 0][:more]] + [0 if more else present]
        data = bytes(rng.choice([0x01, 0x02, 0x12]) if i % 2 == 0 else 0 for i in range(120))
        fields = struct.pack(f"<{len(bitmaps)}I", *bitmaps) + data
        packets.append(struct.pack("<BxH", 0, 4 + len(fields)) + fields + frame())
    names = ["timestamp.ts", "timestamp.unit", "dbm_antsignal"]
    for packet, row in zip(packets, tshark(packets, [f"radiotap.{n}" for n in names]), strict=True):
        count, unit, rssi_dbm = (int(cell, 0) for cell in row)
        reception = read_radiotap(packet)
        assert reception.stamp.ps == count * 1000 ** (3 - unit)
        assert (reception.rssi_dbm, reception.frame) == (rssi_dbm, frame())


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        (stamped(5), Stamp(5000, StampSource.RADIOTAP, 1000, None)),
        (stamped(5, unit=3, accuracy=10), Stamp(5000, StampSource.RADIOTAP, 10_000, None)),
        (stamped(5, unit=0, accuracy=0), Stamp(5 * 10**9, StampSource.RADIOTAP, 10**9, None)),
        (  # As iwlwifi has it: 32 bits of microseconds, good to 22.
            stamped(5, unit=0x11, accuracy=22)[:-1] + b"\x03",
            Stamp(5 * 10**6, StampSource.RADIOTAP, 22 * 10**6, 2**32 * 10**6),
        ),
        (stamped(5, unit=0x22), None),
        (stamped(5, unit=9), None),
        (tsft(5), Stamp(5 * 10**6, StampSource.TSFT, 10**6, None)),
        (SENT, None),
    ],
)
def test_a_stamp_carries_its_source_and_resolution(header, stamp):
    assert read_radiotap(header + frame()).stamp == stamp


def test_the_fcs_is_removed_and_a_failed_one_drops_the_frame():
    assert read_radiotap(stamped(1, flags=0x10) + b"frameFCS!").frame == b"frame"
    assert read_radiotap(stamped(1, flags=0x50) + b"frameFCS!") is None


@given(st.integers(0, 60), st.integers(0, 2**32 - 1), st.binary(max_size=80))
def test_any_header_is_read_or_refused(length, present, rest):
    packet = struct.pack("<BxHI", 0, length, present) + rest
    if reception := read_radiotap(packet):
        assert length >= 8
        assert reception.frame in (packet[length:], packet[length:-4])


@given(st.binary(min_size=1, max_size=600), st.integers(0))
def test_vendor_elements_carry_any_payload(payload, number):
    whole = broadcast_action(MAC, ftm.carry(payload, number)) + b"\xdd\x04else"
    body = read_action(whole).body
    assert ftm.carried(body) == payload
    assert ftm.read_ftm(body).token != 0


def test_protected_frames_are_left_and_an_ht_control_field_is_skipped():
    plain = broadcast_action(MAC, b"body")
    assert read_action(b"\xd0\x40" + plain[2:]) is None
    assert read_action(b"\xd0\x80" + plain[2:24] + b"HTC!body").body == b"body"


@pytest.mark.parametrize("key", [None, KEY])
def test_scapy_reads_and_builds_a_tags_frame_as_the_codec_does(key):
    body = encode_beacon(Beacon(Packet(-1, 7, 9), None, 1.0, (), tag="Kühl 17"), key)
    other_element = b"\x00\x02hi"
    read = PublicAction(body[1:] + other_element)[TagFrame]
    assert (read.boot, read.number, read.id.decode()) == (7, 9, "Kühl 17")
    assert bytes(read.payload) == other_element
    built = TagFrame(boot=7, number=9, id="Kühl 17")
    if key:
        built.sign(key)
    assert body.endswith(bytes(built))
