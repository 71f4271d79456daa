"""Past each limit in docs/limits.md the refusal is clear, and takes little time and memory."""

import functools
import gzip
import io
import multiprocessing
import os
import re
import resource
import struct
import threading
import zipfile
import zlib
from pathlib import Path

import pytest

from ftm_capture.backends.pipe import PipeRadio
from ftm_capture.frames import ftm
from ftm_capture.frames.beacon import BeaconDecoder, Drop
from ftm_capture.radio import RadioConfig
from ftm_engine.errors import FtmError
from ftm_engine.formats.text import read_chunks
from ftmd.dataset.folder import _extract
from tests.ftmd.hubs import ask, running_hub
from tests.fuzz import seeds, targets

ROOM_BYTES, CPU_S = 256 << 20, 5
MIB = 1 << 20
TEXT = "two-way-csv fixes nmea trajectory points distances venue scenario node-toml hub-toml"
UPLOAD = "/api/v1/uploads?node=n&file=log&digest=0000000000000000&offset=0"


def capped(work):
    """What `work` gives or says, in a child that gets `ROOM_BYTES` more memory and `CPU_S`."""

    def child():
        held_kb = int(re.findall(r"VmData:\s*(\d+)", Path("/proc/self/status").read_text())[0])
        resource.setrlimit(resource.RLIMIT_DATA, (1024 * held_kb + ROOM_BYTES,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (CPU_S, CPU_S))
        try:
            sender.send(work())
        except FtmError as error:
            sender.send(str(error))

    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join()
    assert process.exitcode == 0, "it ran out of time or memory, or raised"
    return receiver.recv()


def refusal(name, path, tmp_path):
    targets.read(name, targets.TARGETS[name].seeds()[0], tmp_path)  # Loads the code and kernels.
    return capped(lambda: targets.TARGETS[name].read(path) and "it was read")


@functools.cache
def bomb(unit, start=b""):
    """A gigabyte of `unit`, in about a megabyte of gzip."""
    return gzip.compress(start) + gzip.compress(unit * (MIB // len(unit))) * 1024


def zip_bomb(name, *others):
    """A member that says it is a gigabyte."""
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for each in (name, *others):
            archive.writestr(each, bytes(MIB))
        archive.getinfo(name).file_size = 1 << 30
    return file.getvalue()


def png(width, height):
    data, head = seeds.images()[0], b"IHDR" + struct.pack(">II5B", width, height, 8, 2, 0, 0, 0)
    return data[:12] + head + struct.pack(">I", zlib.crc32(head)) + data[33:]


def stations(line):
    return b"".join(line % i for i in range(4097))


def first_line(seed):
    return seed()[0].partition(b"\n")[0] + b"\n"


LONG = "longer than the limit of 1,048,576 bytes"
UNPACKS = "unpacks to over 200 times its size"
NESTED = "nested more than 32 deep"
CASES = [
    *((name, "long line", lambda: b"7" * 3 * MIB, LONG) for name in TEXT.split()),
    *((name, "blank", lambda: bomb(b"\n"), UNPACKS) for name in TEXT.split()[:6]),
    ("iw", "blank", lambda: bomb(b"\n", seeds.iw()[0]), UNPACKS),
    ("esp-idf", "blank", lambda: bomb(b"\n", seeds.esp_idf()[0]), UNPACKS),
    ("android", "blank", lambda: bomb(b"\n", seeds.android()[0]), UNPACKS),
    ("phone-walk", "blank", lambda: bomb(b"\n", seeds.phone_walk()[0]), UNPACKS),
    ("points", "wide", lambda: (b"1," * 400_000 + b"\n") * 40, "than three values"),
    ("iw", "wide", lambda: (b"1," * 400_000 + b"\n") * 40, "not a log"),
    ("raw-log", "zeros", lambda: bomb(b"\0", first_line(seeds.raw_logs)), UNPACKS),
    ("raw-log", "long line", lambda: bomb(b"x", first_line(seeds.raw_logs)), "line 2.*65,536"),
    ("pcap", "packet", lambda: seeds.captures()[0][:32] + b"\xff" * 8, "length is impossible"),
    ("two-way-csv", "stations", lambda: stations(b"1,0,0,0,5,1,2,3,%d\n"), "limit of 4,096"),
    ("venue", "stations", lambda: stations(b"[[station]]\nid=%d\nposition=[1,2,3]\n"), "4096"),
    ("venue", "size", lambda: b"# a comment\n" * 200_000, "limit of 2,097,152 bytes"),
    ("venue", "arrays", lambda: b"a = " + b"[" * 500_000, NESTED),
    ("venue", "dotted key", lambda: b"a." * 500_000 + b"a = 1", NESTED),
    ("venue", "dotted table", lambda: b"[" + b'"a" .' * 200_000 + b"a]", NESTED),
    ("campaign", "tables", lambda: b"vary = " + b"{a = " * 40 + b"[1]" + b"}" * 40, NESTED),
    ("hub-toml", "faults", lambda: b"more_venues = [" + b"1," * 400_000 + b"]", "250,000 values"),
    ("image", "pixels", lambda: png(8001, 8000), "more than 64,000,000 pixels"),
    ("image", "header", lambda: png(2**31 - 1, 2**31 - 1), "more than 64,000,000 pixels"),
    ("survey", "zip", lambda: zip_bomb("nodes.npy", "ftm_survey_version.npy"), "512 MiB"),
]


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [pytest.param(name, *rest, id=f"{name}, {what}") for name, what, *rest in CASES],
)
def test_a_file_past_a_limit(name, data, message, tmp_path):
    (path := tmp_path / "hostile").write_bytes(data())
    assert re.search(message, refusal(name, path, tmp_path))


@pytest.mark.parametrize("name", [*TEXT.split(), "raw-log", "image", "survey"])
def test_a_file_with_no_end(name, tmp_path):
    assert refusal(name, Path("/dev/zero"), tmp_path).startswith("/dev/zero: this is ")


def test_a_gzip_bomb_in_a_pipe():
    def work():
        source, sink = os.pipe()
        threading.Thread(target=os.write, args=[sink, data], daemon=True).start()
        return sum(1 for _ in read_chunks(f"/dev/fd/{source}"))

    data = bomb(b"1,2\n")
    assert UNPACKS in capped(work)


def test_a_dataset_that_is_a_zip_bomb(tmp_path):
    archive = io.BytesIO(zip_bomb("walk/truth.csv"))
    assert UNPACKS in capped(lambda: _extract(archive, tmp_path))
    assert not list(tmp_path.iterdir())


def test_an_oversized_beacon_and_pipe_line_are_counted_and_passed_over(tmp_path):
    def work():
        decoder, radio = BeaconDecoder(), PipeRadio(RadioConfig(device=str(path)))
        events = decoder.decode(ftm.carry(ftm.carried(seeds.beacons()[0]) * 100, 1), 0, None)
        return events, decoder.drops, bool(radio.poll(0)), radio.bad_lines

    hello, rest = seeds.pipe_lines()[0].split(b"\n", 1)
    (path := tmp_path / "lines").write_bytes(b"\n".join([hello, hello + b" " * 8192, rest]))
    assert capped(work) == ([], {Drop.MALFORMED: 1}, True, 1)


def test_oversized_requests(tmp_path):
    def work():
        with running_hub(tmp_path) as hub:
            answers = [
                ask(hub.url, path, body, Content_Type=f"application/{kind}", **headers)
                for path, kind in [(UPLOAD, "x-ndjson"), ("/api/v1/reports", "json")]
                for body, headers in [
                    (b"x", {"Content_Length": str(1 << 40)}),
                    (packed, {"Content_Encoding": "gzip"}),
                ]
            ]
            return [(a.status, a.json["cause"]) for a in answers], ask(hub.url, "/healthz").status

    packed = gzip.compress(bytes(32 * MIB))
    upload, report = ((413, f"the body is over {size} bytes") for size in (263_168, 2 * MIB))
    assert capped(work) == ([upload, upload, report, report], 200)
