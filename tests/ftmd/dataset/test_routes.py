"""The hub's side of a recording, and the commands that drive it. tests/e2e has real nodes."""

import json
import time

import pytest

from tests.ftmd.hubs import a_report, ask, running_hub

ONE = "/api/v1/recordings/1"


@pytest.fixture
def url(tmp_path, monkeypatch):
    with running_hub(tmp_path) as hub:
        monkeypatch.setenv("FTMD_HUB", hub.url)
        yield hub.url


def test_start_list_stop_fetch_and_delete(ftm, url, tmp_path):
    assert "no recording" in ftm("record", "stop").stderr
    ask(url, "/api/v1/reports", a_report("badge", status={"role": "tag"}))
    started = ftm("record", "start", "--name", "=1+1\x1b[2J")
    assert started.stdout == "1\n"
    assert "No client is reporting" in started.stderr
    assert "Stop it first" in ftm("record", "start").stderr
    assert "still on" in ftm("record", "fetch", "-o", tmp_path / "early").stderr
    assert r"=1+1\x1b[2J" in ftm("record", "list").stdout

    stopped = ftm("record", "stop", "-o", tmp_path, "--strict")
    assert f"Go on with: ftm record fetch 1 -o DIR --hub {url}" in stopped.stderr
    fetched = ftm("record", "fetch", "-o", tmp_path / "walk", "--strict", "--json")
    assert fetched.exit_code == 3
    assert json.loads(fetched.stdout)["findings"][0]["code"] == "no-client"

    assert ftm("record", "delete", 1).exit_code == 0
    assert json.loads(ftm("record", "list", "--json").stdout) == []
    assert ftm("record", "verify", tmp_path / "walk").exit_code == 0
    assert not (tmp_path / "early").exists()


def test_a_tap_is_dated_back_counts_once_and_stays_undone(url):
    ask(url, "/api/v1/recordings", {})
    before, tap = time.time(), {"key": "a", "x": 1, "y": 2, "age_s": 0.5}
    [waypoint] = ask(url, f"{ONE}/waypoints", tap).json
    assert before - 0.5 <= waypoint["time"] <= time.time() - 0.5
    assert ask(url, f"{ONE}/waypoints", tap).json == [waypoint]
    assert ask(url, f"{ONE}/waypoints", tap | {"key": "b", "age_s": 600}).status == 409
    assert ask(url, f"{ONE}/waypoints", tap | {"key": "b", "x": "=1+1"}).status == 400
    assert ask(url, f"{ONE}/waypoints/a", method="DELETE").json == []
    assert ask(url, f"{ONE}/waypoints", tap | {"age_s": 0}).json == []


def test_truth_among_two_clients_needs_a_name_before_the_walk(ftm, url):
    for name, role in [("cart", "csta"), ("phone", "csta"), ("badge", "tag")]:
        ask(url, "/api/v1/reports", a_report(name, status={"role": role}))
    assert "The clients now: 'cart', 'phone'" in ftm("record", "start", "--at", "1,2").stderr
    assert ask(url, "/api/v1/recordings").json["recordings"] == []


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "give -o DIR"),
        ("-o walk list", "put the options after `list`"),
        ("-o walk --at 1,2 --trajectory t", "Choose one"),
        ("-o walk --at 1", "X,Y or X,Y,Z"),
        ("-o walk --offset 0", "belong to --trajectory"),
        ("-o walk --waypoints absent.csv", "absent.csv"),
        ("truth walk", "give --trajectory"),
        ("verify .", "not a dataset"),
    ],
)
def test_a_mistake_is_told_before_anything_starts(ftm, url, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    result = ftm("record", *words.split())
    assert result.exit_code
    assert cause in result.stderr
    assert ask(url, "/api/v1/recordings").json["recordings"] == []
