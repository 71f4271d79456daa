import json

import pytest

from ftm_engine import Options, read_fixes, read_venue, write_venue
from ftm_engine.formats.floor_files import read_floor
from ftm_engine.formats.inputs import read_input
from ftm_engine.tracking import venue_options
from ftm_engine.venue import Origin, Venue
from ftm_tools.benchmarks.fingerprints import phone_lines
from ftmd.messages import Fix
from ftmd.outputs.nmea import sentences
from tests.engine.phones.synthetic import START_MS, path, table_text, walk_text


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_tables(ftm, tmp_path):
    (tmp_path / "train").write_text(table_text([(x, y) for x in (0, 3, 6) for y in (0, 3, 6)]))
    (tmp_path / "test").write_text(table_text([(2, 2), (5, 4)], seed=1))
    assert "needs a survey" in ftm("locate", "test").stderr
    assert "67% / 95% (cells)" in ftm("survey", "train", "-o", "s", "--plot", "s.png").stdout
    assert not ftm("locate", "test", "--survey", "s", "-o", "f", "--plot", "f.png").exit_code
    cells, metres = (
        json.loads(ftm("evaluate", "f", "--truth", "test", "--json", *more).stdout)
        for more in ([], ["--cell", 0.5])
    )
    assert (cells["unit"], metres["unit"]) == ("cells", "m")
    assert metres["horizontal"]["p67_m"] == pytest.approx(cells["horizontal"]["p67_m"] / 2)
    assert metres["inside_ellipse_95"] == cells["inside_ellipse_95"]
    assert "error (cells)" in ftm("evaluate", "f", "--truth", "test").stdout
    assert "no station ids" in ftm("locate", "test", "--survey", "s", "--exclude", 1).stderr


def test_waypoints_never_reach_a_fix(ftm, tmp_path):
    (tmp_path / "train").write_text(walk_text([(0, 0), (30, 0), (30, 9), (0, 9)]))
    assert not ftm("survey", "train", "-o", "s").exit_code
    for name, leave_out in (("marked", []), ("bare", ["WAYPOINT"])):
        (tmp_path / name).write_text(walk_text([(5, 4), (25, 4)], seed=1, leave_out=leave_out))
        ftm("locate", name, "--survey", "s", "--smooth", "-o", f"{name}.csv")
    assert (
        read_fixes("marked.csv").position_m.tolist() == read_fixes("bare.csv").position_m.tolist()
    )
    score = json.loads(ftm("evaluate", "marked.csv", "--truth", "marked", "--json").stdout)
    assert score["coverage"] == 1
    assert score["horizontal"]["p95_m"] < 5
    (tmp_path / "table").write_text(table_text([(0, 0)]))
    assert "one survey for each kind" in ftm("survey", "train", "table", "-o", "s").stderr


def test_gnss_from_an_nmea_log(ftm, tmp_path):
    route, origin = [(100, 50), (120, 50)], Origin(latitude=48.2, longitude=16.4)
    time_s, place, _, _ = path(route)
    fixes = [
        Fix("a", START_MS / 1000 + t, z.real, z.imag, 0, 2, 2, 2, 0, "tracking")
        for t, z in zip(time_s[::50], place[::50], strict=True)
    ]
    (tmp_path / "log").write_bytes(b"".join(sentences(fix, origin) for fix in fixes))
    (tmp_path / "walk").write_text(walk_text(route))
    write_venue("venue.toml", Venue(origin=origin))
    assert "[origin]" in ftm("locate", "walk", "--gnss", "log").stderr
    ftm("locate", "walk", "--gnss", "log", "--venue", "venue.toml", "-o", "f")
    assert read_fixes("f").position_m[-1, :2] == pytest.approx([120, 50], abs=1.5)


def test_a_floor_becomes_a_venue(ftm, public_data):
    floor = public_data / "phone-walks"
    assert not ftm("venue", floor, "-o", "venue.toml").exit_code
    assert read_venue("venue.toml").map.x_m == pytest.approx((0, 236.71), abs=0.01)
    trace = floor / "traces" / "5dd52a08d48f840006f14a91.txt"
    found = ftm("locate", trace, "--start", "60,44,0")
    assert "Using the floor files" in found.stderr
    assert (
        ftm("locate", trace, "--start", "60,44,0", "--venue", "venue.toml").stdout == found.stdout
    )


def test_the_public_tables_beat_the_published_baseline(ftm, public_data):
    published = {
        "office, rss": (1.02, 2.03),
        "office, rtt": (0.64, 1.02),
        "apartment, rss": (1.86, 3.94),
        "apartment, rtt": (0.61, 1.73),
    }
    lines = json.loads(ftm("bench", "fingerprints", public_data / "rtt-rss", "--json").stdout)
    found = {(line["case"], line["method"]): (line["p67"], line["p95"]) for line in lines}
    for case, (p67, p95) in published.items():
        assert found[case, "plain 5-NN"] == pytest.approx((p67, p95), abs=0.06)
        assert found[case, "fingerprint"][0] < p67
        assert found[case, "fingerprint"][1] < p95


def test_fusion_halves_the_baseline_on_the_public_walks(public_data):
    floor = public_data / "phone-walks"
    walks = [read_input(trace) for trace in sorted(floor.glob("traces/*.txt"))]
    plan = venue_options(Options(), read_floor(floor), "fusion")
    plain, fusion, _ = phone_lines(walks, plan, lambda done: None, ["fusion"])
    assert (plain.p67, plain.p95) == pytest.approx((17.8, 55.5), abs=0.3)
    assert fusion.p67 < 17.8 / 2
    assert fusion.p95 < 55.5 / 2
    assert fusion.inside_ellipse_95 > 0.9
