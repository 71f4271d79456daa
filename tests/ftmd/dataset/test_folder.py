"""Datasets of a real client's daemon on mock time, through the commands that need no hub."""

import errno
import json
import shutil
import subprocess

import numpy as np
import pytest

from ftm_capture.backends.mock import Medium
from ftm_capture.backends.mock.faults import Fault
from ftm_capture.radio import Channel, RadioConfig
from ftm_engine.formats.venue_file import write_venue
from ftm_engine.sim import Scenario, ideal_channel
from ftm_tools.benchmarks.mock_time import MockTime, beaconing_medium
from ftmd.dataset.derive import derive
from ftmd.dataset.manifest import Manifest, Node, distinct_stems, files_in
from ftmd.dataset.track import Track
from ftmd.node.config import CstaConfig
from ftmd.node.csta import Csta
from ftmd.node.daemon import Daemon
from tests.e2e.labs import room, true_places

WALK = {"route": [(2, 2), (12, 2), (12, 8), (3, 8), (7, 4)], "speed_m_s": 1, "stop_chance": 0}
LENGTH_S = 30
CONFIG = """
name = "client"
venue = "dataset/venue.toml"
radio = { backend = "mock", device = "air" }
log = { folder = "log" }
output = [{ type = "jsonl", path = "fixes.jsonl" }]
"""


def record(scratch, mode, faults=()):
    """The dataset's folder, with no truth yet, and where the client really was."""
    folder, venue = scratch / "dataset", room("ABCDE")
    for name in ("logs", "fixes"):
        (folder / name).mkdir(parents=True)
    write_venue(folder / "venue.toml", venue)
    scenario = Scenario(seed=3, venue=venue, walk=WALK, channel=ideal_channel(noise_m=0.3))
    medium = beaconing_medium(scenario) if mode == "broadcast" else Medium(scenario)
    for station in venue.positions if mode == "two-way" else ():
        medium.open(RadioConfig(node=station)).respond(Channel(5180, 80))
    for fault in faults:
        medium.inject(Fault(**fault))
    starts_ns = []

    def opener(_, config):
        starts_ns.append((radio := medium.open(config)).now_ns())
        return radio

    (scratch / "client.toml").write_text(f'mode = "{mode}"{CONFIG}')
    service = MockTime(medium, LENGTH_S, lambda: None)
    Daemon(scratch / "client.toml", CstaConfig, Csta, service, opener).run()

    node, start = Node(name="client", stem="client", role="csta", mode=mode), starts_ns[0] / 1e9
    shutil.copy(scratch / "log/000001-0001.jsonl", folder / node.log)
    shutil.copy(scratch / "fixes.jsonl", folder / node.live_fixes)
    derive(folder, Manifest(id=1, name="walk", start=start, stop=start + LENGTH_S, nodes=[node]))
    host_ns = starts_ns[0] + np.arange(10 * LENGTH_S + 1) * 10**8
    return folder, Track(host_ns / 1e9, medium.true_position_m(host_ns))


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    return {mode: record(tmp_path_factory.mktemp(mode), mode) for mode in ("broadcast", "two-way")}


@pytest.fixture
def mode():
    return "two-way"


@pytest.fixture
def true(recorded, mode):
    return recorded[mode][1]


@pytest.fixture
def folder(recorded, mode, tmp_path):
    return shutil.copytree(recorded[mode][0], tmp_path / "walk")


@pytest.fixture
def attach(ftm, folder, tmp_path):
    """attach(option, track, *options): the report."""

    def attach(option, track, *options, to=folder):
        track.write(path := tmp_path / "track.csv")
        return json.loads(ftm("record", "truth", to, option, path, *options, "--json").stdout)

    return attach


def codes(report, level="redo"):
    return [finding["code"] for finding in report["findings"] if finding["level"] == level]


def contents(folder):
    return {name: (folder / name).read_bytes() for name in files_in(folder)}


def every(track, step):
    return Track(track.time_s[::step], track.position_m[::step].copy())


@pytest.mark.parametrize("mode", ["broadcast", "two-way"])
def test_a_robots_trajectory_makes_a_dataset_that_scores(ftm, folder, true, attach, program):
    assert codes(json.loads((folder / "report.json").read_text())) == ["no-truth"]
    report = attach("--trajectory", true.shifted(-true.time_s[0] + 12.3))
    [client] = report["clients"]
    assert report["verdict"] == "good"
    assert client["offset"]["seconds"] == pytest.approx(true.time_s[0] - 12.3, abs=0.3)
    assert max(abs(station["bias_m"]) for station in client["stations"]) < 1

    database, fixes = folder / client["database"], folder.parent / "fixes.csv"
    ftm("locate", database, "-o", fixes)
    for path in (fixes, folder / "fixes/client.csv"):
        scores = json.loads(ftm("evaluate", path, "--truth", database, "--json").stdout)
        assert scores["horizontal"]["p67_m"] < 1
    assert ftm("record", "verify", folder).exit_code == 0
    subprocess.run([program("sha256sum"), "-c", "--quiet", "SHA256SUMS"], cwd=folder, check=True)


def test_a_trajectory_in_its_own_frame_is_told_and_mended(true, attach):
    own = true.placed(-2, -2, 0).placed(0, 0, -90)
    report = attach("--trajectory", own)
    assert codes(report) == ["wrong-frame"]
    frame = report["findings"][0]["cause"].rpartition("--frame ")[2]
    assert [float(x) for x in frame.split(",")] == pytest.approx([2, 2, 90], abs=2)
    report = attach("--trajectory", own, "--frame", "2,2,90", "--offset", 0)
    assert (report["verdict"], report["clients"][0]["offset"]["basis"]) == ("good", "given")


def test_waypoints_are_judged(true, attach):
    taps = every(true, 20)
    assert attach("--taps", taps)["verdict"] == "good"
    assert codes(attach("--taps", Track(taps.time_s[:3], taps.position_m[:3]))) == ["partial-truth"]
    taps.position_m[5, 0] += 12
    assert "speed" in codes(attach("--taps", taps))


def test_a_wrong_point_is_to_redo_and_strict_says_so(ftm, folder):
    result = ftm("record", "truth", folder, "--at", "25,20", "--strict")
    assert result.exit_code == 3
    assert result.stdout.startswith("Redo or mend this walk: the live fixes are typically")
    assert true_places(folder) == {(25, 20, 1.4)}


def test_a_misplaced_station_is_named_and_mended(ftm, folder, true, attach):
    right = (venue := folder / "venue.toml").read_text()
    venue.write_text(right.replace("14.0, 10.0", "22.0, 16.0"))
    assert "ftm record venue" in ftm("record", "truth", folder, "--at", "1,1").stderr
    assert ftm("record", "venue", folder, venue).exit_code == 0
    [finding] = attach("--taps", every(true, 10))["findings"]
    assert (finding["code"], finding["station"]) == ("station-disagrees", 3)
    venue.write_text(right)
    assert ftm("record", "venue", folder, venue).stdout.startswith("Good")


@pytest.mark.parametrize("mode", ["broadcast", "two-way"])
def test_silences_and_gaps_are_found(tmp_path, attach, mode):
    faults = [
        {"kind": "mute", "stations": [2], "at": 4},
        {"kind": "deaf", "clients": [0], "at": 20, "duration": 6},
    ]
    folder, true = record(tmp_path, mode, faults)
    report = attach("--taps", every(true, 10), to=folder)
    assert [(f["code"], f["station"]) for f in report["findings"] if f["level"] == "redo"] == [
        ("gap", None),
        ("silent-station", 2),
    ]
    assert "at 20–2" in report["summary"]


def test_coarse_stamps_are_to_redo(tmp_path):
    folder, _ = record(tmp_path, "broadcast", [{"kind": "coarse"}])
    assert "coarse-stamps" in codes(json.loads((folder / "report.json").read_text()))


def test_the_users_own_files_stay(ftm, folder):
    (folder / "notes").mkdir()
    (folder / "notes/day 1.txt").write_text("rain")
    assert ftm("record", "truth", folder, "--at", "1,1").exit_code == 0
    assert (folder / "notes/day 1.txt").read_text() == "rain"
    assert list(folder.parent.iterdir()) == [folder]


def test_a_changed_file_is_named_and_never_sealed_anew(ftm, folder):
    (folder / "logs/client.jsonl").write_text("")
    before = contents(folder)
    for command in (["verify"], ["truth", "--at", "1,1"]):
        result = ftm("record", *command, folder)
        assert result.exit_code == 1
        assert "logs/client.jsonl is changed" in result.stderr
    assert contents(folder) == before


def test_a_full_disk_leaves_the_dataset_as_it_was(ftm, folder, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = contents(folder)
    monkeypatch.setattr("ftmd.dataset.derive.seal", refuse)
    assert "No space left" in ftm("record", "truth", folder, "--at", "1,1").stderr
    assert contents(folder) == before
    assert list(folder.parent.iterdir()) == [folder]


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"version": 2}, "Upgrade ftmstack"), ({"files": {"../x": {}}}, "not a dataset's manifest")],
)
def test_a_manifest_that_cannot_be_trusted_is_refused(ftm, folder, change, cause):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    assert cause in ftm("record", "verify", folder).stderr


def test_any_names_give_distinct_plain_files():
    stems = distinct_stems(["a-b", "a b", "A/B", "..", "NUL", "Büro"])
    assert sorted(stems.values()) == ["A-B_2", "Buro", "a-b", "a-b_3", "node", "node_2"]
