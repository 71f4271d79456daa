import json

import numpy as np
import pytest
from PIL import Image

from ftm_engine.formats.database import read_database
from ftm_engine.sim import Scenario, read_scenario, simulate


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "scenario.toml").write_text('duration = 90\n[walk]\ngait = "spline"\n')
    return tmp_path / "scenario.toml"


def error_m(ftm, walk, *options):
    fixes = walk.with_name("fixes.csv")
    assert ftm("locate", walk, "-o", fixes, *options).exit_code == 0
    return json.loads(ftm("evaluate", fixes, "--truth", walk, "--json").stdout)["horizontal"][
        "p67_m"
    ]


@pytest.mark.parametrize("kind", ["broadcast", "two-way"])
def test_the_file_holds_what_the_library_gives(ftm, scenario, tmp_path, kind):
    options = "--kind", kind, "--seed", 4, "--duration", 9, "--set", "channel.profile=uwb"
    assert ftm("simulate", scenario, *options, "-o", tmp_path / "walk.csv").exit_code == 0
    assert ftm("simulate", scenario, *options).stdout == (tmp_path / "walk.csv").read_text()
    same = {"walk": {"gait": "spline"}, "channel": {"profile": "uwb"}}
    made, read = (
        simulate(Scenario(kind=kind, seed=4, duration=9, **same)),
        read_database(tmp_path / "walk.csv"),
    )
    column = "toa_ps" if kind == "broadcast" else "range_m"
    assert np.array_equal(getattr(made.measurements, column), getattr(read.measurements, column))
    assert np.array_equal(made.truth.position_m, read.truth.position_m)


def test_a_fingerprint_table_can_be_located_from_another(ftm, scenario, tmp_path):
    table, survey = tmp_path / "table.csv", tmp_path / "survey"
    ftm("simulate", scenario, "--kind", "fingerprint", "--duration", 400, "-o", table)
    assert ftm("survey", table, "-o", survey).exit_code == 0
    ftm("simulate", scenario, "--kind", "fingerprint", "--set", "walk.gait=legs", "-o", table)
    assert error_m(ftm, table, "--survey", survey) < 2.5


def test_a_phone_walk_can_be_dead_reckoned(ftm, scenario, tmp_path):
    walk = tmp_path / "walk.txt"
    route = "--set", "walk.route=[[0,0],[12,0],[12,9],[0,9]]", "--set", "walk.speed_m_s=1.3"
    ftm("simulate", scenario, "--kind", "phone", "--duration", 70, *route, "-o", walk)
    assert error_m(ftm, walk, "--method", "dead-reckoning", "--start", "0,0,0") < 3.5


def test_a_fitted_scenario_can_be_simulated_and_drawn(ftm, scenario, tmp_path):
    walk, twin, picture = (tmp_path / name for name in ("walk.csv", "twin.toml", "picture.png"))
    ftm("simulate", scenario, "--kind", "two-way", "-o", walk)
    for command in (("fit", walk, "-o", twin), ("simulate", twin)):
        assert ftm(*command, "--plot", picture).exit_code == 0
        assert len(Image.open(picture).getcolors(1 << 20)) > 100
        picture.unlink()
    assert read_scenario(twin).kind == "two-way"


def test_an_empty_dataset_is_an_error_and_no_file(ftm, scenario, tmp_path):
    result = ftm("simulate", scenario, "--set", "channel.reach_m=0.01", "-o", tmp_path / "walk.csv")
    assert "nothing was heard" in result.stderr
    assert not (tmp_path / "walk.csv").exists()
