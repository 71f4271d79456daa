"""`ftm anchors`, on every kind of input."""

import itertools
import json
import math

import numpy as np
import pytest

from ftm_capture.events import RangeResult, RangeStatus
from ftm_capture.rawlog import LogWriter
from ftm_engine.formats.database import write_database
from ftm_engine.formats.venue_file import read_venue
from ftm_engine.measurements import Ranges
from ftm_engine.sim import Scenario, ideal_channel, simulate_broadcast
from tests.capture.made_up_air import Air

PLACES = {1: (0, 0, 2), 2: (12, 1, 2), 3: (14, 9, 2), 4: (-1, 10, 2), 5: (6, 15, 2)}
KNOWN = ["--known", "1=0,0,2", "--known", "2=12,1,2", "--known", "4=-1,10,2"]
PAIRS = itertools.combinations(PLACES, 2)
TABLE = "".join(f"{a},{b},{math.dist(PLACES[a], PLACES[b]):.4f}\n" for a, b in PAIRS)
VENUE = '# Ours\nname = "$Lab$"\n' + "".join(
    f'\n# by door {i}\n[[station]]\nid = {i}\nposition = [{x}, {y}, {z}]  # tape\nname = "AP{i}"\n'
    f'mac = "02:00:00:00:00:0{i}"\n'
    for i, (x, y, z) in PLACES.items()
)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "links.csv").write_text(TABLE)
    (tmp_path / "venue.toml").write_text(VENUE.replace("[14, 9,", "[14, 4,"))


def assert_found(result, places=PLACES):
    assert result.exit_code == 0, result.output
    found = {s["id"]: s["position_m"] for s in json.loads(result.stdout)["stations"]}
    assert found == {i: pytest.approx(at, abs=0.02) for i, at in places.items()}


def test_a_wrong_position_is_flagged_drawn_and_mended_in_place(ftm, tmp_path):
    arguments = "--venue", "venue.toml", "-o", "venue.toml", "--plot", "found.svg"
    result = ftm("anchors", "links.csv", *arguments)
    assert [line[0] for line in result.stdout.splitlines() if "disagrees" in line] == ["3"]
    assert "station 3 stands 5.0 m from its stated position" in result.stderr
    assert (tmp_path / "venue.toml").read_text() == VENUE.replace("[14, 9,", "[14, 9.0,")
    assert "disagrees" in (tmp_path / "found.svg").read_text()


def test_positions_that_agree_can_be_kept(ftm, tmp_path):
    (tmp_path / "venue.toml").write_text(VENUE.replace("[6, 15,", "[6.5, 15,"))
    ftm("anchors", "links.csv", "--venue", "venue.toml", "-o", "kept.toml", "--keep-agreeing")
    assert read_venue("kept.toml") == read_venue("venue.toml")


@pytest.mark.parametrize("venue", ["", "station = [{id = 1, position = [0, 0, 2]}]\n"])
def test_three_known_points_make_a_venue(ftm, tmp_path, venue):
    (tmp_path / "venue.toml").write_text(venue)
    given = ["--venue", "venue.toml"] if venue else []
    assert_found(ftm("anchors", "links.csv", *KNOWN, *given, "-o", "new.toml", "--json"))
    assert read_venue("new.toml").positions == PLACES


def test_with_no_tie_it_says_so(ftm):
    result = ftm("anchors", "links.csv", "--json")
    assert "mirror are unresolved" in result.stderr
    assert json.loads(result.stdout)["mirror_resolved"] is False


def test_a_spreadsheets_table_with_names(ftm, tmp_path):
    lines = ["AP" + line.replace(",", ";").replace(".", ",") for line in TABLE.splitlines()]
    text = "\r\n".join(["Survey;;", "from;to;range (m)", *lines, "1;2;NaN", ";;"])
    (tmp_path / "links.csv").write_text(text, encoding="utf-16")
    assert_found(ftm("anchors", "links.csv", "--venue", "venue.toml", "--json"))


def test_a_header_says_which_columns_count(ftm, tmp_path):
    cells = [line.split(",") for line in TABLE.splitlines()]
    lines = [f"17,{range_m},{a},{b},by tape\n" for a, b, range_m in cells]
    (tmp_path / "links.csv").write_text("".join(["time,distance,from,to,note\n", *lines]))
    assert_found(ftm("anchors", "links.csv", *KNOWN, "--json"))


def test_a_broadcast_database(ftm):
    rows = simulate_broadcast(Scenario(duration=10, channel=ideal_channel())).measurements
    write_database("beacons.csv", rows)
    assert_found(ftm("anchors", "beacons.csv", "--json"), rows.stations)


@pytest.mark.parametrize(("relay", "nodes"), [(False, [1, 2, 3, 4, -1]), (True, [-1])])
def test_logs_of_beacons(ftm, tmp_path, relay, nodes):
    (folder := tmp_path / "logs").mkdir()
    air = Air(seconds=10, relay=relay)
    air.write(folder, {node: air.logs[node] for node in nodes})
    report = json.loads(ftm("anchors", folder, "--json").stdout)
    assert report["frame"] == ("stated" if relay else "own")
    # That air has drifting clocks, and no time of flight.
    assert [link["range_m"] for link in report["links"]] == pytest.approx([0] * 6, abs=0.01)


def test_two_way_files_and_logs_recorded_at_the_stations(ftm):
    def ranges_m(station):
        return {i: math.dist(at, PLACES[station]) for i, at in PLACES.items() if i > station}

    ids, values = (np.array(column) for column in zip(*ranges_m(1).items(), strict=True))
    write_database(
        "1.csv", Ranges(row=ids, time_ps=ids, station=ids, range_m=values, stations=PLACES)
    )
    for station, node in ((2, -1), (3, 3), (4, 4)):
        with LogWriter(f"{station}.jsonl", node) as log:
            log.write(
                RangeResult(i, f"02:00:00:00:00:0{i}", RangeStatus.SUCCESS, range_m)
                for i, range_m in ranges_m(station).items()
            )
    inputs = "3.jsonl", "4.jsonl", "--station", 1, "1.csv", "--station", 2, "2.jsonl"
    assert_found(ftm("anchors", *inputs, "--venue", "venue.toml", "--json"))
    for path in ("1.csv", "2.jsonl"):
        assert "--station ID FILE" in ftm("anchors", path).stderr


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("", [], "holds no range"),
        ("1,2,5\n1,x,4\n", [], "line 2: 'x' is no station's id"),
        ("1,2,5\n1,3,far\n", [], "line 2: the range (column 3) is 'far'"),
        ("1,2,5\n1,3\n", [], "line 2: the line has 2 values"),
        ("0,1,2,5\n", [], "has 4 values"),
        ("a,b,range_mm\n1,2,5000\n", [], "in mm"),
        ("1,1,5\n", [], "to itself"),
        ("1,2,1e9\n", [], "over the limit"),
        ("1,2,5\n2,3,5\n", [], "not rigid"),
        ("".join(f"{i},{i + 1},5\n" for i in range(400)), [], "the limit is 300"),
        (TABLE, KNOWN[:4], "three or more"),
        (TABLE, [*KNOWN[:4], "--known", "9=1,5,2"], "needs 3 known positions"),
        (TABLE, ["--known", "1:0,0,2"], "ID=X,Y,Z"),
        (TABLE, ["--plot", "links.csv"], "also an input"),
        (TABLE + "1,6,6.02\n2,6,6.02\n4,6,11.8\n", [*KNOWN[:4], "--known", "6=6,.5,2"], "mirrored"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_bad_input_gets_a_reason_and_no_venue(ftm, tmp_path, table, options, message):
    (tmp_path / "links.csv").write_text(table)
    result = ftm("anchors", "links.csv", "-o", "new.toml", *options)
    assert result.exit_code
    assert message in result.stderr
    assert not (tmp_path / "new.toml").exists()
