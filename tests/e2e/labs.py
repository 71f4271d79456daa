"""What the fault tests share: reading a lab's files, and namespaces to break things in."""

import contextlib
import ctypes
import os
import re
import shutil
import sqlite3
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from click.testing import CliRunner

from ftm_capture.rawlog import read_log
from ftm_engine.formats.database import read_database
from ftm_engine.formats.fixes_file import read_fixes
from ftm_engine.venue import Venue
from ftm_tools.cli import main
from ftmd.hub.store import Store
from ftmd.messages import NodeView

_CORNERS_M = [(0, 0), (14, 0), (14, 10), (0, 10), (7, 11)]


def ftm(*arguments):
    result = CliRunner().invoke(main, [str(a) for a in arguments], catch_exceptions=False)
    assert result.exit_code == 0, result.output


def room(names):
    """A station of each name."""
    stations = [
        {"id": i, "name": name, "position": (*at, 2.2), "mac": f"02:00:00:00:00:0{i}"}
        | {"frequency": 5180, "width": 80}
        for i, (name, at) in enumerate(zip(names, _CORNERS_M, strict=False), 1)
    ]
    return Venue(name=names[0], client_height=1.4, station=stations)


def nodes(lab):
    return [*lab.stations, *lab.clients]


def views(lab):
    with lab.connect() as hub:
        return {view.name: view for view in hub.get("/api/v1/nodes", list[NodeView])}


def acknowledged_bytes(lab):
    """Of all raw logs, since the hub last started."""
    with lab.connect() as hub:
        metrics = hub.request("GET", "/metrics").decode()
    return float(re.search(r"^ftmd_log_bytes_total (\S+)", metrics, re.M)[1])


def wait_for_uploads(lab):
    """Until the hub has all that every node has logged by now."""
    now_s = lab.now_s()

    def done():
        until_s = [view.uploaded_until or 0 for view in views(lab).values()]
        return len(until_s) == len(nodes(lab)) and min(until_s) >= now_s

    lab.wait_until(done, "the uploads")


def logged_bytes(folder):
    """Each raw log's whole lines, by file name. A kill may tear the last."""
    logs = {path.name: path.read_bytes() for path in sorted(folder.glob("*.jsonl"))}
    return {name: data[: data.rfind(b"\n") + 1] for name, data in logs.items()}


def logged_events(folder):
    return [event for path in sorted(folder.glob("*.jsonl")) for event in read_log(path)]


def logged_positions_m(folder):
    paths = sorted(folder.glob("*.fixes.csv"))
    return np.concatenate([read_fixes(path).position_m for path in paths])


def true_places(dataset):
    truth = read_database(dataset / "database/client.csv").truth
    return set(map(tuple, truth.position_m.tolist()))


@contextlib.contextmanager
def store_as_left(path):
    """A checked copy of a halted hub's store. Recovering the real one is left to the hub."""
    with tempfile.TemporaryDirectory() as scratch:
        for file in path.parent.glob(f"{path.name}*"):
            shutil.copy(file, scratch)
        copy = Path(scratch, path.name)
        with contextlib.closing(sqlite3.connect(copy)) as database:
            assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        with contextlib.closing(Store(copy)) as store:
            yield store


def stored_bytes(store, node):
    logs = store.logs(node.config["name"])
    stored = {log.file: b"".join(store.read_log(log.id)) for log in logs}
    assert len(stored) == len(logs)
    assert not any(log.refused for log in logs)
    return stored


def stored_fixes(store, client):
    return store.fixes(client.config["name"], 0, 9e9)


def assert_hub_has_every_fix_once(store, client, folder):
    """The hub keeps one fix for each time, and so the last of those that a client gave for it."""
    logged = [read_fixes(path) for path in sorted(folder.glob("*.fixes.csv"))]
    last = {
        t: at for fixes in logged for t, at in zip(fixes.time_ps, fixes.position_m, strict=True)
    }
    stored = [(fix.x, fix.y, fix.z) for fix in stored_fixes(store, client)]
    np.testing.assert_allclose(stored, list(last.values()), atol=1e-3)


def assert_run_replays(lab, run, scratch, was_killed=False):
    """`ftm normalise` and `ftm locate` give the client's own fixes, character for character."""
    folder, venue = lab.log_folder("client"), ("--venue", lab.venue_path)
    ftm("normalise", *folder.glob(f"{run}-*.jsonl"), *venue, "-o", scratch / "rows.csv")
    ftm("locate", scratch / "rows.csv", *venue, "-o", scratch / "fixes.csv")
    [live] = [path.read_text().splitlines() for path in folder.glob(f"{run}-*.fixes.csv")]
    replayed = (scratch / "fixes.csv").read_text().splitlines()
    assert len(live) > 20
    # A killed client never gave the fixes of the rows that it still held back.
    assert live == (replayed[: len(live)] if was_killed else replayed)


class Namespace:
    """A new network or mount namespace. It ends with the test run, however that ends."""

    def __init__(self, kind, need, program):
        self._kind, self._program = kind, program
        command = [program("unshare"), f"--{kind}", "sh", "-c", "echo made; exec cat"]
        self._holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        need(self._holder.stdout.readline(), f"a {kind} namespace needs root")
        self.pid = self._holder.pid
        self.wrapper = [program("nsenter"), f"--target={self.pid}", f"--{kind}"]

    def run(self, words, *more):
        name, *arguments = words.split()
        subprocess.run([*self.wrapper, self._program(name), *arguments, *more], check=True)

    def outside(self, path):
        """How the test reaches a file of this mount namespace."""
        return Path(f"/proc/{self.pid}/root{path}")

    @contextlib.contextmanager
    def entered(self):
        """Move this thread, and so all that it starts, into this network namespace."""
        with Path("/proc/thread-self/ns/net").open() as home:
            with Path(f"/proc/{self.pid}/ns/net").open() as inside:
                _join(inside)
            try:
                yield
            finally:
                _join(home)

    def close(self):
        self._holder.communicate()


def _join(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
        raise OSError(os.strerror(ctypes.get_errno()))
