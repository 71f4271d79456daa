import gzip
import json
import resource
import signal
import subprocess
import sys
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftm_capture.events import (
    Announcement,
    Arrival,
    Departure,
    Packet,
    RangeResult,
    RangeStatus,
    Stamp,
    StampSource,
)
from ftm_capture.rawlog import LogWriteError, LogWriter, read_header, read_log
from ftm_capture.records import from_line, from_record, to_line, to_record
from ftm_engine.errors import InputError

IDS = st.integers(-(2**63), 2**63 - 1)
REALS = st.floats(-1e9, 1e9)
MAYBE = st.none() | REALS
PACKETS = st.builds(Packet, IDS, st.integers(0, 2**64 - 1), IDS)
STAMPS = st.builds(
    Stamp,
    st.integers(0, 10**22),
    st.sampled_from(StampSource),
    st.integers(1, 10**9),
    st.none() | st.integers(1, 2**64 * 10**6),
)
EVENTS = st.one_of(
    st.builds(Departure, IDS, PACKETS, STAMPS),
    st.builds(Arrival, IDS, PACKETS, IDS, IDS, STAMPS, MAYBE),
    st.builds(Announcement, IDS, IDS, st.tuples(REALS, REALS, REALS), REALS),
    st.builds(
        RangeResult,
        IDS,
        st.text(max_size=20),
        st.sampled_from(RangeStatus),
        *[MAYBE] * 4,
        st.booleans(),
        st.none() | st.binary(),
    ),
)
SOME = [RangeResult(i, "02:00:00:00:00:01", RangeStatus.SUCCESS, i / 4) for i in range(4)]


@pytest.fixture
def log(tmp_path):
    with LogWriter(tmp_path / "a.jsonl", 3, "büro") as writer:
        writer.write(SOME)
    return writer.path


@given(EVENTS)
def test_an_event_survives_as_a_line_and_as_a_record(event):
    assert from_line(to_line(event)) == event
    assert from_record(json.loads(json.dumps(to_record(event)))) == event


@given(EVENTS, st.data())
def test_a_mangled_line_gives_an_event_or_a_value_error(event, data):
    line = bytearray(to_line(event))
    at = data.draw(st.integers(0, len(line) - 1))
    line[at : at + data.draw(st.integers(0, 5))] = data.draw(st.binary(max_size=5))
    try:
        read = from_line(bytes(line))
    except ValueError:
        return
    assert from_line(to_line(read)) == read


def test_version_1_stays_readable(tmp_path):
    (path := tmp_path / "a.jsonl").write_text(
        '{"format":"ftmstack-log","version":1,"node":-1}\n'
        '{"type":"arrival","host_ns":5,"station":1,"number":2,"receiver":-1,"toa_ps":9,'
        '"source":"external","resolution_ps":100,"a_later_field":0}\n'
    )
    toa = Stamp(9, StampSource.EXTERNAL, 100, 2**48)
    assert list(read_log(path)) == [Arrival(5, Packet(1, 0, 2), -1, 0, toa)]


@pytest.mark.parametrize("padding", [b"", bytes(70_000)], ids=["bare", "nul-padded"])
def test_a_log_cut_at_any_byte_is_read_and_resumed(log, padding, monkeypatch):
    monkeypatch.setattr("os.fdatasync", lambda _: None)
    whole = log.read_bytes()
    for size in range(len(whole) + 1):
        log.write_bytes(whole[:size] + padding)
        kept = SOME[: max(whole[:size].count(b"\n") - 1, 0)]
        if size > whole.index(b"\n"):
            assert list(read_log(log)) in (kept, SOME[: len(kept) + 1])
        with LogWriter(log, 3, "büro") as writer:
            writer.write(SOME[:1])
        skipped = Counter()
        assert list(read_log(log, skipped)) == kept + SOME[:1]
        assert not skipped
        assert writer.size_bytes == log.stat().st_size


def test_parts_joined_by_cat_are_read_past_a_tear(log):
    log.write_bytes(log.read_bytes()[:-9] + log.read_bytes())
    skipped = Counter()
    assert list(read_log(log, skipped)) == SOME[:3] + SOME
    assert skipped == {"torn line": 1}


@pytest.mark.parametrize(
    "save",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("cp1252"),
    ],
)
def test_a_log_is_read_however_it_was_saved(log, save):
    log.write_bytes(save(log.read_text().replace("\\u00fc", "ü")))
    assert read_header(log).name == "büro"
    assert list(read_log(log)) == SOME


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version":1', '"version":2', "line 1: the log has format version 2.*Upgrade"),
        ("0.25}", "0.25", "line 3: .*Mend or delete"),
        ("0.75", '"far"', "line 5: expected `float | null`, got `str` in `range_m`"),
    ],
)
def test_other_faults_are_named_with_their_line(log, old, new, message):
    log.write_text(log.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        list(read_log(log))


def test_a_writer_leaves_other_files_alone(log, tmp_path):
    (notes := tmp_path / "notes.txt").write_text("no line end")
    before = log.read_bytes()
    for path in (notes, log):
        with pytest.raises(InputError):
            LogWriter(path, 4)
    with LogWriter(log, 3, "büro"), pytest.raises(LogWriteError, match="another process"):
        LogWriter(log, 3, "büro")
    assert (notes.read_text(), log.read_bytes()) == ("no line end", before)


def test_a_full_disk_leaves_whole_lines_and_loses_nothing_once_there_is_room(log):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    with LogWriter(log, 3, "büro") as writer:
        writer.write(SOME)
        resource.setrlimit(resource.RLIMIT_FSIZE, (log.stat().st_size + 130, limits[1]))
        try:
            with pytest.raises(LogWriteError, match=r"a\.jsonl: File too large"):
                writer.flush()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert log.read_bytes().endswith(b"\n")
        assert list(read_log(log)) == SOME + SOME[:1]
    assert list(read_log(log)) == SOME + SOME


def test_writing_needs_no_numpy():
    code = "import sys, ftm_capture.rawlog; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
