from dataclasses import replace

import numpy as np
import pytest

from ftm_engine.errors import UnsuitableError
from ftm_engine.metrics import evaluate
from ftm_engine.sim import Scenario, grid_venue, ideal_channel, simulate_broadcast, simulate_two_way
from ftm_engine.survey.broadcast_errors import broadcast_errors
from ftm_engine.survey.file import read_survey, write_survey
from ftm_engine.survey.learn import learn_survey
from ftm_engine.survey.model import SurveyLookup, place_error
from ftm_engine.survey.unlabelled import learn_without_truth
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.stations import StationIndex
from ftm_engine.tracking import locate
from ftm_engine.truth import Recording
from ftm_engine.units import M_PER_PS, PS_PER_S

LEFT = [(1, 2), (7, 2), (7, 8), (1, 8)]
RIGHT = [(14, 2), (19, 2), (19, 8), (14, 8)]
NOISE_M = 0.5
SIMULATE = {"two-way": simulate_two_way, "broadcast": simulate_broadcast}


def shadow_m(station, place_m):
    """Station 2 is 3 m long beyond y = 5, and station 4 is 1.5 m long everywhere."""
    return (station == 2) * 1.5 * (1 + np.tanh(place_m[:, 1] - 5)) + (station == 4) * 1.5


def walk(kind="two-way", route=LEFT, seed=0, duration=300, shadow=shadow_m, noise_m=NOISE_M):
    channel = ideal_channel(noise_m)
    scenario = Scenario(seed=seed, duration=duration, walk={"route": route}, channel=channel)
    recording = SIMULATE[kind](scenario)
    rows, place_m = recording.measurements, recording.truth.position_m
    if kind == "two-way":
        rows = replace(rows, range_m=rows.range_m + shadow(rows.station, place_m))
    else:
        late_ps = np.where(rows.by_client, shadow(rows.tx, place_m) / M_PER_PS, 0)
        rows = replace(rows, toa_ps=rows.toa_ps + late_ps.astype(np.int64))
    return Recording(rows, recording.truth)


def no_shadow(station, place_m):
    return np.zeros(len(station))


def with_truth(recording, position_m):
    return Recording(recording.measurements, replace(recording.truth, position_m=position_m))


def errors_at(survey, station, *places):
    index = StationIndex()
    index.index(grid_venue().positions, np.array([station]))
    maps = SurveyLookup(survey, survey.kind).maps(index)
    return [place_error(maps, 0, float(x), float(y)) for x, y in places]


def fixes(recording, survey):
    return locate(recording.measurements, options=Options(height_m=1.4, survey=survey))


def error_m(recording, survey):
    return evaluate(fixes(recording, survey), recording).horizontal.p67_m


@pytest.fixture(scope="module", params=SIMULATE)
def survey(request):
    return learn_survey([walk(request.param)])


def test_the_bias_and_noise_are_learned_by_place(survey):
    for place, expected_m in (((4, 2), 0), ((4, 8), 3)):
        shadowed, long, clear = (errors_at(survey, station, place)[0] for station in (2, 4, 1))
        # A broadcast shows only differences: the client's clock takes what all stations share.
        assert shadowed.bias_m - clear.bias_m == pytest.approx(expected_m, abs=0.5)
        assert long.bias_m - clear.bias_m == pytest.approx(1.5, abs=0.5)
        assert survey.kind == "broadcast" or clear.bias_m == pytest.approx(0, abs=0.3)
        assert clear.noise_m == pytest.approx(NOISE_M, rel=0.35)
    assert survey.delay_s == 0


def test_away_from_the_path_the_uncertainty_grows_and_the_weight_goes(survey):
    on, beside, off, far, nowhere = errors_at(
        survey, 1, (4, 2), (4, 0.5), (4, -1.2), (1e9, 0), (np.nan, 0)
    )
    assert on.weight > 0.99
    assert 0.2 < beside.weight < 0.8
    assert off.weight == far.weight == nowhere.weight == 0
    assert beside.bias_sigma_m > 1.3 * on.bias_sigma_m


def test_another_walk_on_the_path_gains(survey):
    other = walk(survey.kind, LEFT[::-1], seed=1, duration=120)
    assert error_m(other, survey) < 0.7 * error_m(other, None)


def test_a_walk_off_the_path_is_not_harmed(survey):
    other = walk(survey.kind, RIGHT, seed=1, duration=120)
    assert error_m(other, survey) < 1.02 * error_m(other, None)


def test_a_survey_of_another_venue_changes_nothing_and_says_why(survey, caplog):
    other = walk(survey.kind, seed=1, duration=30)
    elsewhere = replace(survey, position_m=survey.position_m + 2, delay_s=1.0)
    elsewhere = replace(elsewhere, station=np.where(survey.station == 1, 99, survey.station))
    np.testing.assert_equal(fixes(other, elsewhere).position_m, fixes(other, None).position_m)
    assert "Station 1 is not in the survey" in caplog.text
    assert "stands 3.5 m from where it was surveyed" in caplog.text
    assert "another venue?" in caplog.text


def test_only_the_moved_station_loses_its_map(survey):
    moved = replace(survey, position_m=survey.position_m + (survey.station == 2)[:, None])
    assert errors_at(moved, 2, (4, 8))[0].weight == 0
    assert errors_at(moved, 4, (4, 8)) == errors_at(survey, 4, (4, 8))


def test_a_survey_of_the_other_kind_is_refused(survey):
    (kind,) = set(SIMULATE) - {survey.kind}
    with pytest.raises(UnsuitableError, match=f"learned from {survey.kind}.*these are {kind}"):
        fixes(walk(kind, duration=5), survey)


@pytest.mark.parametrize("kind", SIMULATE)
def test_pure_noise_teaches_no_bias(kind):
    nodes = learn_survey([walk(kind, shadow=no_shadow)]).nodes
    assert np.abs(nodes[:, 1]).max() < 0.2


def test_outliers_do_not_move_the_bias():
    def now_and_then(station, place_m):
        return 20.0 * (np.random.default_rng(0).random(len(station)) < 0.05)

    nodes = learn_survey([walk(shadow=now_and_then)]).nodes
    assert np.abs(nodes[:, 1]).max() < 0.4


@pytest.mark.parametrize(("late_s", "delay_s"), [(1.0, 1.0), (-1.0, 0.0)])
def test_late_time_stamps_are_found_and_late_truth_is_only_mended(late_s, delay_s):
    recording = walk(shadow=no_shadow, duration=600)
    time_s = recording.measurements.time_ps / PS_PER_S
    shifted_m = [np.interp(time_s + late_s, time_s, p) for p in recording.truth.position_m.T]
    survey = learn_survey([with_truth(recording, np.column_stack(shifted_m))])
    assert survey.delay_s == pytest.approx(delay_s, abs=0.15)
    assert np.abs(survey.nodes[:, 1]).max() < 0.25


def test_broadcast_errors_survive_a_step_of_the_clients_clock_and_gaps_in_the_truth():
    recording = walk("broadcast", shadow=no_shadow, duration=90)
    rows, place_m = recording.measurements, recording.truth.position_m.copy()
    stepped = rows.by_client & (rows.row > len(rows) // 2)
    place_m[len(rows) // 5 : len(rows) // 4] = np.nan
    found_m = broadcast_errors(replace(rows, toa_ps=rows.toa_ps + stepped * 10**10), place_m)
    assert np.isfinite(found_m).sum() > 0.8 * rows.by_client.sum()
    assert np.isnan(found_m[~rows.by_client | np.isnan(place_m[:, 0])]).all()
    assert np.nanstd(found_m) == pytest.approx(NOISE_M, rel=0.3)


@pytest.mark.parametrize("kind", SIMULATE)
def test_a_still_client_with_no_noise_gives_a_valid_file(kind, tmp_path):
    still = walk(kind, [(3, 3)], duration=40, shadow=no_shadow, noise_m=0)
    write_survey(tmp_path / "still", learn_survey([still]))
    (here,) = errors_at(read_survey(tmp_path / "still"), 1, (3, 3))
    assert (here.weight, here.bias_m) == pytest.approx((1, 0), abs=0.1)


def test_truth_without_z_needs_the_height():
    recording = walk(duration=60)
    flat = with_truth(recording, recording.truth.position_m * [1, 1, np.nan])
    with pytest.raises(UnsuitableError, match="height"):
        learn_survey([flat])
    expected = learn_survey([recording]).nodes
    np.testing.assert_allclose(learn_survey([flat], 1.4).nodes, expected, atol=1e-5)


def test_walks_that_cannot_make_one_survey_are_refused():
    first = walk(duration=5)
    moved = replace(first.measurements, stations={**first.measurements.stations, 3: (0, 0, 2.2)})
    for walks, cause in (
        ([], "at least one walk"),
        ([first], "no station has 20 measurements"),
        ([with_truth(first, first.truth.position_m * np.nan)], "no station has 20 measurements"),
        ([first, walk("broadcast", duration=5)], "walk 2 is broadcast"),
        ([first, Recording(moved, first.truth)], "station 3 stands 20.0 m from"),
    ):
        with pytest.raises(UnsuitableError, match=cause):
            learn_survey(walks)


def test_a_walk_without_truth_shows_which_station_disagrees():
    survey = learn_without_truth([walk().measurements], Options(height_m=1.4))
    (shadowed,), (clear,) = (errors_at(survey, station, (4, 8)) for station in (2, 1))
    assert shadowed.bias_m - clear.bias_m > 1.5
    assert clear.bias_sigma_m > 2 * errors_at(learn_survey([walk()]), 1, (4, 8))[0].bias_sigma_m


def test_a_walk_without_truth_extends_a_survey_and_leaves_its_paths_alone():
    labelled, bare = (
        walk(),
        [walk(route=r, seed=1, duration=120).measurements for r in (LEFT, RIGHT)],
    )
    survey = learn_without_truth(bare, Options(height_m=1.4), [labelled])
    known, new = errors_at(survey, 2, (4, 8), (16, 8))
    (before,) = errors_at(learn_survey([labelled]), 2, (4, 8))
    assert known[:3] == pytest.approx(before[:3], abs=0.25)
    assert 0.2 < new.weight < 0.4
