"""The papers' methods as trackers: on simulated streams, and on the public recordings."""

import functools
import itertools
from dataclasses import replace

import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import ExtendedKalmanFilter

from ftm_engine import (
    CLIENT,
    Fixes,
    Options,
    Ranges,
    State,
    UnsuitableError,
    evaluate,
    locate,
    make_tracker,
    read_database,
    read_fixes,
    write_database,
)
from ftm_engine.metrics import position_errors
from ftm_engine.sim import Scenario, grid_venue, ideal_channel, simulate_broadcast, simulate_two_way
from ftm_engine.trackers.classic.cv_ekf import CvEkf
from ftm_engine.trackers.classic.liaison import LiaisonKalman
from ftm_engine.trackers.snapshot.epochs import NewestRanges
from ftm_engine.trackers.snapshot.mle import MleFirstFix

BROADCAST = ["mle-first-fix", "mle-tracking", "tdoa"]
TWO_WAY = ["lls", "nls", "mds", "mds-smacof", "cv-ekf", "kalman"]
ALL = BROADCAST + TWO_WAY
SECOND = 10**12
ROOM = ((0, 0, 2.2), (20, 1, 2.3), (19, 14, 2.1), (1, 15, 2.2), (9, -2, 2.2), (11, 17, 2.4))
LINE = ((0, 0, 2.2), (7, 0.05, 2.2), (14, -0.05, 2.2), (21, 0, 2.2))


@functools.cache
def simulated(broadcast, places=ROOM, noise=0.0, route=((6, 5),), duration=20):
    stations = [{"id": 10 + i, "position": at} for i, at in enumerate(places)]
    scenario = Scenario(
        seed=3,
        duration=duration,
        venue={"client_height": 1.1, "station": stations},
        channel=ideal_channel(noise),
        walk={"route": route},
        clocks={"warm_up_ppb_s": 0, "wander_ppb_s": 0},
    )
    return (simulate_broadcast if broadcast else simulate_two_way)(scenario)


def errors(fixes, recording):
    return np.hypot(*position_errors(fixes, recording.truth)[:, :2].T)


@pytest.mark.parametrize("height", [1.1, None])
@pytest.mark.parametrize("method", ALL)
def test_exact_data_give_the_exact_position(method, height):
    recording = simulated(method in BROADCAST)
    rows = recording.measurements
    fixes = locate(rows, method, Options(height_m=height))
    client_rows = rows.row[rows.by_client]
    np.testing.assert_array_equal(fixes.row, client_rows[client_rows >= fixes.row[0]])
    assert len(fixes) > 0.9 * len(client_rows)
    late = fixes[len(fixes) // 2 :]
    # The simulator rounds ranges to a millimetre and stamps to a picosecond.
    assert errors(late, recording).max() < 0.002
    np.testing.assert_allclose(late.position_m[:, 2], 1.1, atol=0.02)
    assert (late.state == State.TRACKING).all()


@pytest.mark.parametrize("method", ALL)
def test_batches_do_not_matter(method):
    scenario = Scenario(seed=5, duration=6 if method in BROADCAST else 40)
    rows = (simulate_broadcast if method in BROADCAST else simulate_two_way)(scenario).measurements
    whole, tracker = locate(rows, method), make_tracker(rows.kind, method)
    cuts = np.cumsum([0, *np.random.default_rng(0).choice([0, 1, 1, 2, 23], 400)])
    cuts = [*cuts[cuts < len(rows)], len(rows)]
    parts = [tracker.update(rows[a:b]) for a, b in itertools.pairwise(cuts)]
    pieces = Fixes.concatenate([*parts, tracker.finish()])
    for name in ("row", "time_ps", "position_m", "sigma_m", "rho_xy", "state"):
        np.testing.assert_allclose(getattr(pieces, name), getattr(whole, name), atol=1e-6, rtol=0)
    assert pieces.notices == whole.notices


@pytest.mark.parametrize("method", ALL)
def test_the_ellipse_fits_the_errors_of_a_walk(method):
    recording = simulated(method in BROADCAST, noise=1.0, route=(), duration=120)
    fixes = locate(recording.measurements, method)
    score = evaluate(fixes, recording)
    assert score.inside_ellipse_95 > 0.85
    assert score.horizontal.p50_m < 1.5
    assert np.median(np.hypot(*fixes.sigma_m[:, :2].T)) < 3 * score.horizontal.p50_m


@pytest.mark.parametrize("method", ALL)
def test_stations_in_line_never_give_a_good_fix(method):
    recording = simulated(method in BROADCAST, places=LINE, noise=0.3)
    fixes = locate(recording.measurements, method, Options(height_m=1.1))
    assert (fixes.state == State.SEARCHING).all()
    assert np.median(fixes.sigma_m[:, 1]) > 4
    assert evaluate(fixes, recording).inside_ellipse_95 > 0.9
    assert [notice.kind for notice in fixes.notices] == ["weak-geometry"]


@pytest.mark.parametrize("method", TWO_WAY)
def test_ranges_recover_from_nonsense_gaps_and_steps(method):
    here, there = simulated(False), simulated(False, route=((15, 11),))
    range_m = here.measurements.range_m.copy()
    range_m[[20, 40, 60, 80]] = 1e8, -50, np.nan, 0
    for step_s in (20, 3600, -3600):
        later = replace(there.measurements, time_ps=there.measurements.time_ps + step_s * SECOND)
        rows = Ranges.concatenate([replace(here.measurements, range_m=range_m), later])
        fixes = locate(rows, method)
        assert len(fixes) == len(rows) - 2
        assert np.isfinite([fixes.position_m, fixes.sigma_m]).all()
        np.testing.assert_allclose(fixes.position_m[-1, :2], (15, 11), atol=0.3)


@pytest.mark.parametrize("step_ps", [10**6, 10**10, -(2**48)])
@pytest.mark.parametrize("node", [11, CLIENT])
@pytest.mark.parametrize("method", BROADCAST)
def test_broadcasts_recover_from_a_clock_step(method, node, step_ps):
    recording = simulated(True)
    rows = recording.measurements
    after = step_ps * (rows.row >= len(rows) // 2)
    rows = replace(
        rows,
        tod_ps=rows.tod_ps + after * (rows.tx == node),
        toa_ps=rows.toa_ps + after * (rows.rx == node),
    )
    fixes = locate(rows, method, Options(height_m=1.1))
    assert len(fixes) > 0.9 * rows.by_client.sum()
    sure = fixes[fixes.state == State.TRACKING]
    assert (errors(sure, recording) < 3 * np.hypot(*sure.sigma_m[:, :2].T)).all()
    assert errors(fixes[-50:], recording).max() < 0.05
    assert (fixes.state[-50:] == State.TRACKING).all()


@pytest.mark.parametrize("method", BROADCAST)
def test_a_walk_past_more_stations_than_there_is_room_for(method):
    channel = ideal_channel(0.5).model_copy(update={"reach_m": 28.0})
    walk = {"route": [(5, 5), (45, 45)], "speed_m_s": 1.4}
    recording = simulate_broadcast(
        Scenario(duration=35, venue=grid_venue(36), channel=channel, walk=walk)
    )
    fixes = locate(recording.measurements, method)
    assert evaluate(fixes, recording).horizontal.p95_m < 1.5


@pytest.mark.parametrize("method", BROADCAST)
def test_stations_that_hear_only_a_relay_are_enough(method):
    recording = simulated(True)
    rows = recording.measurements
    relayed = (rows.tx == 15) | (rows.rx == 15)
    fixes = locate(rows[relayed != rows.by_client], method, Options(height_m=1.1))
    assert errors(fixes[-50:], recording).max() < 0.01


@pytest.mark.parametrize("method", BROADCAST)
def test_without_links_the_command_says_why(method, ftm, tmp_path):
    rows = simulated(True).measurements
    own = rows[rows.by_client]
    write_database(tmp_path / "own.csv", own, simulated(True).truth[rows.by_client])
    result = ftm("locate", tmp_path / "own.csv", "--method", method)
    assert result.exit_code != 0
    assert "also hear each other" in result.stderr


def test_senseless_parameters_are_refused():
    for make, name in [
        (CvEkf, "sigma_m"),
        (CvEkf, "acceleration_m2_s3"),
        (LiaisonKalman, "step_s"),
        (LiaisonKalman, "nearest"),
        (MleFirstFix, "window_s"),
    ]:
        with pytest.raises(UnsuitableError, match=name):
            make(Options(), **{name: 0})


def test_the_window_holds_each_stations_newest_range():
    rng = np.random.default_rng(6)
    ids, times = rng.integers(5, 11, 200), np.cumsum(rng.integers(0, 9, 200)) * SECOND // 8
    stations = {i: (i, 0, 2) for i in range(5, 11)}
    rows = Ranges(
        row=np.arange(200), time_ps=times, station=ids, range_m=rng.random(200), stations=stations
    )
    found = NewestRanges(2.0, at_least=0).update(rows).of_stations(list(stations))
    expected = np.full((200, 6), np.nan)
    for k in range(200):
        for earlier in np.flatnonzero(times[: k + 1] >= times[k] - 2 * SECOND):
            expected[k, ids[earlier] - 5] = rows.range_m[earlier]
    np.testing.assert_array_equal(found, expected)


def walk_for_a_filter():
    recording = simulated(False, noise=0.3, route=(), duration=30)
    start = tuple(recording.truth.position_m[0])
    rows = recording.measurements
    places = np.array([rows.stations[i] for i in rows.station])
    # The filters start at the third row, which is the first with three stations.
    steps = np.diff(rows.time_ps[2:], prepend=rows.time_ps[2]) / SECOND
    plain = {"sigma_m": 0.3, "adapt": False, "near_m": np.inf}
    each = list(zip(steps, places[2:], rows.range_m[2:], strict=True))
    return rows, Options(height_m=1.1, start_m=start), plain, each


def test_cv_ekf_matches_filterpy():
    rows, options, plain, each = walk_for_a_filter()
    fixes = CvEkf(options, acceleration_m2_s3=0.7, **plain).update(rows)
    peer = ExtendedKalmanFilter(4, 1)
    peer.x, peer.P = np.array([*options.start_m[:2], 0, 0]), np.diag([4, 4, 1.96, 1.96])
    for k, (dt, place, range_m) in enumerate(each):
        peer.F = np.eye(4) + dt * np.eye(4, k=2)
        peer.Q = Q_continuous_white_noise(2, dt, 0.7, block_size=2, order_by_dim=False)
        peer.predict()
        away = [*peer.x[:2], 1.1] - place
        distance = np.linalg.norm(away)
        slope = np.array([[*away[:2] / distance, 0, 0]])
        peer.update(range_m, lambda _, h=slope: h, lambda _, d=distance: np.array([d]), R=0.09)
        np.testing.assert_allclose(fixes.position_m[k, :2], peer.x[:2], atol=1e-8)
        if fixes.state[k] == State.TRACKING:
            np.testing.assert_allclose(fixes.sigma_m[k, :2] ** 2, np.diag(peer.P)[:2], atol=1e-8)


def test_kalman_predicts_from_its_last_two_and_last_five_positions():
    rows, options, plain, each = walk_for_a_filter()
    fixes = LiaisonKalman(options, walk_m2_s=0.2, **plain).update(rows)
    x, p, velocity = np.array(options.start_m[:2]), 4 * np.eye(2), np.zeros(2)
    past, now, opened = [], 0.0, 0.0
    for k, (dt, place, range_m) in enumerate(each):
        if now + dt - opened >= 1:
            past, opened = [*past[-4:], (now, x)], now + dt
            if len(past) > 1:
                heading = x - past[-2][1]
                speed = np.linalg.norm(x - past[0][1]) / (now - past[0][0])
                velocity = speed * heading / np.linalg.norm(heading)
        now, x, p = now + dt, x + velocity * dt, p + 0.2 * dt * np.eye(2)
        away = [*x, 1.1] - place
        h = away[:2] / np.linalg.norm(away)
        gain = p @ h / (h @ p @ h + 0.09)
        x, p = x + gain * (range_m - np.linalg.norm(away)), p - np.outer(gain, h @ p)
        np.testing.assert_allclose(fixes.position_m[k, :2], x, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "methods", "rows", "median_m"),
    [(f"ctoa/{name}.csv", BROADCAST, 8000, 1.7) for name in ("RD", "SD", "SDMU", "SDSMU")]
    + [
        (f"ftm/Office{name}MHz.csv", TWO_WAY, 2000, 2.3)
        for name in ("1_80", "2_80", "4_80", "6_40")
    ],
)
def test_public_recordings(public_data, name, methods, rows, median_m):
    recording = read_database(public_data / name)
    recording = replace(recording, measurements=recording.measurements[:rows])
    for method in methods:
        fixes = locate(recording.measurements, method)
        score = evaluate(fixes, recording)
        assert score.coverage > 0.98, method
        assert score.horizontal.p50_m < median_m, method
        assert score.inside_ellipse_95 > 0.7, method
        assert np.mean(errors(fixes[fixes.state == State.TRACKING], recording) > 10) < 0.03, method


@pytest.mark.parametrize("method", ["tdoa", "kalman"])
def test_the_command_needs_no_option(method, ftm, tmp_path):
    recording = simulated(method in BROADCAST)
    write_database(tmp_path / "in.csv", recording.measurements, recording.truth)
    result = ftm("locate", tmp_path / "in.csv", "--method", method, "-o", tmp_path / "out.csv")
    assert result.exit_code == 0
    np.testing.assert_allclose(
        read_fixes(tmp_path / "out.csv").position_m[-1, :2], (6, 5), atol=0.05
    )


def test_tracking_outside_its_stations_allows_for_the_clocks_shared_error(public_data):
    recording = read_database(public_data / "ctoa/RD.csv")
    fixes = locate(recording.measurements.without([1, 2, 6]), "mle-tracking")
    assert evaluate(fixes, recording).inside_ellipse_95 > 0.8
