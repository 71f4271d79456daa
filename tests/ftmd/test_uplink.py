"""Both ends of the upload protocol."""

import math
import resource
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pytest

from ftm_capture.rawlog import LogWriter
from ftm_capture.records import to_line
from ftm_engine.errors import FtmError
from ftmd import uplink as uplink_module
from ftmd.connection import Connection, HubError
from ftmd.hub.store import Store
from ftmd.messages import UPLOAD_BYTES, NodeStatus, NodeView
from ftmd.tokens import create_tokens
from ftmd.uplink import Uplink
from tests.ftmd.hubs import a_fix, ask, departures, hub_process, port_of, running_hub, wait_until


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(uplink_module, "_PERIOD_S", 0.05)
    monkeypatch.setattr(uplink_module, "_PAUSE_S", 0.01)
    monkeypatch.setattr(uplink_module, "_LONGEST_WAIT_S", 0.1)


def write_log(path, numbers):
    with LogWriter(path, 1) as log:
        log.write(departures(numbers))
    return path


def append(path, data):
    with path.open("ab") as file:
        file.write(data)


def stored(store, node="n"):
    return [b"".join(store.read_log(log.id)) for log in store.logs(node)]


def stored_in(path):
    with closing(Store(path)) as store:
        return stored(store)


def test_logs_arrive_byte_for_byte_but_for_a_torn_line(tmp_path):
    old, new = write_log(tmp_path / "1.jsonl", range(5000)), write_log(tmp_path / "2.jsonl", [5000])
    whole, last = new.read_bytes(), to_line(*departures([5001]))
    append(new, last[:-1])
    (tmp_path / "fixes.jsonl").write_text('{"x": 1}\n{"x": 2}\n')
    with running_hub(tmp_path) as h, Uplink(h.url, "n", tmp_path) as uplink:
        wait_until(lambda: uplink.is_uploaded(old) and uplink.is_uploaded(new))
        assert stored(h.hub.store) == [old.read_bytes(), whole]
        assert not uplink.is_uploaded(tmp_path / "fixes.jsonl")
        append(new, b"\n")
        wait_until(lambda: stored(h.hub.store)[1] == whole + last)


def test_a_log_is_safe_to_delete_only_once_it_is_acknowledged(tmp_path):
    log = write_log(tmp_path / "1.jsonl", range(3))
    with running_hub(tmp_path) as h:
        uplink = Uplink(h.url, "n", tmp_path)
        assert not uplink.is_uploaded(log)
        uplink.start()
        wait_until(lambda: uplink.is_uploaded(log))
    size = log.stat().st_size
    write_log(log, [3])
    assert not uplink.is_uploaded(log)
    wait_until(lambda: uplink.error and uplink.backlog_bytes == log.stat().st_size - size)
    assert not uplink.is_uploaded(log)
    uplink.close()


def test_a_restarted_node_resumes_and_a_reused_file_name_is_a_new_log(tmp_path):
    log, contents = tmp_path / "1.jsonl", []
    with running_hub(tmp_path) as h:
        for runs in ([range(9), range(9, 20)], [range(100, 103)]):
            log.unlink(missing_ok=True)
            for numbers in runs:
                with Uplink(h.url, "n", tmp_path) as uplink:
                    write_log(log, numbers)
                    uplink.close(60)
            contents.append(log.read_bytes())
        assert stored(h.hub.store) == contents
        [node] = h.hub.nodes()
        assert node.backlog_bytes == 0
        assert node.uploaded_until >= log.stat().st_mtime


def test_a_lost_acknowledgement_duplicates_nothing(tmp_path, monkeypatch):
    log, request, calls = write_log(tmp_path / "1.jsonl", range(8000)), Connection.request, []

    def forgetful(self, method, path, *rest):
        answer = request(self, method, path, *rest)
        if path not in calls:
            calls.append(path)
            raise HubError("the answer was lost")
        return answer

    monkeypatch.setattr(Connection, "request", forgetful)
    with running_hub(tmp_path) as h:
        uplink = Uplink(h.url, "n", tmp_path)
        fixes = [a_fix(1000.0 + i) for i in range(4500)]
        for fix in [*fixes[:9], a_fix(5.0, x=math.nan), *fixes[9:]]:
            uplink.send_fix(fix)
        with uplink:
            wait_until(lambda: uplink.is_uploaded(log))
            uplink.close(60)
        assert len(calls) > 4
        assert stored(h.hub.store) == [log.read_bytes()]
        assert h.hub.store.fixes("phone", 0, 9e9) == fixes
        assert h.hub.positions.of("phone") == fixes[-1]
        assert h.hub.nodes()[0].status.counters == {"fixes_not_sent": 1}


@pytest.mark.parametrize("replacement", ["fresh", "older copy"])
def test_a_hub_with_another_store_gets_what_it_lacks(tmp_path, replacement):
    first, store = write_log(tmp_path / "1.jsonl", range(5)), tmp_path / "hub.sqlite"
    with running_hub(tmp_path) as h:
        uplink = Uplink(h.url, "n", tmp_path)
        uplink.start()
        wait_until(lambda: uplink.is_uploaded(first))
    if replacement == "older copy":
        shutil.copy(store, tmp_path / "other.sqlite")
    with running_hub(tmp_path, port=port_of(h.url)):
        logs = [write_log(first, range(5, 9)), write_log(tmp_path / "2.jsonl", [9])]
        wait_until(lambda: all(map(uplink.is_uploaded, logs)))
    with running_hub(tmp_path, port=port_of(h.url), store=tmp_path / "other.sqlite") as h:
        wait_until(lambda: stored(h.hub.store) == [log.read_bytes() for log in logs])
        uplink.close()


def test_bad_lines_are_named_and_hold_up_nothing(tmp_path, caplog):
    log = write_log(tmp_path / "1.jsonl", range(2))
    good, last = log.read_bytes(), to_line(*departures([2]))
    append(log, b'{"type":"departure"}\n\xff\0\n' + b"x" * (2 * UPLOAD_BYTES) + b"\n" + last)
    with running_hub(tmp_path) as h, Uplink(h.url, "n", tmp_path) as uplink:
        wait_until(lambda: uplink.is_uploaded(log))
        assert stored(h.hub.store) == [good + last]
        assert h.hub.store.logs("n")[0].refused >= 3
    assert "1.jsonl, line 4: object missing required field `host_ns`" in caplog.text
    assert "line 6: the line is longer than" in caplog.text


def test_a_log_of_a_newer_version_is_kept_and_passed_by(tmp_path):
    newer = tmp_path / "1.jsonl"
    newer.write_text('{"format":"ftmstack-log","version":99}\n{"what":"ever"}\n')
    log = write_log(tmp_path / "2.jsonl", range(2))
    with running_hub(tmp_path) as h, Uplink(h.url, "n", tmp_path) as uplink:
        [error] = wait_until(lambda: [e for n in h.hub.nodes() for e in n.status.errors])
        assert "format version 99" in error
        assert "Upgrade the hub" in error
        wait_until(lambda: uplink.is_uploaded(log))
        assert not uplink.is_uploaded(newer)
        assert h.hub.nodes()[0].uploaded_until is None


def test_status_goes_up_and_the_recording_comes_down(tmp_path):
    status = NodeStatus(station=3, mode="broadcast", radio="mock", errors=("The radio is gone.",))
    with running_hub(tmp_path) as h, Uplink(h.url, "<b>/é&x=", tmp_path) as uplink:
        uplink.set_status(status)
        log = write_log(tmp_path / "a b&c.jsonl", [1])
        h.call(h.hub.store.start_recording, "walk")
        wait_until(lambda: uplink.recording == "walk" and uplink.is_uploaded(log))
        h.call(h.hub.store.stop_recording)
        wait_until(lambda: uplink.recording is None)
        with Connection(h.url) as hub:
            [node] = hub.get("/api/v1/nodes", list[NodeView])
    assert (node.name, node.status, node.health) == ("<b>/é&x=", status, "degraded")


def test_a_hub_that_hangs_never_holds_up_the_node(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        uplink = Uplink(f"http://127.0.0.1:{mute.getsockname()[1]}", "n", tmp_path)
        uplink.start()
        with mute.accept()[0]:
            uplink.send_fix(a_fix(1.0))
            uplink.close(0.1)
            assert uplink.error is None  # Its request had not even timed out.


@pytest.mark.parametrize(
    "url", ["", "localhost:1", "ftp://localhost", "http://u:secret@localhost", "http://localhost:x"]
)
def test_a_bad_address_is_refused_at_once_and_not_quoted(tmp_path, url):
    with pytest.raises(FtmError, match="must look like") as caught:
        Uplink(url, "n", tmp_path)
    assert "secret" not in str(caught.value)


def test_the_uplink_imports_nothing_heavy():
    heavy = "{'numpy', 'aiohttp', 'pydantic'}"
    code = f"import sys, ftmd.uplink; sys.exit(str({heavy} & set(sys.modules) or '') or 0)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_killing_the_hub_loses_nothing_that_it_acknowledged(tmp_path):
    log, store = write_log(tmp_path / "1.jsonl", range(60_000)), tmp_path / "ftmd-hub.sqlite"
    data = log.read_bytes()
    with hub_process(tmp_path) as hub:
        uplink = Uplink(hub.url, "n", tmp_path)
        uplink.start()
        wait_until(lambda: stored_bytes(store))
        hub.kill()
    wait_until(lambda: uplink.error)
    acknowledged = len(data) - uplink.backlog_bytes
    shutil.copytree(tmp_path, copy := tmp_path / "copy")  # The hub is to do its own recovery.
    [kept] = stored_in(copy / store.name)
    assert data.startswith(kept)
    assert len(kept) >= acknowledged
    with hub_process(tmp_path, port=port_of(hub.url)) as hub:
        wait_until(lambda: uplink.is_uploaded(log))
        hub.kill()
    uplink.close()
    assert stored_in(store) == [data]


def stored_bytes(path):
    with closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as db:
        return db.execute("SELECT sum(size_bytes) FROM log").fetchone()[0]


def test_killing_the_node_loses_and_repeats_nothing(tmp_path):
    log = write_log(tmp_path / "1.jsonl", range(60_000))
    code = (
        "import pathlib, sys, time; from ftmd.uplink import Uplink;"
        "Uplink(sys.argv[1], 'n', pathlib.Path(sys.argv[2])).start(); time.sleep(120)"
    )
    with running_hub(tmp_path) as h:
        with subprocess.Popen([sys.executable, "-c", code, h.url, tmp_path]) as node:
            try:
                wait_until(lambda: h.hub.store.logs("n"))
            finally:
                node.kill()
        with Uplink(h.url, "n", tmp_path) as uplink:
            wait_until(lambda: uplink.is_uploaded(log))
        assert stored(h.hub.store) == [log.read_bytes()]


def test_a_hub_that_cannot_write_says_so_and_acknowledges_nothing(tmp_path):
    log = write_log(tmp_path / "1.jsonl", range(30_000))
    with hub_process(tmp_path) as hub:
        unlimited = resource.prlimit(hub.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(hub.pid, resource.RLIMIT_FSIZE, (150_000, unlimited[1]))
        with Uplink(hub.url, "n", tmp_path) as uplink:
            assert "cannot write the store" in (error := wait_until(lambda: uplink.error))
            assert "has room" in error
            assert not uplink.is_uploaded(log)
            health = ask(hub.url, "/healthz")
            assert (health.status, health.json["status"]) == (503, "failing")
            uplink.send_fix(a_fix(time.time()))
            wait_until(lambda: ask(hub.url, "/api/v1/positions").json)
            resource.prlimit(hub.pid, resource.RLIMIT_FSIZE, unlimited)
            wait_until(lambda: uplink.is_uploaded(log))
    assert stored_in(tmp_path / "ftmd-hub.sqlite") == [log.read_bytes()]


def test_tls_is_verified_and_a_new_certificate_is_taken_on_sighup(tmp_path, program):
    def certify():
        options = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout hub.key -out hub.crt"
        names = "-subj /CN=hub -addext subjectAltName=IP:127.0.0.1"
        command = [program("openssl"), "req", "-x509", *options.split(), *names.split()]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)

    def fault(url, ca_file):
        try:
            with Connection(url, ca_file=ca_file) as connection:
                connection.request("GET", "/healthz")
        except HubError as error:
            return str(error)
        return ""

    certify()
    ca_file, log = tmp_path / "hub.crt", write_log(tmp_path / "1.jsonl", range(3))
    node, viewer = create_tokens(tmp_path)
    options = "--tls-cert", "hub.crt", "--tls-key", "hub.key", "--node-token-file", node
    with hub_process(tmp_path, *options, env={"FTMD_VIEWER_TOKEN": viewer.read_text()}) as hub:
        with Uplink(hub.url, "n", tmp_path, token_file=viewer, ca_file=ca_file) as uplink:
            assert "needs the node token" in wait_until(lambda: uplink.error)
        with Uplink(hub.url, "n", tmp_path, token_file=node, ca_file=ca_file) as uplink:
            wait_until(lambda: uplink.is_uploaded(log))
        assert "not trusted" in fault(hub.url, None)
        assert "mismatch" in fault(hub.url.replace("127.0.0.1", "localhost"), ca_file)
        assert "https://" in fault(hub.url.replace("https", "http"), None)
        certify()
        assert "not trusted" in fault(hub.url, ca_file)
        hub.send_signal(signal.SIGHUP)
        wait_until(lambda: not fault(hub.url, ca_file))
