"""`ftmd bsta` and `ftmd csta` as real processes, and what they make of a configuration."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from click.testing import CliRunner

from ftm_capture.radio import Channel
from ftm_capture.rawlog import read_log
from ftmd.cli import main
from ftmd.node.config import BstaConfig, CstaConfig
from ftmd.node.setup import read_setup
from ftmd.service import notify, watchdog_period_s
from tests.ftmd.hubs import ask, running_hub, wait_until

VENUE = "".join(
    f"[[station]]\nid = {i}\nposition = [{i}, 0, 2]\nfrequency = {mhz}\nwidth = {width}\n"
    for i, mhz, width in [(1, 2412, 20), (2, 5180, 80), (3, 5180, 80)]
)
VENUE_LINE = 'venue = "venue.toml"\n'
STATION = VENUE_LINE + "station = 1\n"
PIPE = '[radio]\nbackend = "pipe"\ndevice = "radio"\n'


@pytest.fixture
def home(tmp_path):
    (tmp_path / "venue.toml").write_text(VENUE)
    return tmp_path


class Systemd:
    """Starts processes with a socket of its own to notify."""

    def __init__(self, folder, stack):
        self._folder, self._stack = folder, stack
        self._socket = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        self._socket.bind("")
        self._socket.settimeout(120)
        self.address = "@" + self._socket.getsockname()[1:].decode()

    def start(self, *arguments):
        env = os.environ | {"NOTIFY_SOCKET": self.address, "WATCHDOG_USEC": "300000"}
        errors = self._stack.enter_context((self._folder / "stderr").open("a"))
        process = subprocess.Popen([sys.executable, *arguments], env=env, stderr=errors)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def expect(self, text):
        end = time.monotonic() + 120
        while text not in (message := self._socket.recv(4096).decode()):
            assert time.monotonic() < end, self.output
        return message

    @property
    def output(self):
        return (self._folder / "stderr").read_text()


@pytest.fixture
def systemd(home):
    with contextlib.ExitStack() as stack:
        yield Systemd(home, stack)


def test_a_stations_life(home, systemd):
    config = home / "node.toml"
    config.write_text(STATION + PIPE)
    node = systemd.start("-m", "ftmd", "bsta", config)
    assert "STATUS=Waiting for the radio: cannot open the pipe" in systemd.expect("READY=1")
    for _ in range(3):
        systemd.expect("WATCHDOG=1")

    os.mkfifo(home / "radio.out")
    os.mkfifo(home / "radio")
    systemd.expect("STATUS=Beaconing at 4 Hz on pipe")
    systemd.expect("WATCHDOG=1")
    descriptors = [Path(os.path.realpath(p)).name for p in Path(f"/proc/{node.pid}/fd").iterdir()]
    assert sum(name.startswith("socket:") for name in descriptors) <= 1  # A notification's.
    assert not re.search("numpy|numba|scipy", Path(f"/proc/{node.pid}/maps").read_text())

    second = systemd.start("-m", "ftmd", "bsta", "--config", config)
    assert second.wait(60) == 1
    assert "Error: another node is logging in" in systemd.output

    config.write_text(STATION + PIPE + "[beacon]\nrate = 1000")
    node.send_signal(signal.SIGHUP)
    assert "MONOTONIC_USEC=" in systemd.expect("RELOADING=1")
    assert "Beaconing at 4 Hz: the old settings stay" in systemd.expect("READY=1")

    with running_hub(home) as hub:
        config.write_text(STATION + PIPE + f'[beacon]\nrate = 10\n[hub]\nurl = "{hub.url}"')
        node.send_signal(signal.SIGHUP)
        assert "Beaconing at 10 Hz on pipe" in systemd.expect("READY=1")
        (view,) = wait_until(lambda: ask(hub.url, "/api/v1/nodes").json)
        assert (view["name"], view["status"]["station"]) == ("station-1", 1)
        wait_until(lambda: any(len(p.read_bytes()) > 200 for p in home.glob("logs/node/0*")))

        node.terminate()
        systemd.expect("STOPPING=1")
        assert node.wait(60) == 0
        stored = {log.file: log.size_bytes for log in hub.hub.store.logs("station-1")}
    assert stored == {part.name: part.stat().st_size for part in home.glob("logs/node/0*")}
    assert all(list(read_log(part)) for part in home.glob("logs/node/0*"))
    assert "Traceback" not in systemd.output


def test_a_long_step_feeds_the_watchdog_and_a_signal_breaks_it_off(systemd):
    program = "from ftmd.service import Service\nwith Service() as s, s.busy(600):\n while 1: pass"
    process = systemd.start("-c", program)
    for _ in range(3):
        assert "EXTEND_TIMEOUT_USEC" in systemd.expect("WATCHDOG=1")
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 0


def test_a_status_cannot_forge_a_field(systemd, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", systemd.address)
    notify(STATUS="a\nREADY=1")
    assert systemd.expect("STATUS") == "STATUS=a READY=1\n"


@pytest.mark.parametrize(
    ("limit", "pid", "period_s"),
    [("3000000", None, 1), ("3000000", "0", None), ("0", None, None), ("soon", None, None)],
)
def test_the_watchdogs_period(monkeypatch, limit, pid, period_s):
    monkeypatch.setenv("WATCHDOG_USEC", limit)
    monkeypatch.setenv("WATCHDOG_PID", pid or str(os.getpid()))
    assert watchdog_period_s() == period_s


def check(home, role, text):
    (home / "node.toml").write_text(text)
    arguments = [role, str(home / "node.toml"), "--check"]
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


@pytest.mark.parametrize(("role", "text"), [("bsta", STATION), ("csta", VENUE_LINE), ("csta", "")])
def test_check_accepts_the_shortest_configurations_and_touches_nothing(home, role, text):
    result = check(home, role, text)
    assert (result.exit_code, "is in order" in result.stdout) == (0, True)
    assert sorted(path.name for path in home.iterdir()) == ["node.toml", "venue.toml"]


@pytest.mark.parametrize(
    ("role", "text", "cause"),
    [
        ("bsta", VENUE_LINE, "station is missing"),
        ("bsta", VENUE_LINE + "station = 9", "has no station 9"),
        ("bsta", VENUE_LINE + "station = true", "line 2"),
        ("bsta", STATION + "[tracking]", "no setting 'tracking'"),
        ("bsta", STATION + 'key_file = "venue.toml"', "64 hexadecimal digits"),
        ("bsta", STATION + '[radio]\nbackend = "wifi"', "line 4: radio backend: 'wifi' is not"),
        ("bsta", STATION + '[radio]\nbackend = "iw"', "needs a device"),
        ("bsta", STATION + '[radio]\nbackend = "replay"\ndevice = "a"', "cannot replay"),
        ("bsta", STATION + "[radio]\nwidth = 80", "Check [radio] and the venue"),
        ("bsta", STATION + '[hub]\nurl = "ftp://127.0.0.1"', "node.toml: [hub]: the hub's address"),
        ("bsta", STATION + '[log]\nfolder = "a\\u0000"', "line 4"),
        ("csta", 'venue = "absent.toml"', "absent.toml: no such file"),
        ("csta", 'mode = "two-way"', "needs a venue"),
        ("csta", VENUE_LINE + 'mode = "two-way"', "has no MAC address"),
        ("csta", '[[output]]\ntype = "nmea"', "[origin]"),
        ("csta", '[tracking]\nmethod = "magic"', "Choose ekf"),
        ("csta", '[tracking]\nsurvey = "venue.toml"', "survey"),
        ("csta", '[radio]\nbackend = "replay"\ndevice = "logs"', "its own log"),
    ],
)
def test_check_names_the_fault(home, role, text, cause):
    result = check(home, role, text)
    assert result.exit_code == 1
    assert cause in result.stderr
    assert not result.stderr.endswith("..\n")


def test_paths_start_at_the_file_and_the_channel_comes_from_the_venue(home):
    path = home / "node.toml"
    path.write_text(STATION + PIPE + '[log]\nfolder = "here"')
    setup = read_setup(path, BstaConfig)
    assert (setup.device, setup.folder) == (str(home / "radio"), home / "here")
    assert setup.channel == Channel(2412, 20)
    path.write_text(VENUE_LINE)
    assert read_setup(path, CstaConfig).channel == Channel(5180, 80)
    path.write_text(VENUE_LINE + "[radio]\nfrequency = 2437")
    assert read_setup(path, CstaConfig).channel == Channel(2437, 20)
