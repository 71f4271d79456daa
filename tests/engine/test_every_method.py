"""What holds for every method of timing measurements, on input that is odd but legal."""

import functools
import math
from dataclasses import replace

import numpy as np
import pytest

from ftm_engine import CLIENT, Fixes, Options, Recording, UnsuitableError, locate, make_tracker
from ftm_engine.sim import Scenario, simulate
from ftm_engine.sim.fit import residuals_of
from ftm_engine.survey.learn import learn_survey
from ftm_engine.trackers.learned.training import with_range_models
from ftm_engine.trackers.registry import METHODS, why_unfit
from ftm_engine.tracking import track

KINDS = ("two-way", "broadcast")
PLAIN = [(kind, name) for kind in KINDS for name in METHODS if not why_unfit(kind, name)]
UTM_M = np.array([500_000.0, 5_400_000.0, 0.0])


@functools.cache
def walk(kind, duration=8):
    return simulate(Scenario(kind=kind, duration=duration, seed=1))


def renamed(rows, new_id):
    stations = {new_id(i): place for i, place in rows.stations.items()}
    ids = np.vectorize(lambda i: CLIENT if i == CLIENT else new_id(i), [np.int64])
    if rows.kind == "two-way":
        return replace(rows, station=ids(rows.station), stations=stations)
    return replace(rows, tx=ids(rows.tx), rx=ids(rows.rx), stations=stations)


@pytest.mark.parametrize(("kind", "method"), PLAIN)
def test_ids_origins_and_batches_do_not_matter(kind, method):
    rows = walk(kind).measurements
    odd = renamed(rows, lambda i: 2**62 - i)
    odd = replace(odd, stations={i: tuple(place + UTM_M) for i, place in odd.stations.items()})
    times = ["time_ps"] if kind == "two-way" else ["tod_ps", "toa_ps"]
    if method != "reference":  # Its authors' clock offsets are floats of seconds.
        odd = replace(odd, **{name: getattr(odd, name) + 8 * 10**18 for name in times})
    batches = [part for at in range(0, len(odd), 23) for part in (odd[at : at + 23], odd[:0])]
    fixes = Fixes.concatenate(list(track(make_tracker(kind, method), batches)))
    usual = locate(rows, method)
    assert len(usual) > 50
    assert np.array_equal(fixes.row, usual.row)
    assert np.array_equal(fixes.state, usual.state)
    np.testing.assert_allclose(fixes.position_m - UTM_M, usual.position_m, atol=0.01)
    np.testing.assert_allclose(fixes.sigma_m, usual.sigma_m, rtol=0.01)


@pytest.mark.parametrize(("kind", "method"), [case for case in PLAIN if case[1] != "particle"])
def test_a_station_with_the_clients_id_reaches_no_kernel(kind, method):
    rows = renamed(walk(kind).measurements, lambda i: i - 2)
    with pytest.raises(UnsuitableError, match="-1 stands for the client"):
        make_tracker(kind, method).update(rows)


@pytest.mark.parametrize("kind", KINDS)
def test_stations_that_were_never_placed_are_refused(kind):
    rows = walk(kind).measurements
    rows = replace(rows, stations={i: (0.0, 0.0, float(i)) for i in rows.stations})
    with pytest.raises(UnsuitableError, match="same x and y"):
        next(track(make_tracker(kind), [rows]))


@pytest.mark.parametrize(
    ("kind", "method"), [case for case in PLAIN if "start_m" in METHODS[case[1]].honours]
)
def test_a_start_may_be_an_array(kind, method):
    rows, start_m = walk(kind).measurements, walk(kind).truth.position_m[0]
    fixes, usual = (locate(rows, method, Options(start_m=s)) for s in (start_m, tuple(start_m)))
    assert np.array_equal(fixes.position_m, usual.position_m)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start_m": (1, 2)}, "start"),
        ({"start_m": (1, math.nan, 2)}, "start"),
        ({"height_m": math.nan}, "height"),
        ({"height_m": math.inf}, "height"),
        ({"lag_s": -1}, "lag"),
        ({"lag_s": math.nan}, "lag"),
        ({"seed": -1}, "seed"),
    ],
)
def test_senseless_options_are_refused(options, cause):
    with pytest.raises(UnsuitableError, match=f"the {cause} must be"):
        Options(**options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("lag_s", [math.ulp(0), math.inf])
def test_any_lag_gives_every_fix(kind, lag_s):
    rows = walk(kind).measurements
    assert np.array_equal(locate(rows, options=Options(lag_s=lag_s)).row, locate(rows).row)


@pytest.mark.parametrize("kind", KINDS)
def test_the_truth_still_serves_after_a_station_is_dropped(kind):
    whole = walk(kind, duration=25)
    rows = whole.measurements.without([1])
    loose, cut = Recording(rows, whole.truth), Recording(rows, whole.truth[rows.row])
    survey = learn_survey([loose])
    assert survey.station.tolist() == [2, 3, 4, 5, 6]
    assert np.array_equal(survey.nodes, learn_survey([cut]).nodes)
    assert np.array_equal(residuals_of(loose).error_m, residuals_of(cut).error_m)
    assert ("mlp-position" in with_range_models(survey, [loose]).models) == (kind == "two-way")
