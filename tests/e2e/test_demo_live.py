"""`ftm demo --live`, as a process."""

import contextlib
import os
import select
import shlex
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from ftmd.connection import Connection
from ftmd.messages import Fix, StationView
from tests.ftmd.hubs import wait_until

DAEMONS = 9


@contextlib.contextmanager
def demo(out, *options):
    command = [sys.executable, "-m", "ftm_tools", "demo", "--live", "--port", "0", "--out", out]
    with subprocess.Popen(
        [*command, *options], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def children(process):
    lists = Path(f"/proc/{process.pid}/task").glob("*/children")
    return [int(pid) for path in lists for pid in path.read_text().split()]


@contextlib.contextmanager
def leaving_nothing(process, count):
    """Once it has this many children, run the block; then all of them must end."""
    wait_until(lambda: len(children(process)) >= count)
    handles = [os.pidfd_open(pid) for pid in children(process)]
    yield
    process.wait(60)
    for handle in handles:
        assert select.select([handle], [], [], 10)[0]
        os.close(handle)


def test_it_serves_the_map_and_a_dot_until_ctrl_c(ftm, tmp_path):
    (tmp_path / "live-1").mkdir()
    with demo(tmp_path) as process, Connection(process.stdout.readline().strip()) as hub:
        with leaving_nothing(process, DAEMONS):
            assert b"<html" in hub.request("GET", "/")
            assert hub.request("GET", "/api/v1/venue/image").startswith(b"\x89PNG")
            wait_until(lambda: hub.get("/api/v1/positions", list[Fix]))
            stations = lambda: hub.get("/api/v1/stations", list[StationView])  # noqa: E731
            wait_until(lambda: [station.health for station in stations()] == ["ok"] * 6)
            suggested = next(line for line in process.stderr if "ftm record" in line)
            recorded = ftm(*shlex.split(suggested)[1:], "--duration", 1)
            assert "Truth from trajectory" in recorded.stdout
            process.send_signal(signal.SIGINT)
        assert process.returncode == 0
        assert "Traceback" not in process.stderr.read()
    assert not list((tmp_path / "live-1").iterdir())
    assert (tmp_path / "live-2/output/client.txt").read_text().endswith("Stopped.\n")


def test_it_ends_after_its_duration(tmp_path):
    with demo(tmp_path, "--duration", "2") as process:
        with leaving_nothing(process, DAEMONS):
            assert process.stdout.readline().startswith("http://127.0.0.1:")
        assert process.returncode == 0


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 0), (signal.SIGKILL, -9)])
def test_a_signal_while_it_starts_leaves_no_process(tmp_path, number, status):
    with demo(tmp_path) as process:
        with leaving_nothing(process, DAEMONS):
            process.send_signal(number)
        assert process.returncode == status


def test_a_dying_daemon_ends_it_with_one_message(tmp_path):
    with demo(tmp_path) as process:
        with leaving_nothing(process, 2):
            os.kill(children(process)[0], signal.SIGKILL)
        _, error = process.stderr.read().splitlines()
        assert process.returncode == 1
        assert error.startswith("Error: air was ended by signal 9")


def test_a_busy_port_is_one_message_and_nothing_is_made(ftm, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        result = ftm("demo", "--live", "--port", port, "--out", tmp_path / "out")
    [message] = result.stderr.splitlines()
    assert result.exit_code == 1
    assert f"port {port}: address already in use. Choose another with --port" in message
    assert not (tmp_path / "out").exists()


def test_a_port_needs_live(ftm):
    assert "Add --live" in ftm("demo", "--port", 0).stderr
