import json
import subprocess
import sys
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest
from PIL import Image

from ftm_engine.formats.database import write_database
from ftm_engine.formats.fixes_file import read_fixes
from ftm_engine.sim import Scenario, simulate_broadcast, simulate_two_way

SCENARIO = Scenario(seed=5, duration=30)


@pytest.fixture(params=[simulate_broadcast, simulate_two_way], ids=["broadcast", "two-way"])
def walk(request, tmp_path):
    recording = request.param(SCENARIO)
    write_database(tmp_path / "walk.csv", recording.measurements, recording.truth)
    return tmp_path / "walk.csv"


def with_times(path, change):
    """A copy of a database with each time changed."""
    rows = [line.split(",") for line in path.read_text().splitlines()]
    for cells in rows:
        for column in (10, 11) if len(cells) == 15 else (0,):
            cells[column] = change(Decimal(cells[column]))
    copy = path.with_name("changed.csv")
    copy.write_text("".join(",".join(cells) + "\n" for cells in rows))
    return copy


def test_locate_then_evaluate(ftm, walk, tmp_path):
    fixes, picture = tmp_path / "fixes.csv", tmp_path / "run.png"
    assert ftm("locate", walk, "-o", fixes, "--plot", picture).exit_code == 0
    assert ftm("locate", walk).stdout == fixes.read_text()
    assert len(Image.open(picture).getcolors(1 << 20)) > 100

    score = json.loads(ftm("evaluate", fixes, "--truth", walk, "--json").stdout)
    assert score["horizontal"]["p67_m"] < 2.5
    assert score["coverage"] > 0.9
    table = ftm("evaluate", fixes, "--truth", walk, "--plot", tmp_path / "score.svg").stdout
    assert f"{score['horizontal']['p67_m']:.3f}" in table
    assert "<svg" in (tmp_path / "score.svg").read_text()


def test_the_truth_has_no_effect(ftm, tmp_path):
    recording = simulate_broadcast(SCENARIO)
    write_database(tmp_path / "with.csv", recording.measurements, recording.truth)
    write_database(tmp_path / "without.csv", recording.measurements)
    with_truth, without = (ftm("locate", tmp_path / n).stdout for n in ("with.csv", "without.csv"))
    assert with_truth == without != ""


@pytest.mark.parametrize("method", ["ekf", "reference"])
def test_unix_seconds_give_the_same_positions(ftm, walk, tmp_path, method):
    unix = with_times(walk, lambda time: str(time + 1_790_000_000))
    for path in (walk, unix):
        ftm("locate", path, "--method", method, "-o", path.with_suffix(".fixes"))
    plain, shifted = (read_fixes(path.with_suffix(".fixes")) for path in (walk, unix))
    assert np.abs(plain.position_m - shifted.position_m).max() < 1e-3
    assert shifted.origin_s >= 1_790_000_000


@pytest.mark.parametrize(
    ("change", "resolution"),
    [
        (lambda time: f"{time:.6f}", "1 µs, which is 300 m"),
        (lambda time: f"{float(time) + 1.79e9:.10f}", "238.4 ns, which is 71.5 m"),
    ],
    ids=["microseconds", "Unix time through a float"],
)
def test_coarse_stamps_give_no_fix(ftm, tmp_path, change, resolution):
    write_database(tmp_path / "walk.csv", simulate_broadcast(SCENARIO).measurements)
    result = ftm("locate", with_times(tmp_path / "walk.csv", change))
    assert (result.exit_code, result.stdout) == (1, "")
    assert resolution in result.stderr
    assert "two-way" in result.stderr


def test_too_few_stations(ftm, walk):
    result = ftm("locate", walk, "--exclude", "1,2,3,4")
    assert (result.exit_code, result.stdout) == (1, "")
    assert "walk.csv: a fix needs at least 3 stations, and the client heard only 2" in result.stderr


def test_a_failure_leaves_the_old_output(ftm, walk, tmp_path):
    lines = walk.read_text().count("\n")
    walk.write_text(walk.read_text() + "1,2,3\n")
    (tmp_path / "fixes.csv").write_text("old")
    result = ftm("locate", walk, "-o", tmp_path / "fixes.csv")
    assert f"line {lines + 1}: the row has 3 columns" in result.stderr
    assert (tmp_path / "fixes.csv").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fixes.csv", "walk.csv"]


def test_the_input_is_never_overwritten(ftm, walk):
    before = walk.read_bytes()
    assert "is also an input" in ftm("locate", walk, "-o", walk).stderr
    assert walk.read_bytes() == before


def test_the_venue_corrects_a_station_and_gives_the_height(ftm, tmp_path):
    rows = simulate_two_way(SCENARIO).measurements
    write_database(tmp_path / "right.csv", rows)
    write_database(tmp_path / "wrong.csv", replace(rows, stations={**rows.stations, 1: (9, 9, 9)}))
    venue = tmp_path / "venue.toml"
    venue.write_text(f"client_height = 1.1\n[[station]]\nid = 1\nposition = {[*rows.stations[1]]}")
    result = ftm("locate", tmp_path / "wrong.csv", "--venue", venue)
    assert result.stdout == ftm("locate", tmp_path / "right.csv", "--height", 1.1).stdout
    assert "the venue puts station 1" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--method", "magic"], "there is no method 'magic'"),
        (["--start", "1,2"], "give 3 values"),
        (["--height", "nan"], "not a finite number"),
        (["--plot", "run.docx"], "end its name in .png"),
        (["-o", "no/such/folder.csv"], "cannot write no/such/folder.csv: its folder does not"),
    ],
)
def test_bad_options(ftm, walk, arguments, message):
    result = ftm("locate", walk, *arguments)
    assert result.exit_code
    assert message in result.stderr


def python(code, *arguments):
    return subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)


@pytest.mark.parametrize("package", ["ftm_tools", "ftmd"])
def test_help_imports_nothing_heavy(package):
    done = python(
        f"import sys; from {package}.cli import main; main(['--help'], standalone_mode=False);"
        "print({'numpy', 'pandas', 'numba', 'pydantic', 'scapy'} & set(sys.modules))"
    )
    assert done.stdout.endswith("set()\n")


def test_a_missing_library_names_its_extra(tmp_path):
    code = "import sys; sys.modules['numba'] = None; from ftm_tools.cli import main; main()"
    done = python(code, "locate", tmp_path / "walk.csv")
    assert 'pip install ".[track]"' in done.stderr
    assert "Traceback" not in done.stderr
