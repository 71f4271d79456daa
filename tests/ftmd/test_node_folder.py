import os
import resource
import threading

import pytest

from ftm_capture.rawlog import LogWriteError, read_log
from ftmd.node.disk import LineFile
from ftmd.node.folder import LogFolder
from tests.ftmd.hubs import departures, wait_until

QUOTA = 100_000


@pytest.fixture
def folder(tmp_path):
    opened = LogFolder(tmp_path, 1, "n", QUOTA)
    yield opened
    opened.close()


def used(path):
    return sum(file.stat().st_size for file in path.glob("0*"))


def logged(path):
    return [e.packet.number for part in sorted(path.glob("0*.jsonl")) for e in read_log(part)]


def test_logs_and_fixes_together_keep_to_the_quota_and_the_newest_stay(folder, tmp_path):
    (tmp_path / "notes.jsonl").write_text("The user's own.")
    for event in departures(range(1500)):
        folder.write([event])
        folder.write_fixes(b"header\n", b"x" * 99 + b"\n")
        assert used(tmp_path) <= QUOTA
    assert used(tmp_path) > QUOTA * 0.7
    numbers = logged(tmp_path)
    assert numbers == list(range(numbers[0], 1500))
    assert all(part.read_bytes().startswith(b"header\nx") for part in tmp_path.glob("*.csv"))
    assert (tmp_path / "notes.jsonl").exists()
    assert folder.problems == []


def test_what_the_hub_lacks_goes_last_and_not_in_silence(folder, tmp_path, caplog):
    first = tmp_path / "000001-0001.jsonl"
    folder.may_delete = lambda path: path != first
    for event in departures(range(1500)):
        folder.write([event])
    assert first.exists()
    assert not (tmp_path / "000001-0002.jsonl").exists()
    assert folder.problems == []
    assert all(record.levelname == "INFO" for record in caplog.records)

    folder.may_delete = lambda _: False
    for event in departures(range(1500, 2000)):
        folder.write([event])
    assert used(tmp_path) <= QUOTA * 1.01
    assert f"deleted {first}, which the hub lacks" in caplog.text
    assert "before the hub had them" in folder.problems[0]
    assert folder.lost_bytes > 0


def test_runs_count_on_and_an_empty_one_leaves_nothing(tmp_path):
    for events in departures([0]), [], departures([1]):
        folder = LogFolder(tmp_path, 1, "n", QUOTA)
        folder.begin_run()
        if events:
            folder.write(events)
        folder.close()
    assert sorted(p.name for p in tmp_path.iterdir()) == ["000001-0001.jsonl", "000002-0001.jsonl"]


def test_two_nodes_cannot_share_a_folder(folder, tmp_path):
    with pytest.raises(LogWriteError, match="another node is logging in"):
        LogFolder(tmp_path, 2, "other", QUOTA)


def test_boots_rise_though_the_date_goes_back(folder, tmp_path):
    (tmp_path / ".boot").write_text(f"{10**15}\n")
    assert [folder.next_boot(), folder.next_boot()] == [10**15 + 1, 10**15 + 2]
    (tmp_path / ".boot").write_bytes(b"\0\0\0")
    assert folder.next_boot() == 10**15 + 3


def test_a_write_is_in_the_file_at_once_and_is_synced_by_another_thread(
    folder, tmp_path, monkeypatch
):
    synced = {}

    def note(descriptor):
        synced[os.fstat(descriptor).st_ino] = threading.current_thread()

    monkeypatch.setattr(os, "fdatasync", note)
    for number in range(2):
        folder.write(departures([number]))
        assert logged(tmp_path)[-1] == number
        inode = (tmp_path / "000001-0001.jsonl").stat().st_ino
        wait_until(lambda inode=inode: inode in synced and tmp_path.stat().st_ino in synced)
        assert synced.pop(inode) is not threading.current_thread()


def test_a_log_that_is_deleted_while_open_is_reported_and_begun_anew(folder, tmp_path, caplog):
    folder.write(departures([0]))
    (tmp_path / "000001-0001.jsonl").unlink()
    folder.tend()
    assert "has been deleted" in caplog.text
    assert folder.needs_new_run
    folder.begin_run()
    folder.write(departures([1]))
    assert logged(tmp_path) == [1]


def test_a_full_disk_leaves_whole_lines_and_is_an_error_at_the_end(tmp_path):
    folder, lines = LogFolder(tmp_path, 1, "n", 10**9), LineFile(tmp_path / "a.csv", b"header\n")
    old = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, old[1]))
    try:
        folder.write(departures(range(50)))
        assert "cannot write" in folder.problems[0]
        with pytest.raises(LogWriteError, match=r"000001-0001\.jsonl.*make room"):
            folder.close()
        lines.flush()
        lines.add(b"x" * 2000 + b"\n")
        with pytest.raises(LogWriteError, match=r"a\.csv"):
            lines.flush()
        assert lines.path.read_bytes() == b"header\n"
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, old)
    lines.close()
    assert lines.path.read_bytes() == b"header\n" + b"x" * 2000 + b"\n"
    assert (tmp_path / "000001-0001.jsonl").read_bytes().endswith(b"}\n")
    assert logged(tmp_path)[:3] == [0, 1, 2]
