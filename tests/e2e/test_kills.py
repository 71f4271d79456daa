"""One recording, during which the hub, a station and the client are each killed with SIGKILL.

The fixture does the killing and keeps what it saw. The tests judge that, and the files left.
"""

import csv
import json
import re
from types import SimpleNamespace
from urllib.parse import quote
from urllib.request import ProxyHandler, build_opener
from xml.etree import ElementTree

import numpy as np
import pytest

from ftm_capture.events import Arrival, Departure
from ftm_engine.formats.venue_file import read_venue
from ftmd.messages import Fix
from ftmd.testing import Lab
from tests.e2e import labs

STATIONS = ["<script>alert(1)</script>", "=1+1", '"; DROP TABLE log; --', "../../up", "plain"]
CLIENT = "=2+2<script>"
TRAIL = f"clients/{quote(CLIENT)}/trail"
VICTIM = 2


def fetch(lab, path):
    with build_opener(ProxyHandler({})).open(lab.url + path, timeout=60) as answer:
        return answer.headers, answer.read()


def kill_hub(lab):
    """What it had acknowledged, and what its store held before any node could resend."""
    with lab.connect() as hub:
        trail = hub.get(f"/api/v1/{TRAIL}", list[Fix])
    acknowledged = labs.acknowledged_bytes(lab)
    lab["hub"].kill()
    with labs.store_as_left(lab.folder / "hub.sqlite") as store:
        return SimpleNamespace(
            acknowledged_bytes=acknowledged,
            trail=trail,
            logs={node: labs.stored_bytes(store, node) for node in labs.nodes(lab)},
            fixes=labs.stored_fixes(store, lab["client"]),
        )


def kill_node(lab, name):
    time_s = lab.now_s()
    lab[name].kill()
    return SimpleNamespace(time_s=time_s, events=labs.logged_events(lab.log_folder(name)))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, seen = tmp_path_factory.mktemp("kills"), SimpleNamespace()
    seen.lab = lab = Lab(folder / "lab", labs.room(STATIONS))
    for node, name in zip(labs.nodes(lab), [*STATIONS, CLIENT], strict=True):
        node.config["name"] = name
    with lab:
        lab.wait_for_fix()
        labs.wait_for_uploads(lab)
        labs.ftm("record", "start", "--hub", lab.url, "--name", STATIONS[0])
        lab.wait_for_fix(after_s=2)

        seen.hub = kill_hub(lab)
        lab["hub"].start()
        lab.wait_for_fix()

        seen.station = kill_node(lab, f"station-{VICTIM}")
        fixes = [lab.wait_for_fix(after_s=after_s) for after_s in (3, 0, 0)]
        seen.errors_m = [lab.error_m(fix) for fix in fixes]
        lab[f"station-{VICTIM}"].start()

        seen.client = kill_node(lab, "client")
        lab["client"].start()
        lab.wait_for_fix(after_s=3)

        seen.dataset = folder / "out" / "dataset"
        labs.ftm("record", "stop", "--hub", lab.url, "-o", seen.dataset)
        paths = ["nodes", "stations", "venue", "positions", TRAIL]
        paths += ["recordings", "recordings/1/report", "recordings/1/replay"]
        seen.answers = {path: fetch(lab, f"/api/v1/{path}") for path in paths}
        seen.metrics = fetch(lab, "/metrics")[1].decode()
    return seen


def test_a_killed_hub_has_all_that_it_acknowledged(run):
    kept = [data for logs in run.hub.logs.values() for data in logs.values()]
    assert sum(map(len, kept)) >= run.hub.acknowledged_bytes > 50_000
    assert set(run.hub.fixes) >= set(run.hub.trail) != set()
    for node, logs in run.hub.logs.items():
        own = labs.logged_bytes(run.lab.log_folder(node.name))
        assert all(own[name].startswith(data) for name, data in logs.items())


@pytest.mark.parametrize("role", ["station", "client"])
def test_a_killed_node_loses_under_a_second_of_its_log(run, role):
    death = getattr(run, role)
    assert death.time_s - death.events[-1].host_ns / 1e9 < 1


def test_a_killed_station_logged_nearly_every_beacon_that_another_heard(run):
    sent = {event.packet for event in run.station.events if isinstance(event, Departure)}
    [life] = {(packet.station, packet.boot) for packet in sent}
    heard = {
        event.packet
        for event in labs.logged_events(run.lab.log_folder("station-1"))
        if isinstance(event, Arrival) and (event.packet.station, event.packet.boot) == life
    }
    assert len(heard) > 10
    assert len(heard - sent) <= 4, "a second holds four beacons"


def test_tracking_goes_on_without_a_station(run):
    assert np.median(run.errors_m) < 4


def test_in_the_end_the_store_has_every_record_once(run):
    with labs.store_as_left(run.lab.folder / "hub.sqlite") as store:
        for node in labs.nodes(run.lab):
            own = labs.logged_bytes(run.lab.log_folder(node.name))
            assert len(own) == (2 if node.name in (f"station-{VICTIM}", "client") else 1)
            assert labs.stored_bytes(store, node) == own


def test_the_dataset_has_every_record_of_the_recording_once(run):
    labs.ftm("record", "verify", run.dataset)
    [span] = json.loads(run.answers["recordings"][1])["recordings"]
    logs = [path.read_bytes().splitlines() for path in (run.dataset / "logs").iterdir()]
    records_of = {json.loads(header)["name"]: records for header, *records in logs}

    def well_within(lines):
        """The hub knows a node's clock only to within a request's delay."""
        start_ns, stop_ns = (span["start"] + 1) * 1e9, (span["stop"] - 1) * 1e9
        return [line for line in lines if start_ns < json.loads(line)["host_ns"] < stop_ns]

    for node in labs.nodes(run.lab):
        own = labs.logged_bytes(run.lab.log_folder(node.name)).values()
        expected = well_within(line for data in own for line in data.splitlines()[1:])
        assert len(expected) > 50
        assert well_within(records_of[node.config["name"]]) == expected


@pytest.mark.parametrize(("number", "was_killed"), [("000001", True), ("000002", False)])
def test_a_run_replays_to_its_live_fixes(run, tmp_path, number, was_killed):
    labs.assert_run_replays(run.lab, number, tmp_path, was_killed)


def test_the_hub_replays_the_fixes_that_the_client_gave(run):
    [client] = json.loads(run.answers["recordings/1/replay"][1])["clients"]
    given_m = labs.logged_positions_m(run.lab.log_folder("client"))
    assert len(client["fixes"]) > 100
    for fix in client["fixes"]:
        assert np.abs(given_m - (fix["x"], fix["y"], fix["z"])).max(axis=1).min() < 1e-3


def test_names_stay_text_in_the_api(run):
    for headers, _ in run.answers.values():
        assert headers.get_content_type() == "application/json"
        assert headers["X-Content-Type-Options"] == "nosniff"
    got = {path: json.loads(body) for path, (_, body) in run.answers.items()}
    assert {node["name"] for node in got["nodes"]} == {*STATIONS, CLIENT}
    assert [station["name"] for station in got["stations"]] == STATIONS
    assert [station["name"] for station in got["venue"]["station"]] == STATIONS
    assert {fix["id"] for fix in got["positions"] + got[TRAIL]} == {CLIENT}
    assert got["recordings"]["recordings"][0]["name"] == STATIONS[0]
    assert [client["name"] for client in got["recordings/1/report"]["clients"]] == [CLIENT]
    assert "<script>" not in run.metrics


def test_names_stay_text_in_the_files(run):
    assert [station.name for station in read_venue(run.dataset / "venue.toml").stations] == STATIONS
    assert list(run.dataset.parent.iterdir()) == [run.dataset]
    assert all(re.fullmatch(r"\w[\w.-]*", path.name) for path in run.dataset.rglob("*"))
    assert json.dumps(CLIENT) in json.dumps(json.loads((run.dataset / "manifest.json").read_text()))

    picture = ElementTree.parse(run.dataset / "walk.svg").getroot()
    assert not [element for element in picture.iter() if element.tag.endswith("script")]
    assert "<script>" in "".join(picture.itertext())

    tables = [*run.dataset.rglob("*.csv"), *run.lab.log_folder("client").glob("*.csv")]
    assert len(tables) >= 4
    for path in tables:
        cells = [cell for row in csv.reader(path.read_text().splitlines()) for cell in row]
        assert not [cell for cell in cells if cell.startswith(("=", "+", "@"))]
