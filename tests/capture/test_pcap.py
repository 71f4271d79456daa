import gzip
import struct
import subprocess
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftm_capture.events import Arrival, Departure, Packet, Stamp, StampSource
from ftm_capture.frames.mac import broadcast_action
from ftm_capture.importers import pcap as importer
from ftm_capture.importers.interface import Head, Reading
from ftm_engine.errors import InputError
from tests.capture.air import MAC, SENT, frame, pcap, stamped, tsft
from tests.capture.test_beacon import left

START_NS = 1_700_000_000_123_456_000
PACKETS = [(START_NS + n * 10**8, stamped(n) + frame(number=n)) for n in range(1, 6)]


def read(data, **options):
    reading = Reading(**options)
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(data)
        return list(importer.read(Path(file.name), reading)), reading.skipped


def pcapng(packets, order="<", options=b"\x09\0\x01\0\x09\0\0\0", interface=0):
    def block(kind, body):
        size = struct.pack(order + "I", 12 + len(body) + -len(body) % 4)
        return struct.pack(order + "I", kind) + size + body + bytes(-len(body) % 4) + size

    return (
        block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1))
        + block(1, struct.pack(order + "H2xI", 127, 0) + options) * (interface + 1)
        + b"".join(
            block(6, struct.pack(order + "5I", interface, *divmod(t, 2**32), len(p), len(p)) + p)
            for t, p in packets
        )
    )


def ftm_frame(token, follow_up=0, tod_ps=0, error=0, retry=False):
    fixed = bytes([4, 33, token, follow_up]) + tod_ps.to_bytes(6, "little") + bytes(6)
    whole = broadcast_action(MAC, fixed + struct.pack("<HH", error, 0))
    return bytes([whole[0], 8 * retry]) + whole[2:]


def session(*frames, header=stamped, step_ns=10**6):
    return pcap((START_NS + n * step_ns, header(n) + f) for n, f in enumerate(frames))


def test_beacons_arrive_at_the_named_node():
    events, skipped = read(pcap(PACKETS), node=4)
    toa = Stamp(1000, StampSource.RADIOTAP, 1000, None)
    assert events[1] == Arrival(PACKETS[0][0], Packet(1, 1, 1), 4, 0, toa, -58.0)
    assert (len(events), skipped) == (10, {})


@pytest.mark.parametrize("kind", ["pcap", "nsecpcap", "pcapng"])
def test_files_that_wireshark_writes_read_alike(kind, program, tmp_path):
    (tmp_path / "in").write_bytes(pcap(PACKETS))
    subprocess.run([program("editcap"), "-F", kind, "in", "out"], cwd=tmp_path, check=True)
    data = (tmp_path / "out").read_bytes()
    assert importer.recognises(Head(data, ()))
    assert read(data) == read(gzip.compress(data)) == read(pcap(PACKETS))


def test_byte_orders_sections_and_time_options_read_alike():
    microseconds_on = [((ns - 1000 * 10**9) // 1000, packet) for ns, packet in PACKETS[2:]]
    joined = pcapng(PACKETS[:2]) + pcapng(microseconds_on, ">", struct.pack(">HHq", 14, 8, 1000))
    assert read(joined) == read(pcap(PACKETS, order=">")) == read(pcap(PACKETS))
    assert not importer.recognises(Head(b"\n\r\r\nsome text", ()))


@pytest.mark.parametrize("pack", [bytes, lambda data: gzip.compress(data, 0)])
@pytest.mark.parametrize("write", [pcap, pcapng])
def test_a_truncated_capture_is_read_up_to_the_cut(write, pack):
    events, skipped = read(pack(write(PACKETS))[:-30])
    assert events == read(pcap(PACKETS[:4]))[0]
    assert skipped == {"packet cut off by the end of the capture": 1}


def test_what_is_left_out_is_counted():
    bad = [stamped(9, flags=0x40) + frame(), stamped(9) + frame()[:-3], tsft(1) + b"\x80" * 40]
    _, skipped = read(pcapng(PACKETS + [(0, p) for p in bad]) + pcapng(PACKETS[:1], interface=1))
    assert skipped == {
        "damaged frame": 1,
        "malformed beacon": 1,
        "frame from a second interface": 1,
    }


def test_a_stations_own_capture_gives_its_tods_and_no_toa_of_itself():
    events, _ = read(pcap([(2, SENT + frame(number=3, report=[left(2)]))]), node=1)
    assert events[1:] == [left(2)]


def test_without_radiotap_the_stamps_are_the_hosts():
    events, _ = read(pcap([(START_NS, frame() + b"FCS!")], link_type=105))
    assert events[-1].toa == Stamp(START_NS * 1000, StampSource.HOST, 10**9, None)


def test_a_sniffed_ftm_frame_meets_the_tod_in_its_follow_up(caplog):
    data = session(
        ftm_frame(1),
        ftm_frame(2, 1, 111, error=11),
        ftm_frame(4, 3, 333),  # Frame 3 was missed.
        ftm_frame(4, 3, 333, retry=True),
        ftm_frame(5, 4, 444),
        ftm_frame(0, 5, 555),
    )
    events, _ = read(data, stations={MAC.hex(":"): 7})
    assert [(e.toa.ps, e.packet.number) for e in events[::2]] == [(0, 111), (4000, 555)]
    tod = Stamp(111, StampSource.HARDWARE, 1024)
    assert events[1] == Departure(START_NS + 10**6, Packet(7, 0, 111), tod)
    assert "do not tie the responders' clocks" in caplog.text


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (session(ftm_frame(1), ftm_frame(0, 1, 5), header=tsft), r"1 µs \(tsft\).*300 m.*two-way"),
        (session(ftm_frame(1), ftm_frame(0, 1, 5), step_ns=10**10), "none of its FTM frames"),
        (session(ftm_frame(1).replace(MAC, bytes(6))), "MAC address 00:00:00:00:00:00"),
        (pcap(PACKETS, link_type=1), "no 802.11 frames"),
        (pcap([]), "among its 0 packets"),
        (pcap(PACKETS[:1]).replace(b"\x86\0\0\0\0\0", b"\xff\0\0\0\0\0"), "snap length"),
        (pcap(PACKETS) + b"\xff" * 40, "damaged after packet 5.*editcap"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_capture_that_gives_nothing_says_why(data, message):
    with pytest.raises(InputError, match=message):
        read(data, stations={MAC.hex(":"): 7})


@given(st.sampled_from([pcap, pcapng]), st.dictionaries(st.integers(0, 200), st.integers(0, 255)))
def test_a_damaged_file_is_read_or_refused(write, damage):
    data = bytes(damage.get(at, byte) for at, byte in enumerate(write(PACKETS)))
    try:
        events, _ = read(data)
    except InputError as refusal:
        events = [refusal.cure]
    assert events
    assert all(events)
