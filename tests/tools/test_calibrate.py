import json
import math

import numpy as np
import pytest

from ftm_engine.calibration import apply_calibration
from ftm_engine.formats.database import read_database
from ftm_engine.formats.venue_file import read_venue
from tests.capture.fake_iw import printed

MACS = {1: "02:00:00:00:00:01", 2: "02:00:00:00:00:02"}
PLACES = {1: (0, 0, 2), 2: (20, 0, 2)}


@pytest.fixture
def venue(tmp_path):
    path = tmp_path / "venue.toml"
    path.write_text(
        "".join(
            f'# Desk {i}\n[[station]]\nid = {i}\nmac = "{MACS[i]}"\nposition = {list(PLACES[i])}\n'
            "frequency = 5180\nwidth = 80\n\n"
            for i in MACS
        )
    )
    return path


def log(path, ranges_m):
    path.write_text("".join(printed("intel", MACS[i], m) for i, m in ranges_m.items()) * 20)
    return path


def walk(path, stations=PLACES, truth=True):
    rows = [
        (x, *((x, 3, 1) if truth else [math.nan] * 3), 1.1 * math.dist((x, 3, 1), at) - i, *at, i)
        for x in range(20)
        for i, at in stations.items()
    ]
    np.savetxt(path, rows, fmt="%.9g", delimiter=",")
    return path


def stored(path):
    found = [station.calibration for station in read_venue(path).stations]
    return [c and (round(c.offset_m, 2), round(c.scale, 3)) for c in found]


def test_a_walk_with_truth_calibrates_every_station(ftm, tmp_path, venue):
    result = ftm("calibrate", walk(tmp_path / "walk.csv"), "--venue", venue)
    assert stored(venue) == [(-1, 1.1), (-2, 1.1)]
    assert "\n\n# Desk 2\n[[station]]" in venue.read_text()
    assert f"Stored in {venue}" in result.stdout
    once = venue.read_text()
    ftm("calibrate", tmp_path / "walk.csv", "--venue", venue)
    assert venue.read_text() == once


def test_logs_at_stated_distances(ftm, tmp_path, venue):
    logs = [log(tmp_path / f"{m}.txt", {1: 1.1 * m - 6, 2: 9.0}) for m in (2, 12)]
    options = "--distance", 2, "--distance", 12, "--station", 1, "--json"
    result = ftm("calibrate", *logs, "--venue", venue, *options)
    assert stored(venue) == [(-6, 1.1), None]
    (fit,) = json.loads(result.stdout)["stations"]
    assert (fit["band"], fit["width_mhz"], fit["ranges"], result.stderr) == ("5", 80, 40, "")
    assert (fit["before_m"], fit["after_m"]) == pytest.approx((5.3, 0), abs=0.01)


def test_a_log_at_a_stated_place_gives_offsets(ftm, tmp_path, venue):
    here = log(tmp_path / "here.txt", {1: 4.5, 2: 18.0})
    result = ftm("calibrate", here, "--venue", venue, "--at", "5,0,2")
    assert stored(venue) == [(-0.5, 1), (3, 1)]
    assert "only an offset" in result.stdout


def test_other_outputs_leave_the_venue_alone(ftm, tmp_path, venue):
    database, before, out = walk(tmp_path / "walk.csv"), venue.read_text(), tmp_path / "out.toml"
    assert "Nothing was stored" in ftm("calibrate", database, "--venue", venue, "--dry-run").stdout
    ftm("calibrate", database, "--venue", venue, "-o", out, "--offset-only")
    assert [scale for _, scale in stored(out)] == [1, 1]
    ftm("calibrate", database, "-o", out)
    assert stored(out) == [(-1, 1.1), (-2, 1.1)]
    assert venue.read_text() == before


def test_a_station_outside_the_venue_is_named(ftm, tmp_path, venue):
    result = ftm("calibrate", walk(tmp_path / "w.csv", PLACES | {7: (1, 1, 1)}), "--venue", venue)
    assert (result.exit_code, "station 7 is not in the venue" in result.stderr) == (0, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("both.txt", "no true positions"),
        ("blind.csv", "no true positions"),
        ("both.txt --distance 3", "Choose one with --station"),
        ("both.txt --distance 3 --station 9", "no range to station 9"),
        ("both.txt --distance 3 --at 1,2,3", "not both"),
        ("both.txt --distance 3 --distance 4", "once for each"),
        ("both.txt --at 1,2,3 -o both.txt", "also an input"),
        ("stranger.csv", "no station can be calibrated"),
        ("broadcast.csv", "broadcast time stamps"),
        ("missing.csv", "missing.csv"),
    ],
)
def test_bad_input_is_explained_and_stores_nothing(ftm, venue, monkeypatch, arguments, message):
    monkeypatch.chdir(folder := venue.parent)
    log(folder / "both.txt", {1: 4.5, 2: 18.0})
    walk(folder / "blind.csv", truth=False)
    walk(folder / "stranger.csv", {7: (1, 1, 1)})
    (folder / "broadcast.csv").write_text("1,0,1,-1,0,0,2,0,0,0,1.0,1.1,1,1,1\n")
    before = venue.read_text()
    result = ftm("calibrate", *arguments.split(), "--venue", venue)
    assert result.exit_code != 0
    assert message in result.stderr
    assert venue.read_text() == before


def test_a_fit_to_one_public_walk_improves_the_ranges_of_another(ftm, public_data, tmp_path):
    fitted = ftm("calibrate", public_data / "ftm/Office2_80MHz.csv", "-o", tmp_path / "venue.toml")
    assert "station 4, 7, 10 seem to pass through walls" in fitted.stderr
    other = read_database(public_data / "ftm/Office4_80MHz.csv")
    raw = other.measurements
    true_m = np.linalg.norm(other.truth.position_m - [raw.stations[i] for i in raw.station], axis=1)
    corrected = apply_calibration(raw, read_venue(tmp_path / "venue.toml"))
    before_m, after_m = (np.median(np.abs(r.range_m - true_m)) for r in (raw, corrected))
    assert after_m < 0.9 * before_m
