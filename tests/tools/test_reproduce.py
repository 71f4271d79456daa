"""Each study's finding, on shortened copies of its scenario files."""

import json
import re

import numpy as np
import pytest

from ftm_engine.formats.database import read_database
from ftm_engine.formats.venue_file import read_venue
from ftm_engine.planning.placement import spots_anywhere
from ftm_engine.planning.site import Site
from ftm_engine.sim import World, ideal_channel, read_scenario
from ftm_engine.sim.channel import measure
from ftm_engine.sim.scenario import Scenario
from ftm_tools.studies import placement, table
from ftm_tools.studies.buildings import floor_plan_of, on_errands
from ftm_tools.studies.study import Materials

SCENARIOS = [path for path in sorted(table.SHIPPED.glob("*.toml")) if path.stem != "intel-office"]


def edit(path, old, new):
    text, count = re.subn(old, new, path.read_text())
    assert count
    path.write_text(text)


@pytest.fixture
def study(ftm, tmp_path):
    def run(name, *options, duration=None, seeds=1):
        table.lay_out(tmp_path)
        if duration:
            edit(tmp_path / f"{name}.toml", r"duration = \d+", f"duration = {duration}")
        result = ftm("reproduce", name, "--out", tmp_path, "--seeds", seeds, "--json", *options)
        assert result.exit_code == 0, result.stderr
        return [
            {method: np.array(list(figures.values())) for method, figures in row["ours"].items()}
            for row in json.loads(result.stdout)
        ]

    return run


def test_only_the_multi_user_schedule_can_do_without_clock_tracking(study):
    random, together, split = study("clocks")
    assert random["off"] > 3 * random["on"]
    assert together["off"] == pytest.approx(together["on"], rel=0.05)
    assert split["off"] > 1.25 * split["on"]
    assert split["off with 6"] < 0.85 * split["off"]


def test_our_simulated_clocks_resemble_intels_files(study, public_data):
    rows = study("clocks", "--data", public_data)
    assert [row["on"][0] for row in rows[1::2]] == pytest.approx([1.085, 1.055, 1.022], abs=0.01)
    for ours, theirs in zip(rows[::2], rows[1::2], strict=True):
        assert ours["on"] == pytest.approx(theirs["on"], rel=0.2)


def test_the_estimators_meet_our_bounds_and_not_the_papers(study):
    first, tracking, perfect, filtered = study("bounds", seeds=3)
    for row in (first, tracking):
        assert row["MLE"] == pytest.approx(row["bound"], rel=0.1)
        assert (row["MLE"] > 1.3 * row["the paper's bound"]).all()
    assert perfect["first fix"][1] > 1.1 * perfect["tracking"][1]
    assert (filtered["reference"] < tracking["bound"]).all()


def test_outliers_explain_the_real_recordings_tail(study, public_data):
    real = study("bounds", "--data", public_data, duration=10)[-1]
    assert real["reference"][1] > 3
    assert (real["without outliers"] < (1.5, 2.1)).all()


def test_smacof_gains_on_least_squares_where_there_are_outliers(study):
    usual, clean, wild, over_k = study("smacof", duration=30, seeds=2)
    for row in (usual, wild):
        assert row["SMACOF"] < 0.9 * row["nonlinear LS"] < 0.9 * row["linear LS"]
    assert clean["SMACOF"] == pytest.approx(clean["nonlinear LS"], rel=0.15)
    assert over_k["fitted errors"][1] < over_k["fitted errors"][3]


def test_kalman_beats_newton_and_the_paper_lies_between_bias_and_none(study):
    stated, inner, unbiased = study("kalman")
    for row in (stated, inner, unbiased):
        assert (row["Kalman"] < row["Newton"]).all()
    for method, paper_m in (("Newton", (1.2, 1.8)), ("Kalman", (0.9, 1.4))):
        assert (unbiased[method] < paper_m).all()
        assert (stated[method] > paper_m).all()


def test_long_slots_hurt_least_squares_and_walls_hurt_both(study):
    clear, traced, concrete = study("uwb")
    assert (np.diff(clear["LS"]) > 0).all()
    assert (clear["EKF"] < 0.6 * clear["LS"]).all()
    assert (traced["EKF"] > 3 * clear["EKF"]).all()
    assert concrete["EKF"][0] > 0.8 * concrete["LS"][0] > 3 * traced["LS"][0]


def test_particles_on_the_graph_are_about_as_good_as_free_ones(study):
    errors, costs = study("particles", duration=30, seeds=2)
    assert errors["graph"] == pytest.approx(errors["free"], rel=0.35)
    assert costs.keys() == errors.keys()


def test_six_planned_stations_beat_corners_and_a_grid(tmp_path):
    table.lay_out(tmp_path)
    six = next(placement.in_building(Materials(tmp_path, seeds=3), "slab")).ours
    for rival in ("corners", "grid"):
        assert six["planned"]["p67_m"] < six[rival]["p67_m"]
    venue = read_venue(tmp_path / "slab-planned-6.toml")
    assert len(venue.stations) == 6
    assert 500 < len(spots_anywhere(Site.of(venue), 2.2)) < 700  # Half of the image is margin.


def test_errands_cover_the_floor_and_cross_no_wall(tmp_path):
    scenario = read_scenario(table.SHIPPED / "wings.toml")
    plan = floor_plan_of(scenario, tmp_path / "floor.png")
    route_m = np.array(on_errands(scenario, plan).walk.route_m)
    column, row = ((route_m - (plan.x_m, plan.y_m)) / plan.cell_m).round().astype(int).T
    assert (plan.inside & ~plan.walls)[row, column].all()
    assert (np.ptp(route_m, axis=0) > 25).all()


def test_links_have_their_own_noise():
    channel = ideal_channel(1.0).model_copy(update={"link_noise": 2.0})
    world, zeros = World(Scenario(channel=channel)), np.zeros(4000, int)
    for receiver, sigma_m in ((1, 2), (world.first_client, 1)):
        paths = world.paths(zeros, zeros + receiver, zeros)
        _, length_m = measure(paths, channel.broadcast, np.random.default_rng(0))
        assert length_m.std() == pytest.approx(sigma_m, rel=0.05)


@pytest.mark.parametrize("path", SCENARIOS, ids=lambda path: path.stem)
def test_a_scenario_runs_as_it_is(ftm, tmp_path, path):
    assert ftm("simulate", path, "--duration", 5, "-o", tmp_path / "walk.csv").exit_code == 0
    assert len(read_database(tmp_path / "walk.csv").truth) > 5


def test_an_edited_file_is_used_kept_and_named(ftm, tmp_path):
    options = "reproduce", "clocks", "--seeds", 1, "--out", tmp_path / "new", "--markdown"
    before = ftm(*options)
    edit(path := tmp_path / "new/clocks.toml", "noise_m = 1.8", "noise_m = 0.2")
    after = ftm(*options)
    assert after.stdout.startswith("| study |")
    assert after.stdout != before.stdout
    assert "noise_m = 0.2" in path.read_text()
    assert "clocks.toml has been changed" in after.stderr
    assert "changed" not in before.stderr


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("clocks", '"broadcast"', '"two-way"', "takes broadcast"),
        ("clocks", "reach_m = 1000", "reach_m = 0.1", "nothing was heard"),
        ("bounds", "noise_m = 0.6", "noise_m = 0", "needs noise"),
        ("kalman", "reach_m = 1000", "reach_m = 0.1", "cannot run"),
        ("particles", '"square.toml"', '"uwb"', "list walls"),
    ],
)
def test_a_file_that_does_not_suit_its_study_gets_one_error(ftm, tmp_path, name, old, new, message):
    table.lay_out(tmp_path)
    edit(tmp_path / f"{name}.toml", old, new)
    result = ftm("reproduce", name, "--out", tmp_path, "--seeds", 1)
    assert result.exit_code != 0
    assert message in result.stderr
    assert not result.stdout
