"""What each release stored opens whole. The archives are made by make_samples.py."""

import json
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest

import ftm_engine
from ftm_capture.rawlog import read_log
from ftm_engine.formats.toml_file import read_toml
from ftm_engine.sim import read_scenario
from ftmd.deploy.fleet import Fleet
from tests.ftmd.hubs import ask, running_hub


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.zip")), ids=lambda path: path.stem)
def stored(request, tmp_path, monkeypatch):
    shutil.unpack_archive(request.param, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def lines_in(path):
    return len(Path(path).read_text().splitlines())


def test_the_first_release_is_among_them():
    assert Path(__file__).with_name("0.1.0.zip").is_file()


def test_settings(stored):
    venue, twin = ftm_engine.read_venue("venue.toml"), read_scenario("twin.toml")
    assert (venue.name, venue.zones[0].name, venue.stations[3].width_mhz) == ("Sample", "all", 80)
    assert (twin.kind, twin.venue.positions) == ("two-way", venue.positions)
    assert read_toml("deploy/fleet.toml", Fleet).stations == {1: "pc1"}


def test_databases_and_fixes(stored):
    for walk, fixes in (
        ("walk.csv", "fixes.csv"),
        ("dataset/database/client.csv", "dataset/fixes/client.csv"),
    ):
        assert len(ftm_engine.read_database(walk).measurements) == lines_in(walk)
        assert len(ftm_engine.read_fixes(fixes)) == lines_in(fixes) - 1


@pytest.mark.parametrize("method", ["ekf", "fingerprint", "mlp-position", "mlp-range"])
def test_the_survey_still_describes_its_walk(stored, method):
    survey, walk = ftm_engine.read_survey("walk.survey"), ftm_engine.read_database("walk.csv")
    assert survey.station.tolist() == [1, 2, 3, 4]
    fixes = ftm_engine.locate(walk.measurements, method, ftm_engine.Options(survey=survey))
    assert ftm_engine.evaluate(fixes, walk).horizontal.p67_m < 1.5


def test_raw_logs(stored, ftm):
    logs = [*Path("dataset/logs").iterdir(), *Path("client").glob("*[0-9].jsonl")]
    assert [sum(1 for _ in read_log(log)) for log in logs] == [lines_in(log) - 1 for log in logs]
    assert ftm("normalise", *logs[:-1], "--venue", "venue.toml", "-o", "again.csv").exit_code == 0
    kept, again = map(ftm_engine.read_database, ("dataset/database/client.csv", "again.csv"))
    assert np.isin(kept.measurements.packet, again.measurements.packet).all()


def test_the_dataset(stored, ftm):
    assert ftm("record", "verify", "dataset").exit_code == 0
    assert ftm("record", "truth", "dataset", "--at", "1,2").exit_code == 0
    truth = ftm_engine.read_database("dataset/database/client.csv").truth
    assert truth.position_m[0].tolist() == [1, 2, 1.4]


def test_the_hubs_store(stored, ftm):
    keep = {"venue": stored / "venue.toml", "keep_days": 1e6}
    with running_hub(stored, **keep) as hub:
        assert [tag["id"] for tag in ask(hub.url, "/api/v1/tags").json["tags"]] == ["tag-0"]
        seen = ask(hub.url, "/api/v1/tags/tag-0").json
        span = f"start={seen['time'] - 3600}&stop={seen['time'] + 1}"
        assert ask(hub.url, f"/api/v1/tags/tag-0/history?{span}").json[-1]["x"] == pytest.approx(
            seen["x"]
        )
        assert ftm("record", "fetch", 1, "--hub", hub.url, "-o", "fetched").exit_code == 0
    for log in Path("dataset/logs").iterdir():
        assert set(read_log(log)) <= set(read_log(Path("fetched/logs", log.name)))


def test_the_campaigns_journal(stored, ftm):
    def outcomes():
        rows = sqlite3.connect("campaign/runs.sqlite").execute("SELECT * FROM outcome")
        return {key: json.loads(text) for key, text in rows}

    before = outcomes()
    assert ftm("campaign", "campaign.toml", "--out", "campaign", "--jobs", 1).exit_code == 0
    assert len(before) == 2
    assert before.items() <= outcomes().items()
