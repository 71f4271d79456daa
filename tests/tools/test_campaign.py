import contextlib
import csv
import os
import signal
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

from ftm_engine.formats.database import write_database
from ftm_engine.metrics import evaluate
from ftm_engine.sim import Scenario, simulate
from ftm_engine.trackers.interface import Options
from ftm_engine.tracking import locate
from ftm_tools.workers import LostError, run_locally

CAMPAIGN = """
scenario = "scenario.toml"
seeds = 12
methods = ["lls", "nls"]
locate = { height = 1.4 }
[vary]
channel.two_way.noise_m = [0.2, 2.0]
"""
RUNS = 48


def set_up(folder, campaign=CAMPAIGN):
    (folder / "scenario.toml").write_text('kind = "two-way"\nduration = 120\nseed = 7\n')
    (folder / "campaign.toml").write_text(campaign)
    return folder / "campaign.toml"


def start(campaign, out, *options):
    command = [sys.executable, "-m", "ftm_tools", "campaign", campaign, "--out", out, *options]
    return subprocess.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True)


def kept(out):
    uri = f"file:{out}/runs.sqlite?mode=ro"
    with (
        contextlib.suppress(sqlite3.Error),
        contextlib.closing(sqlite3.connect(uri, uri=True)) as s,
    ):
        return s.execute("SELECT count(*) FROM outcome").fetchone()[0]
    return 0


def until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def workers_of(process):
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    return [int(p) for p in children if b"spawn_main" in Path(f"/proc/{p}/cmdline").read_bytes()]


def is_running(pid):
    with contextlib.suppress(OSError):
        return bool(Path(f"/proc/{pid}/cmdline").read_bytes())
    return False


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("campaign")
    process = start(set_up(folder), folder / "out", "--jobs", "1")
    assert process.wait() == 0, process.stderr.read()
    return (folder / "out/results.csv").read_text()


def test_each_row_is_what_the_library_gives(undisturbed):
    rows = list(csv.DictReader(undisturbed.splitlines()))
    assert len(rows) == RUNS
    assert [rows[-1][key] for key in ("channel.two_way.noise_m", "method", "seed")] == [
        *("2.0", "nls", "18")
    ]
    scenario = Scenario(kind="two-way", duration=120, seed=18, channel={"two_way": {"noise_m": 2}})
    recording = simulate(scenario)
    score = evaluate(locate(recording.measurements, "nls", Options(height_m=1.4)), recording)
    assert float(rows[-1]["p67_m"]) == score.horizontal.p67_m


def test_it_survives_a_killed_worker_and_resumes_after_its_own_death(undisturbed, tmp_path):
    campaign, out = set_up(tmp_path), tmp_path / "out"
    process = start(campaign, out, "--jobs", "1")
    until(lambda: kept(out))
    os.kill(workers_of(process)[0], signal.SIGKILL)
    before = kept(out)
    until(lambda: kept(out) > before + 2)
    (worker,) = workers_of(process)
    process.kill()
    process.wait()
    until(lambda: not is_running(worker))
    done = kept(out)
    assert done < RUNS
    assert not (out / "results.csv").exists()
    assert f"{done} of {RUNS} runs are in" in start(campaign, out).communicate()[1]
    assert (out / "results.csv").read_text() == undisturbed


def test_dask_gives_the_same_through_a_killed_worker_and_an_interruption(undisturbed, tmp_path):
    campaign, out = set_up(tmp_path), tmp_path / "out"
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        pids = client.run(os.getpid)
        process = start(campaign, out, "--dask", cluster.scheduler_address)
        until(lambda: kept(out))
        process.kill()
        process.wait()
        before = kept(out)
        process = start(campaign, out, "--dask", cluster.scheduler_address)
        until(lambda: kept(out) > before)
        victim = next(address for address, tasks in client.processing().items() if tasks)
        os.kill(pids[victim], signal.SIGKILL)
        assert process.wait() == 0, process.stderr.read()
    assert (out / "results.csv").read_text() == undisturbed


def test_a_job_that_always_kills_its_worker_is_given_up_alone():
    results = dict(run_locally(signal.raise_signal, [signal.SIGKILL, signal.SIGCHLD], 1))
    assert isinstance(results[0], LostError)
    assert results[1] is None


def test_a_folder_of_recordings_and_a_changed_file(ftm, tmp_path):
    def record(seed):
        recording = simulate(Scenario(kind="two-way", duration=20, seed=seed))
        write_database(tmp_path / "=1+1.csv", recording.measurements, recording.truth)
        assert ftm("campaign", tmp_path, "--out", tmp_path, "--method", "lls").exit_code == 0
        return list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))

    (tmp_path / "other.csv").write_text("1,2,3\n4,5,6\n")
    (walk, other), (changed, _) = record(1), record(2)
    assert (walk["recording"], walk["error"]) == ("'=1+1.csv", "")
    assert "columns" in other["error"]
    assert changed["p67_m"] != walk["p67_m"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("noise_m =", "noize =", "no setting 'noize'"),
        ("[0.2, 2.0]", "0.2", "must be a list"),
        ("channel.two_way.noise_m", "locate.smooth", "vary locate.smooth"),
        ('"nls"', '"best"', "no method 'best'"),
        ("seeds = 12", "seeds = 90000", "at most 100,000"),
        ('scenario = "scenario.toml"', "", "either a scenario or a folder"),
    ],
)
def test_a_bad_campaign_is_refused_before_any_run(ftm, tmp_path, old, new, cause):
    result = ftm("campaign", set_up(tmp_path, CAMPAIGN.replace(old, new)), "--out", tmp_path / "o")
    assert cause in result.stderr
    assert not (tmp_path / "o").exists()
