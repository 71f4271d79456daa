import sys
from dataclasses import replace

import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern
from sklearn.neighbors import KNeighborsRegressor

from ftm_engine import Options, Ranges, Recording, State, Truth, UnsuitableError, evaluate, locate
from ftm_engine.survey.file import read_survey, write_survey
from ftm_engine.trackers.learned import interpolation
from ftm_engine.trackers.learned.radio_map import RadioMap
from ftm_engine.trackers.learned.stored import survey_of
from ftm_engine.trackers.learned.training import learn_signals, with_range_models
from ftm_engine.trackers.registry import honoured, why_unfit
from tests.engine.phones.synthetic import table_text

GRID = [(x, y) for x in range(0, 11, 2) for y in range(0, 9, 2)]
BETWEEN = [(1, 1), (5, 3), (9, 1), (3, 7), (7, 5)]
STATIONS = {1: (0.0, 0.0, 2.0), 2: (14.0, 0.0, 2.0), 3: (14.0, 12.0, 2.0), 4: (0.0, 12.0, 2.0)}
BIAS_M = np.array([2.0, -1.0, 0.5, 3.0])


@pytest.fixture(scope="module")
def tables(read, tmp_path_factory):
    path = tmp_path_factory.mktemp("survey") / "s"
    write_survey(path, learn_signals([read(table_text(GRID))]))
    return Options(survey=read_survey(path)), read(table_text(BETWEEN, seed=1, repeats=20))


def ranges(seed, stations=STATIONS):
    """A Lissajous figure, ranged with an offset for each station and a scale of 1.1."""
    rng, row = np.random.default_rng(seed), np.arange(2400)
    t = row / 20
    true_m = np.c_[7 + 5 * np.sin(t / 5 + seed), 6 + 4 * np.sin(t / 7.3), np.full(len(t), 1.4)]
    distance_m = np.linalg.norm(true_m - np.array(list(stations.values()))[row % 4], axis=1)
    range_m = 1.1 * distance_m + BIAS_M[row % 4] + rng.normal(0, 0.15, len(t))
    rows = Ranges(
        row=row, time_ps=row * 50 * 10**9, station=row % 4 + 1, range_m=range_m, stations=stations
    )
    return Recording(rows, Truth(row=row, position_m=true_m))


def with_stations():
    places = np.array(list(STATIONS.values()))
    return replace(survey_of("two-way", {}), station=np.array(list(STATIONS)), position_m=places)


@pytest.fixture(scope="module")
def ranged():
    return Options(height_m=1.4, survey=with_range_models(with_stations(), [ranges(0)]))


def test_interpolation_agrees_with_scikit_learn():
    points, places = np.random.default_rng(0).uniform(0, 10, (2, 30, 2))
    values = np.sin(points)
    peer = GaussianProcessRegressor(Matern(3 * 3**0.5, nu=1.5), alpha=0.05, optimizer=None)
    ours = interpolation.matern(places, points, 3) @ interpolation.coefficients(
        points, values, 3, 0.05
    )
    assert ours == pytest.approx(peer.fit(points, values).predict(places))


def test_k_neighbours_agree_with_scikit_learn(read):
    train, test = read(table_text(GRID, repeats=1)), read(table_text(BETWEEN, seed=1)).measurements
    known, places = train.measurements.rss_dbm, train.truth.position_m[:, :2]
    expected = np.hstack([known, np.ones_like(known)])
    ours = RadioMap("rss", ["AP1", "AP2", "AP3"], places, expected, np.ones(6), (5, 0.0), 2.0)
    peer = KNeighborsRegressor(5).fit(known, places)
    assert ours.locate(test)[1] == pytest.approx(peer.predict(test.rss_dbm))


@pytest.mark.parametrize(
    ("signal", "within"), [("rss", 1.0), ("rtt", 0.4), ("both", 0.4), (None, 0.4)]
)
def test_fingerprints_resolve_places_between_the_surveyed_ones(tables, signal, within):
    options, test = tables  # The nearest surveyed place is 1.41 away.
    score = evaluate(locate(test.measurements, None, replace(options, signal=signal)), test)
    assert score.horizontal.p67_m < within
    assert score.coverage == 1


def test_an_unheard_access_point_is_not_a_far_one(tables):
    options, test = tables
    rows = test.measurements[np.arange(len(test.truth))]
    rows.range_m[:, 1] = rows.rss_dbm[:, 1] = np.nan
    rows.range_m[0] = rows.rss_dbm[0] = np.nan
    fixes = locate(rows, None, options)
    assert fixes.row[0] == 1
    assert evaluate(fixes, test).horizontal.p50_m < 0.7


def test_the_kalman_form_agrees_with_filterpy_and_restarts_after_a_jump(tables):
    options, test = tables
    raw = locate(test.measurements, "fingerprint", options)
    filtered = locate(test.measurements, "fingerprint-kalman", options)
    (sx, sy, _), xy = raw.sigma_m.T, raw.rho_xy * raw.sigma_m[:, :2].prod(axis=1)
    noises = np.array([[sx**2, xy], [xy, sy**2]]).transpose(2, 0, 1)
    peer = KalmanFilter(4, 2)
    peer.F, peer.H = np.eye(4) + np.eye(4, k=2), np.eye(2, 4)
    peer.Q = Q_continuous_white_noise(2, 1.0, 0.1, block_size=2, order_by_dim=False)
    peer.x, peer.P[:2, :2] = np.r_[raw.position_m[0, :2], 0, 0], noises[0]
    for k in range(1, 20):
        peer.predict()
        peer.update(raw.position_m[k, :2], noises[k])
        assert filtered.position_m[k, :2] == pytest.approx(peer.x[:2])
    assert filtered.position_m[60] == pytest.approx(raw.position_m[60])


def test_cell_id_gives_the_strongest_access_points_place(read):
    header = "X,Y,A RSS,B RSS\n"
    train = "0,0,-30,-90\n2,0,-30,-90\n9,9,-90,-30\n9,5,-90,-30\n"
    options = Options(survey=learn_signals([read(header + train)]))
    fixes = locate(read(header + ",,-50,-60\n,,-200,-85\n").measurements, "cell-id", options)
    assert fixes.position_m[:, :2] == pytest.approx(np.array([[1, 0], [9, 7]]), abs=1e-3)


def test_cell_id_gives_the_nearest_station():
    rows = ranges(1).measurements
    newest = np.lib.stride_tricks.sliding_window_view(rows.range_m, 4)
    nearest = rows.station[np.arange(len(newest)) + newest.argmin(axis=1)]
    assert locate(rows, "cell-id").position_m[3:, :2].tolist() == [
        list(STATIONS[i][:2]) for i in nearest
    ]


@pytest.mark.parametrize(
    "method", ["fingerprint", "fingerprint-kalman", "mlp-position", "mlp-range"]
)
def test_known_range_errors_are_learned_and_predicting_needs_no_scikit_learn(
    ranged, method, monkeypatch
):
    for name in [name for name in sys.modules if name.startswith("sklearn")]:
        monkeypatch.setitem(sys.modules, name, None)
    walk = ranges(1)
    plain = evaluate(locate(walk.measurements, "nls", honoured("nls", ranged)), walk)
    assert plain.horizontal.p67_m > 1.5
    assert evaluate(locate(walk.measurements, method, ranged), walk).horizontal.p67_m < 0.6


def test_a_survey_without_scikit_learn_says_what_it_lacks(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "sklearn.neural_network", None)
    walk = ranges(0)
    survey = with_range_models(
        with_stations(), [Recording(walk.measurements[:400], walk.truth[:400])]
    )
    assert "no model mlp-range: this needs sklearn" in caplog.text
    assert "lacks the model mlp-range" in why_unfit("two-way", "mlp-range", Options(survey=survey))


@pytest.mark.parametrize("method", ["mlp-position", "mlp-range"])
def test_the_networks_flag_stations_in_a_line(ranged, method):
    in_line = {i: (5.0 * i, 0.0, 2.0) for i in STATIONS}
    options = replace(ranged, survey=survey_of("two-way", ranged.survey.models))
    assert (
        locate(ranges(1, in_line).measurements[:99], method, options).state == State.SEARCHING
    ).all()


@pytest.mark.parametrize(
    "method", ["cell-id", "fingerprint", "fingerprint-kalman", "mlp-position", "mlp-range"]
)
def test_batches_do_not_matter(tables, ranged, streams_alike, method):
    streams_alike(ranges(1).measurements[:700], method, ranged)
    if not method.startswith("mlp"):
        streams_alike(tables[1].measurements, method, tables[0])


@pytest.mark.parametrize("method", ["fingerprint", "mlp-position", "mlp-range"])
def test_another_venue_is_refused(ranged, method):
    rows = ranges(1).measurements[:50]
    with pytest.raises(UnsuitableError, match=r"station 1 stands 3\.0 m from where"):
        locate(replace(rows, stations=STATIONS | {1: (3.0, 0.0, 2.0)}), method, ranged)
    others = replace(
        rows, station=rows.station + 9, stations={i + 9: p for i, p in STATIONS.items()}
    )
    with pytest.raises(UnsuitableError, match="no access point that was heard is in the survey"):
        locate(others, method, ranged)


def test_refusals(tables, ranged, read):
    assert "needs a survey" in why_unfit("fingerprint", "fingerprint")
    assert "learned from two-way" in why_unfit("fingerprint", "fingerprint", ranged)
    assert "only the signal rtt" in why_unfit(
        "two-way", "fingerprint", replace(ranged, signal="rss")
    )
    assert "Use --method cell-id, fingerprint" in why_unfit("fingerprint", "ekf")
    assert why_unfit("fingerprint", "cell-id", tables[0]) is None
    with pytest.raises(UnsuitableError, match="need 4 different places with truth, not 2"):
        learn_signals([read(table_text(GRID[:2]))])
    with pytest.raises(UnsuitableError, match="no row with truth hears"):
        learn_signals([read("X,Y,A RSS\n1,1,-200\n")])
    with pytest.raises(UnsuitableError, match="no row has a true position"):
        learn_signals([read("A RSS,B RSS\n-50,-60\n")])


def test_every_damaged_array_is_refused(ranged):
    for model, arrays in ranged.survey.models.items():
        method = model if model.startswith("mlp") else "fingerprint"
        for name, array in arrays.items():
            for damaged in (array[1:], np.full(array.shape, np.nan)):
                models = ranged.survey.models | {model: arrays | {name: damaged}}
                options = Options(survey=replace(ranged.survey, models=models))
                assert "damaged" in why_unfit("two-way", method, options), (model, name)
