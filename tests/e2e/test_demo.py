import glob
import json
import shlex
import shutil

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

from ftm_capture.events import Arrival
from ftm_capture.normalise import Normaliser
from ftm_capture.rawlog import read_header, read_log
from ftm_engine.errors import FtmError
from ftm_engine.fixes import Fixes
from ftm_engine.formats.database import read_database
from ftm_engine.formats.fixes_file import write_fixes
from ftm_engine.formats.venue_file import read_venue
from ftm_engine.sim import World
from ftm_engine.trackers.registry import make_tracker
from ftm_engine.tracking import track
from ftm_engine.units import CLIENT, COUNTER_WRAP_PS, PS_PER_S
from ftm_tools.cli import main
from ftm_tools.demo import office, run

MODES = pytest.mark.parametrize("mode", ["broadcast", "two-way"])


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The folder of a demo, and what it printed."""
    out = tmp_path_factory.mktemp("demo") / "my demo"
    arguments = ["demo", "--out", str(out), "--duration", "30"]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return out, result.stdout


def contents(folder):
    return {p.relative_to(folder): p.is_file() and p.read_bytes() for p in folder.rglob("*")}


@MODES
def test_the_client_is_tracked_and_the_summary_is_what_evaluate_says(demo, ftm, mode):
    folder, summary = demo[0] / mode, demo[1]
    result = ftm("evaluate", folder / "fixes.csv", "--truth", folder / "database.csv", "--json")
    score = json.loads(result.stdout)
    assert score["coverage"] > 0.9
    assert score["horizontal"]["p67_m"] < 2.5
    assert "simulated" in summary
    row = next(line for line in summary.splitlines() if line.startswith(mode))
    assert f"{score['horizontal']['p67_m']:.2f} m" in row


def test_each_node_logs_in_its_own_clock_which_wraps(demo):
    logs = {read_header(log).node: log for log in (demo[0] / "broadcast").glob("*.jsonl")}
    assert sorted(logs) == [CLIENT, 1, 2, 3, 4, 5, 6]
    firsts = set()
    for node, log in logs.items():
        toas = [e.toa.ps for e in read_log(log) if isinstance(e, Arrival) and e.receiver == node]
        assert np.sum(np.diff(toas) < -COUNTER_WRAP_PS / 2) == 1
        firsts.add(toas[0] // 10**9)
    assert len(firsts) == 7


@MODES
def test_normalise_and_locate_give_the_demo_s_own_files(demo, ftm, tmp_path, mode):
    folder, again = demo[0] / mode, tmp_path / "again.csv"
    ftm(
        "normalise", *sorted(folder.glob("*.jsonl")), "--venue", demo[0] / "venue.toml", "-o", again
    )
    theirs, ours = (read_database(path) for path in (folder / "database.csv", again))
    np.testing.assert_equal(vars(ours.measurements), vars(theirs.measurements))
    assert theirs.truth.known.all()
    assert ftm("locate", folder / "database.csv").stdout == (folder / "fixes.csv").read_text()


@MODES
def test_tracking_the_csv_gives_the_fixes_of_tracking_the_stream(demo, ftm, tmp_path, mode):
    log, venue = demo[0] / mode / "csta.jsonl", demo[0] / "venue.toml"
    events, normaliser = list(read_log(log)), Normaliser(read_venue(venue), mode)
    stream = [normaliser.feed(events[i : i + 7]) for i in range(0, len(events), 7)]
    live = Fixes.concatenate(list(track(make_tracker(mode), [*stream, normaliser.finish()])))
    write_fixes(tmp_path / "live.csv", live)
    ftm("normalise", log, "--venue", venue, "-o", tmp_path / "client.csv")
    assert len(live) > 200
    assert ftm("locate", tmp_path / "client.csv").stdout == (tmp_path / "live.csv").read_text()


def test_the_suggested_commands_work(demo, ftm, tmp_path, monkeypatch):
    assert f"  cd '{demo[0]}'\n" in demo[1]
    monkeypatch.chdir(shutil.copytree(demo[0], tmp_path / "moved"))
    commands = [shlex.split(line) for line in demo[1].splitlines() if line.startswith("  ftm ")]
    assert len(commands) == 3
    for _, *words in commands:
        result = ftm(*(found for word in words for found in glob.glob(word) or [word]))  # noqa: PTH207
        assert result.exit_code == 0, result.output


def test_the_picture_is_drawn_and_the_route_crosses_no_wall_of_the_plan(demo):
    assert np.asarray(Image.open(demo[0] / "demo.png").convert("L")).std() > 10
    plan = read_venue(demo[0] / "venue.toml").map
    grey = np.asarray(Image.open(plan.image).convert("L"))
    walk = World(office.office_scenario(plan.image, 120, seed=0)).walks[0]
    x, y, _ = walk.position_m(np.arange(0, 600 * PS_PER_S, PS_PER_S // 20)).T
    column = np.interp(x, plan.x_m, (0, grey.shape[1])).astype(int)
    row = np.interp(y, plan.y_m, (grey.shape[0], 0)).astype(int)
    assert grey.min() < 100
    assert grey[row, column].min() == 255


def test_a_second_run_gives_the_same_files_and_keeps_the_user_s(ftm, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert ftm("demo", "--out", tmp_path, "--duration", 5).exit_code == 0
    (tmp_path / "broadcast" / "mine.csv").write_text("mine too")
    first = contents(tmp_path)
    assert b"mine" in first.values()
    assert ftm("demo", "--out", tmp_path, "--duration", 5, "--seed", 1).exit_code == 0
    assert contents(tmp_path) != first
    assert ftm("demo", "--out", tmp_path, "--duration", 5).exit_code == 0
    assert contents(tmp_path) == first


@pytest.mark.parametrize("name", ["venue.toml", "floor.png", "two-way"])
def test_a_user_s_file_of_the_same_name_is_not_replaced(ftm, tmp_path, name):
    (tmp_path / name).write_text('name = "Lab"')
    before = contents(tmp_path)
    result = ftm("demo", "--out", tmp_path)
    assert result.exit_code == 1
    assert name in result.stderr
    assert "--out" in result.stderr
    assert contents(tmp_path) == before


def test_a_run_that_breaks_leaves_the_folder_as_it_was(demo, ftm, monkeypatch):
    def fail(*_):
        raise FtmError("the disk is full.")

    monkeypatch.setattr(run, "write_database", fail)
    before = contents(demo[0])
    assert ftm("demo", "--out", demo[0], "--duration", 5).exit_code == 1
    assert contents(demo[0]) == before


def test_a_folder_that_cannot_be_made_is_explained(ftm, tmp_path):
    (tmp_path / "file").touch()
    result = ftm("demo", "--out", tmp_path / "file" / "demo")
    assert result.exit_code == 1
    assert "cannot write in" in result.stderr
