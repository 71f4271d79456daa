"""The client's log and the hub's store, each on a small tmpfs that the test fills."""

import contextlib
import errno
import itertools
import signal

import pytest

from ftm_capture.events import Arrival
from ftm_engine.units import CLIENT
from ftmd.connection import HubError
from ftmd.testing import Lab
from tests.e2e import labs


class Disk:
    def __init__(self, mounts, path):
        path.mkdir()
        mounts.run("mount -t tmpfs -o size=24m tmpfs", path)
        self.inside, self.path = path, mounts.outside(path)

    def fill(self):
        with pytest.raises(OSError, match=rf"Errno {errno.ENOSPC}\b"):
            (self.path / "ballast").write_bytes(bytes(25 << 20))

    def free(self):
        (self.path / "ballast").unlink()


@pytest.fixture(scope="module")
def bench(need, program, tmp_path_factory):
    folder = tmp_path_factory.mktemp("disk")
    with contextlib.closing(labs.Namespace("mount", need, program)) as mounts:
        disks = {name: Disk(mounts, folder / f"{name}-disk") for name in ("client", "hub")}
        lab = Lab(folder, labs.room("ABCD"))
        lab["client"].config["log"]["folder"] = str(disks["client"].inside)
        lab["hub"].config["store"] = str(disks["hub"].inside / "hub.sqlite")
        lab["client"].wrapper = lab["hub"].wrapper = mounts.wrapper
        with lab:
            lab.wait_for_fix()
            yield lab, disks


def complaint(lab, name, text):
    """The first line of a daemon's output that has this text."""
    lines = lambda: lab[name].output.splitlines()  # noqa: E731
    return lab.wait_until(lambda: next((x for x in lines() if text in x), None), repr(text))


def is_healthy(lab):
    with lab.connect() as hub:
        try:
            return bool(hub.request("GET", "/healthz"))
        except HubError as error:
            if error.status != 503:
                raise
            return False


def test_a_client_says_so_and_tracks_on_and_then_catches_up(bench):
    lab, disks = bench
    disk = disks["client"]
    disk.fill()
    message = complaint(lab, "client", "No space left on device")
    assert str(disk.inside) in message
    assert "make room" in message
    lab.wait_until(lambda: "No space" in str(labs.views(lab)["client"].status.errors))
    lab.wait_for_fix(after_s=2)
    for path in disk.path.glob("0*"):
        assert path.read_bytes().endswith(b"\n")
    assert labs.logged_events(disk.path)

    disk.free()
    lab.wait_until(lambda: not labs.views(lab)["client"].status.errors)
    assert labs.views(lab)["client"].status.counters["unlogged_events"] == 0
    heard_s = [
        event.host_ns / 1e9
        for event in labs.logged_events(disk.path)
        if isinstance(event, Arrival) and event.receiver == CLIENT
    ]
    assert max(b - a for a, b in itertools.pairwise(heard_s[-60:])) < 2


def test_a_hub_says_so_and_acknowledges_nothing_that_it_cannot_keep(bench):
    lab, disks = bench
    disk = disks["hub"]
    disk.fill()
    message = complaint(lab, "hub", "disk is full")
    assert str(disk.inside / "hub.sqlite") in message
    assert "has room" in message
    assert not is_healthy(lab)
    complaint(lab, "station-1", "disk is full")
    acknowledged = labs.acknowledged_bytes(lab)
    lab["hub"].send_signal(signal.SIGSTOP)
    with labs.store_as_left(disk.path / "hub.sqlite") as store:
        kept = [labs.stored_bytes(store, node).values() for node in labs.nodes(lab)]
    lab["hub"].send_signal(signal.SIGCONT)
    assert sum(map(len, itertools.chain(*kept))) >= acknowledged > 0

    disk.free()
    labs.wait_for_uploads(lab)
    lab.wait_until(lambda: is_healthy(lab))
    assert [node.stop() for node in labs.nodes(lab)] == [0] * 5
    assert lab["hub"].stop() == 0
    folders = {node: lab.log_folder(node.name) for node in lab.stations}
    with labs.store_as_left(disk.path / "hub.sqlite") as store:
        for node, folder in (folders | {lab["client"]: disks["client"].path}).items():
            assert labs.stored_bytes(store, node) == labs.logged_bytes(folder)
        labs.assert_hub_has_every_fix_once(store, lab["client"], disks["client"].path)
    assert not any("Traceback" in process.output for process in lab.processes.values())
