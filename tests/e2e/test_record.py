"""`ftm record` as a process, on real daemons in two-way mode. The client stands still."""

import contextlib
import json
import signal
import subprocess
import sys

import numpy as np
import pytest

from ftmd.testing import Lab
from tests.e2e import labs


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    script = {"walk": {"route": [(6, 4)]}}
    with Lab(
        tmp_path_factory.mktemp("lab"), labs.room("ABC"), mode="two-way", script=script
    ) as lab:
        lab.wait_for_fix()
        labs.wait_for_uploads(lab)
        yield lab


@contextlib.contextmanager
def recording(lab, folder, *options):
    command = [sys.executable, "-m", "ftm_tools", "record", "--hub", lab.url, "-o", folder]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([*command, "--json", *options], text=True, bufsize=1, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def read_until(process, text):
    assert any(text in line for line in process.stderr), f"it never said {text!r}"


def test_enter_taps_the_planned_waypoints_and_the_last_ends_the_walk(lab, tmp_path):
    (plan := tmp_path / "plan.csv").write_text("door,6,4\ndesk,6.5,4\ndoor,6,4\n")
    with recording(lab, tmp_path / "walk", "--waypoints", plan) as process:
        for prompt, keys in [
            ("1/3 'door'", ""),
            ("2/3", ""),
            ("3/3", "u"),
            ("2/3", ""),
            ("3/3", ""),
        ]:
            read_until(process, prompt)
            lab.wait_for_fix(after_s=0.3)
            print(keys, file=process.stdin)
        [client] = json.load(process.stdout)["clients"]
    taps = np.loadtxt(tmp_path / "walk/truth/client.waypoints.csv", delimiter=",", skiprows=1)
    assert taps[:, 1].tolist() == [6, 6.5, 6]
    assert (client["kind"], client["truth"]) == ("two-way", "waypoints")
    assert client["truth_share"] > 0.25
    assert client["live_p67_m"] < 5


def test_ctrl_c_keeps_the_walk_and_a_late_node_completes_it(ftm, lab, tmp_path):
    folder = tmp_path / "walk"
    with recording(lab, folder, "--at", "6,4") as process:
        read_until(process, "Press Enter to stop")
        lab.wait_for_fix(after_s=1)
        lab["station-3"].send_signal(signal.SIGSTOP)
        process.send_signal(signal.SIGINT)
        assert json.load(process.stdout)["missing_nodes"] == ["station-3"]
        read_until(process, "To complete it: ftm record fetch")
        assert process.wait() == 0
    lab["station-3"].send_signal(signal.SIGCONT)
    ftm("record", "truth", folder, "--at", "6,4,1")

    result = ftm("record", "fetch", "--hub", lab.url, "-o", folder, "--wait", 60, "--json")
    assert json.loads(result.stdout)["missing_nodes"] == []
    assert labs.true_places(folder) == {(6, 4, 1)}
    manifest = json.loads((folder / "manifest.json").read_text())
    assert [node["backend"] for node in manifest["nodes"]] == ["mock"] * 4
    assert all(node["version"] and node["hardware"] for node in manifest["nodes"])
    private = str(lab.folder).encode()
    assert not [path for path in folder.rglob("*.*") if private in path.read_bytes()]
