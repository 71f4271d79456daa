"""What fuzzing, oddly saved files and long runs have found."""

import numpy as np
import pytest

from ftm_engine.errors import FtmError
from ftm_engine.fixes import State
from ftm_engine.formats.fixes_file import read_fixes
from ftm_engine.formats.venue_file import read_venue
from ftm_engine.planning.spots_file import read_spots
from ftm_engine.sim import Scenario, grid_venue, simulate_broadcast
from ftm_engine.sim.crowd import Crowd
from ftm_engine.tags.layout import Layout
from ftm_engine.tags.pipeline import Pipeline
from ftm_engine.tracking import locate
from ftm_tools.benchmarks import week
from tests.fuzz import seeds, targets


def changed(name, old, new, seed=0):
    data = targets.TARGETS[name].seeds()[seed]
    assert old.encode() in data
    return data.replace(old.encode(), new.encode())


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("venue", "floor.png", r"floor\u0000", "holds a null character"),
        ("campaign", "scenario.toml", r"\u0000", "holds a null character"),
        ("raw-log", '{"format"', '// Monday\n{"format"', "line 1: this is not the header"),
    ],
)
def test_a_clear_refusal(name, old, new, message, tmp_path):
    with pytest.raises(FtmError, match=message):
        targets.read(name, changed(name, old, new), tmp_path)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("trajectory", b"time,x,y\n45443.58333,1,2\n45443.58339,2,2\n", "count of days"),
        ("fixes", b"row,time,x,y\n0,1.5,2,3\n1,1e9,2,3\n", "line 3: the time is over 92 days"),
        ("fixes", b"row,time,x,y\n0,1,2e200,3\n", "line 2: a number is far too large"),
        ("two-way-csv", b"1,2e200,3,1,5,0,0,2,1\n", "line 1: the true position is over"),
    ],
)
def test_numbers_that_would_be_misread_or_overflow(name, data, message, tmp_path):
    with pytest.raises(FtmError, match=message):
        targets.read(name, data, tmp_path)


def test_a_stray_byte_garbles_only_itself_and_is_warned_of(tmp_path, caplog):
    (path := tmp_path / "venue.toml").write_bytes('name = "Büro '.encode() + b'caf\xe9"\n')
    assert read_venue(path).name == "Büro café"
    assert "is not UTF-8" in caplog.text


def test_dots_in_strings_and_comments_are_no_nesting(tmp_path):
    (path := tmp_path / "venue.toml").write_text(f'# {"." * 80}\nname = "{"a." * 80}"\n')
    assert read_venue(path).name == "a." * 80


def test_fixes_whose_columns_are_named_in_words(tmp_path):
    (path := tmp_path / "fixes.csv").write_text("Row,X,Y,Sigma X,Rho-xy\n0,1.5,2.5,0.75,0.25\n")
    assert (read_fixes(path).sigma_m[0, 0], read_fixes(path).rho_xy[0]) == (0.75, 0.25)


def test_spots_go_by_their_header(tmp_path):
    (path := tmp_path / "spots.csv").write_text("Z (m),y,x,note\n2.5,4,7,shelf\n")
    assert read_spots(path, 1.0).tolist() == [[7, 4, 2.5]]


def test_an_nmea_sentence_that_stops_within_its_position_is_passed_over(tmp_path):
    time_s, *_ = targets.read("nmea", b"$GPRMC,120000,A,48\n" + seeds.nmea()[0], tmp_path)
    assert time_s.tolist() == [1.7e9, 1.7e9 + 1]


def test_the_client_is_found_again_after_a_silence_late_in_a_long_run():
    """Left alone, the network's time would by then be some 1,000 ppm off."""
    scenario = Scenario(duration=2000, venue=grid_venue(4), schedule={"beacon_hz": 0.5})
    rows = simulate_broadcast(scenario).measurements
    fixes = locate(rows[~(rows.by_client & (rows.packet // 10 == 90))])
    assert np.mean(fixes.state[rows.packet[fixes.row] > 930] == State.COASTING) < 0.2


def test_the_tags_clocks_keep_their_stations_pace():
    """Left alone, they would by now be some 50 ppm off, and go on from there."""
    scenario = Scenario(venue=grid_venue(4), schedule={"beacon_hz": 1})
    crowd, pipeline = Crowd(scenario, 1), Pipeline(Layout([scenario.venue]))
    pipeline.feed(report for second in range(200) for report in crowd.reports(second))
    drifts_m_s = pipeline.clocks.solution(crowd.start_ns + 200 * 10**9).x[1::3]
    assert drifts_m_s.min() < 0 < drifts_m_s.max()


@pytest.mark.parametrize("name", week.PATHS)
def test_the_week_follows_the_client_through_wraps_and_restarts(name, monkeypatch):
    monkeypatch.setattr(week, "_LIFE_PS", 1500 * 10**12)
    monkeypatch.setattr(week, "_STAGGER_PS", 170 * 10**12)
    parts = week.follow(week.PATHS[name], 4200)
    assert max(part.error_m(0.5) for part in parts) < 2
    assert len(list(week.judged(name, parts))) == 5
