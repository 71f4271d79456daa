import sqlite3
import time
from contextlib import closing
from itertools import pairwise

import pytest
from msgspec.structs import asdict

from ftm_capture.records import to_line
from ftm_engine.errors import FtmError, InputError
from ftmd.hub import retention
from ftmd.hub.chunks import check_chunk
from ftmd.hub.database import StoreError
from ftmd.hub.store import Store
from ftmd.messages import LogId
from tests.ftmd.hubs import a_fix, a_report, ask, departures, running_hub

HEADER = b'{"format":"ftmstack-log","version":1,"node":1}\n'
LOG = LogId("a.jsonl", "0" * 16)
DAY_S = 86400


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path / "a store?.sqlite")) as store:
        yield store


def lines(numbers):
    return b"".join(map(to_line, departures(numbers)))


def add(store, numbers, log=LOG, clock_offset_s=0.0):
    [offset] = store.offsets("n", [log])
    data = (b"" if offset else HEADER) + lines(numbers)
    return store.append("n", log, check_chunk(data, offset), clock_offset_s)[1]


def test_a_span_comes_back_byte_for_byte_across_chunks_and_files(store):
    add(store, range(10))
    add(store, range(10, 20))
    add(store, range(20, 30), LogId("b.jsonl", "1" * 16))
    assert b"".join(store.read_node("n")) == HEADER + lines(range(30))
    assert b"".join(store.read_node("n", 5 * 10**9, 20 * 10**9)) == HEADER + lines(range(5, 21))
    assert b"".join(store.read_log(store.logs("n")[0].id, 19 * 10**9)) == HEADER + lines([19])
    assert not list(store.read_node("n", 10**9 + 1, 10**9 + 2))


def test_a_resend_or_a_gap_is_answered_with_the_true_offset(store):
    size = add(store, range(3)).offset
    for data, offset in [(HEADER + lines(range(5)), 0), (lines([9]), size + 1)]:
        stored, acknowledgement = store.append("n", LOG, check_chunk(data, offset), 0)
        assert (stored, acknowledgement.offset) == (False, size)
    assert b"".join(store.read_node("n")) == HEADER + lines(range(3))


def test_a_full_database_keeps_what_it_had(store):
    size = add(store, range(3)).offset
    with store.database.writing() as db:
        db.execute("PRAGMA max_page_count = 1")
    with pytest.raises(StoreError, match=r"disk is full.*has room"):
        add(store, range(3, 2000))
    assert store.offsets("n", [LOG]) == (size,)
    assert b"".join(store.read_node("n")) == HEADER + lines(range(3))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("PRAGMA user_version = 3; PRAGMA application_id = 1718906212", "format version 3"),
        ("CREATE TABLE bookmarks (url)", "another program's"),
        (b"name = 'Lab'\n" * 99, "not a hub's store"),
        (b"x", "not a hub's store"),
    ],
)
def test_other_files_are_refused_and_left_alone(tmp_path, content, cause):
    path = tmp_path / "file"
    if isinstance(content, bytes):
        path.write_bytes(content)
    else:
        with closing(sqlite3.connect(path)) as db:
            db.executescript(content)
    before = path.read_bytes()
    with pytest.raises(InputError, match=cause):
        Store(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_store_is_private_to_one_hub(store):
    assert store.database.path.stat().st_mode & 0o077 == 0
    with pytest.raises(InputError, match="another hub"):
        Store(store.database.path)


def test_a_recording_and_its_notes_outlive_a_restart(tmp_path):
    with closing(Store(tmp_path / "s")) as store:
        span = store.start_recording("'; DROP TABLE log; --")
        store.add_note(span.id, "waypoint", b"1")
        with pytest.raises(FtmError, match="Stop it first"):
            store.start_recording("second")
    with closing(Store(tmp_path / "s")) as store:
        assert store.recording == span
        assert store.notes(span.id, "waypoint") == [b"1"]
        assert [store.stop_recording()] == store.recordings()
        store.delete_recording(span.id)
        assert store.notes(span.id, "waypoint") == []


def test_a_long_trail_is_thinned_evenly_and_keeps_its_end(store):
    store.add_fixes([a_fix(float(t)) for t in range(1000)], 0)
    times = [fix.time for fix in store.fixes("phone", 0, 9e9, most=100)]
    assert (len(times), times[-1]) == (100, 999)
    assert max(b - a for a, b in pairwise(times)) <= 11


def test_retention_spares_recordings_whatever_the_nodes_clock_says(store, monkeypatch):
    ahead_s = 5000

    def at(hub_time, uploaded=None):
        monkeypatch.setattr(time, "time", lambda: uploaded or hub_time)
        add(store, [hub_time + ahead_s], clock_offset_s=ahead_s)
        store.add_fixes([a_fix(hub_time + ahead_s)], ahead_s)

    at(100)
    at(1000)
    span = store.start_recording("walk")
    at(1100)
    store.stop_recording()
    at(1090, uploaded=3000)
    at(3000)
    at(9000)
    while retention.remove_oldest(store, before=8000):
        pass
    kept = [t + ahead_s for t in (1000, 1100, 1090, 9000)]
    assert b"".join(store.read_node("n")) == HEADER + lines(kept)
    assert [fix.time for fix in store.fixes("phone", 0, 9e9)] == sorted(kept)
    assert store.offsets("n", [LOG])[0] > len(HEADER + lines(kept))  # Nothing is asked for again.
    store.delete_recording(span.id)
    while retention.remove_oldest(store, before=8000):
        pass
    assert b"".join(store.read_node("n")) == HEADER + lines(kept[-1:])


def test_the_size_limit_removes_the_oldest_or_else_says_why_not(tmp_path, caplog):
    with running_hub(tmp_path, max_store_mb=1) as h:
        store, now = h.hub.store, time.time()
        span = h.call(store.start_recording, "walk")
        h.call(store.add_fixes, [a_fix(now - 50 + i / 1000) for i in range(30_000)], 0)
        h.run(h.hub.apply_retention(now + 100))
        assert len(store.fixes("phone", 0, 9e9)) == 30_000
        assert ask(h.url, "/healthz").json["status"] == "degraded"
        assert "over max_store_mb" in caplog.text
        h.call(store.delete_recording, span.id)
        h.run(h.hub.apply_retention(now + 100))
        assert retention.used_bytes(store) <= 1e6
        assert store.fixes("phone", 0, 9e9)[-1].time == now - 50 + 29.999


def test_nodes_and_positions_outlive_a_restart_but_not_retention(tmp_path):
    fix = asdict(a_fix(time.time()))
    with running_hub(tmp_path) as h:
        ask(h.url, "/api/v1/reports", a_report(fixes=[fix]))
    with running_hub(tmp_path) as h:
        h.run(h.hub.apply_retention(time.time() + 6 * DAY_S))
        assert ask(h.url, "/api/v1/positions").json == [fix]
        assert [node.name for node in h.hub.nodes()] == ["n"]
        h.run(h.hub.apply_retention(time.time() + 8 * DAY_S))
        assert ask(h.url, "/api/v1/positions").json == h.hub.nodes() == []
