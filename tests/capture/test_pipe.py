import contextlib
import json
import os
import re
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftm_capture.backends import pipe
from ftm_capture.backends.pipe import PipeRadio
from ftm_capture.events import Arrival, Departure, Packet, RangeStatus, Stamp, StampSource
from ftm_capture.frames.beacon import Drop, encode_beacon
from ftm_capture.radio import Channel, RadioConfig, RadioError, RadioLostError, Target
from ftm_capture.records import from_line, to_line
from tests.capture.air import KEY, beacon, poll_until

HELLO = {"type": "hello", "version": 1, "resolution_ps": 100}
ARRIVAL = {"type": "arrival", "station": 2, "number": 3, "toa_ps": 10**21}
TARGET = Target("02:00:00:00:00:0a", Channel(5180, 80))


def lines(*records):
    return b"".join(
        (r if isinstance(r, bytes) else json.dumps(r).encode()) + b"\n" for r in records
    )


def played(data, **config):
    """The events of a file, and the radio that read it."""
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(data)
        radio, events = PipeRadio(RadioConfig(device=file.name, **config)), []
        with contextlib.closing(radio), contextlib.suppress(EOFError):
            while True:
                events += radio.poll(0)
    return events, radio


@contextlib.contextmanager
def connected(**config):
    """A radio on a Unix socket, and the lab's end of it."""
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as server:
        server.bind(f"{folder}/lab")
        server.listen()
        radio = PipeRadio(RadioConfig(device=f"{folder}/lab", **config))
        with contextlib.closing(radio), server.accept()[0] as lab:
            lab.settimeout(30)
            yield radio, lab


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_this_host_fills_in_what_a_line_leaves_out(encoding):
    data = lines(HELLO, b"", ARRIVAL, {"type": "departure", "number": 4, "tod_ps": 5})
    (arrival, departure), radio = played(data.decode().encode(encoding), node=1, boot=9)
    toa, tod = (Stamp(ps, StampSource.EXTERNAL, 100) for ps in (10**21, 5))
    assert arrival == Arrival(arrival.host_ns, Packet(2, 0, 3), 1, 9, toa)
    assert departure == Departure(departure.host_ns, Packet(1, 9, 4), tod)
    assert radio.capabilities.resolution_ps == 100
    assert not radio.capabilities.sends


def test_the_documented_lines_are_all_read():
    page = (Path(__file__).parents[2] / "docs" / "beacon.md").read_text()
    example = re.search(r'```json\n(\{"type":"hello".*?)```', page, re.DOTALL)[1]
    events, radio = played(example.encode())
    assert (radio.bad_lines, radio.drops.total()) == (0, 0)
    assert len({type(event) for event in events}) == 4


def test_frames_are_authenticated():
    body = encode_beacon(beacon(), KEY).hex()
    heard = {"type": "frame", "body": body, "toa_ps": 8, "rssi_dbm": -40}
    events, radio = played(lines(HELLO | {"wrap_ps": None}, heard, heard), key=KEY)
    assert events[-1].toa == Stamp(8, StampSource.EXTERNAL, 100, None)
    assert (len(events), radio.drops) == (2, {Drop.REPLAYED: 1})


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"booting...", "malformed"),
        (b'{"type": "\xff"}', "(?i:utf-8)"),
        (b"[" * 5000, "nested|truncated"),
        (b"x" * 200_000, "longer than 8192"),
        (b"[1]", "`type` is one of"),
        (ARRIVAL, "resolution_ps"),
        (ARRIVAL | {"resolution_ps": 1, "toa_ps": 1.5e9}, "toa_ps"),
        (ARRIVAL | {"resolution_ps": 1, "toa_ps": 2**99}, "under 2"),
        (ARRIVAL | {"resolution_ps": 1, "number": -1}, "32 bits"),
        ({"type": "frame", "body": "no", "toa_ps": 1, "resolution_ps": 1}, "hexadecimal"),
        ({"type": "range", "mac": "02:00:00:00:00:01"}, "needs `range_m`"),
        ({"type": "range", "mac": "ap1", "range_m": 1}, "not a MAC"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_line_is_named_counted_and_survived(line, cause, caplog):
    with connected() as (radio, lab):
        lab.sendall(lines(b"", line, HELLO, ARRIVAL))
        assert [e.packet.number for e in poll_until(radio, bool)] == [3]
    assert radio.bad_lines == 1
    assert re.search(f"line 2: .*({cause})", caplog.text)


def test_a_flood_of_bad_lines_does_not_flood_the_log(caplog):
    assert played(b"rubbish\n" * 1500)[1].bad_lines == 1500
    assert len(caplog.records) == 21


def test_a_newer_format_is_refused():
    with pytest.raises(RadioError, match="Upgrade"):
        played(lines(HELLO | {"version": 2}))


values = st.none() | st.integers() | st.floats(-1e300, 1e300) | st.text() | st.lists(st.integers())


@given(st.sampled_from(pipe._TYPES[1:]), st.data())
def test_any_value_gives_an_event_that_can_be_logged_and_sent_or_a_count(kind, data):
    record = ARRIVAL | {"type": kind, "tod_ps": 1, "resolution_ps": 1, "mac": TARGET.mac}
    record |= {"range_m": 1, "position_m": [0, 0, 0], "period_s": 1, "boot": 1, "station": 1}
    record |= {"body": encode_beacon(beacon(2)).hex(), "wrap_ps": 5, "rssi_dbm": 0, "host_ns": 0}
    record[data.draw(st.sampled_from(sorted(record)))] = data.draw(values)
    events, radio = played(lines(record), node=1, boot=1)
    assert bool(events) != bool(radio.bad_lines) or kind == "frame"
    assert [from_line(to_line(event)) for event in events] == events
    encode_beacon(beacon(report=[e for e in events if isinstance(e, Arrival | Departure)]))


@given(st.lists(st.integers(0, 200), max_size=8))
def test_lines_may_come_in_any_pieces(cuts):
    data, events = b"\xef\xbb\xbf" + lines(HELLO, ARRIVAL, ARRIVAL).replace(b"\n", b"\r\n"), []
    with connected() as (radio, lab):
        for start, end in zip([0, *sorted(cuts)], [*sorted(cuts), None], strict=True):
            lab.sendall(data[start:end])
            events += radio.poll(0)
    assert (len(events), radio.bad_lines) == (2, 0)


def test_requests_reach_the_lab_and_a_silent_target_times_out(monkeypatch):
    monkeypatch.setattr(pipe, "ANSWER_WAIT_S", 0.05)
    with connected(key=KEY) as (radio, lab), lab.makefile() as requests:
        radio.send(beacon())
        radio.measure([TARGET, Target("02:00:00:00:00:0b", TARGET.channel)])
        send, measure = json.loads(requests.readline()), json.loads(requests.readline())
        lab.sendall(lines({"type": "range", "mac": "02-00-00-00-00-0A", "range_m": -0.5}))
        answer, silence = poll_until(radio, lambda events: len(events) == 2)
    assert bytes.fromhex(send.pop("body")) == encode_beacon(beacon(), KEY)
    assert send == {"type": "send", "station": 1, "boot": 1, "number": 1}
    assert measure.items() >= {"mac": TARGET.mac, "width_mhz": 80, "centre_mhz": 5210}.items()
    assert (answer.mac, answer.range_m) == (TARGET.mac, -0.5)
    assert (silence.mac, silence.status) == ("02:00:00:00:00:0b", RangeStatus.TIMEOUT)


def test_a_lab_that_hangs_up_is_heard_out_and_then_lost():
    with connected() as (radio, lab):
        lab.sendall(lines(HELLO, ARRIVAL).rstrip())
        lab.close()
        assert len(poll_until(radio, bool)) == 1
        with pytest.raises(RadioLostError, match="closed"):
            radio.poll(30)


def test_a_lab_that_stops_reading_never_blocks_the_station():
    with connected() as (radio, _), pytest.raises(RadioLostError, match="stopped reading"):
        [radio.send(beacon()) for _ in range(100_000)]


def test_a_fifo_outlives_its_writers_and_is_answered_on_its_twin(tmp_path):
    for name in ("lab", "lab.out"):
        os.mkfifo(tmp_path / name)
    with contextlib.closing(PipeRadio(RadioConfig(device=str(tmp_path / "lab")))) as radio:
        for _ in range(2):
            (tmp_path / "lab").write_bytes(lines(HELLO, ARRIVAL))
            assert len(poll_until(radio, bool)) == 1
            assert radio.poll(0) == []
        radio.send(beacon())
        with (tmp_path / "lab.out").open() as requests:
            assert json.loads(requests.readline())["type"] == "send"


@pytest.mark.parametrize("device", ["-", "/dev/stdin"])
def test_standard_input_is_read_to_its_end(device):
    script = (
        "from ftm_capture.backends.pipe import *\n"
        f"radio = PipeRadio(RadioConfig(device='{device}'))\n"
        "while True: print(*radio.poll(30))"
    )
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, input=lines(HELLO, ARRIVAL), capture_output=True, timeout=60)
    assert b"Arrival" in done.stdout
    assert done.stderr.endswith(b"EOFError\n")


@pytest.mark.parametrize("name", ["missing", ""])
def test_what_is_no_pipe_is_refused(tmp_path, name):
    with pytest.raises(RadioError, match="mkfifo"):
        PipeRadio(RadioConfig(device=str(tmp_path / name)))
