"""The solvers on plain arrays, each against an answer that is found another way."""

import numpy as np
import pytest
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import least_squares
from sklearn.manifold import smacof as sklearn_smacof

from ftm_engine import CLIENT, UnsuitableError
from ftm_engine.trackers.geometry import doubt_m
from ftm_engine.trackers.snapshot.least_squares import lls, nls
from ftm_engine.trackers.snapshot.mds import mds, mds_smacof
from ftm_engine.trackers.snapshot.mle import first_fix, tracking_fix
from ftm_engine.trackers.snapshot.scaling import align, classical_scaling, smacof
from ftm_engine.trackers.snapshot.tdoa import tdoa
from ftm_tools.benchmarks.solvers import figures

STATIONS = np.array(
    [[0, 0, 2.2], [20, 1, 2.3], [19, 14, 2.1], [1, 15, 2.2], [9, -2, 2.2], [11, 17, 2.4]]
)
SOLVERS = [lls, nls, mds, mds_smacof, tdoa]
HEIGHT = 1.1


def distances(points, stations=STATIONS):
    return np.linalg.norm(np.asarray(points)[..., None, :] - stations, axis=-1)


def clients(count, noise=0.0):
    rng = np.random.default_rng(count)
    points = rng.uniform((-3, -3, HEIGHT), (23, 18, HEIGHT), (count, 3))
    return points, distances(points) + rng.normal(0, noise, (count, len(STATIONS)))


def on_grid(cost):
    """The best place by brute force, to about a millimetre."""
    centre = np.array([10.0, 7.0])
    for half in (40, 2, 0.1):
        axis = np.linspace(-half, half, 161)
        grid = centre + np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        centre = grid[cost(np.column_stack([grid, np.full(len(grid), HEIGHT)])).argmin()]
    return centre


@pytest.mark.parametrize("height", [HEIGHT, None])
@pytest.mark.parametrize("solve", SOLVERS)
def test_exact_ranges_give_the_exact_position(solve, height):
    points, ranges = clients(60)
    ranges[np.arange(60), np.arange(60) % 6] = np.nan
    far = np.array([500_000, 6_000_000, 0])
    np.testing.assert_allclose(solve(STATIONS + far, ranges, height) - far, points, atol=2e-3)


@pytest.mark.parametrize("solve", SOLVERS)
def test_too_few_stations(solve):
    _, ranges = clients(3)
    ranges[1, 2:] = ranges[2] = np.nan
    found = solve(STATIONS, ranges)
    assert np.isfinite(found[0]).all()
    assert np.isnan(found[1:]).all()
    assert solve(STATIONS, ranges[:0]).shape == (0, 3)
    with pytest.raises(UnsuitableError, match="at least 3 stations"):
        solve(STATIONS[:2], ranges[:, :2])
    with pytest.raises(UnsuitableError, match="x, y and z"):
        solve(STATIONS[:, :2], ranges)


def test_nls_finds_the_global_minimum():
    stations = np.array([[0, 0, 2], [10, 1.5, 2], [20, 0, 2], [30, 1, 2]])
    ranges = distances(clients(12)[0], stations) + np.random.default_rng(1).normal(0, 1, (12, 4))
    for found, row in zip(nls(stations, ranges, HEIGHT), ranges, strict=True):

        def cost(points, row=row):
            return ((distances(points, stations) - row) ** 2).sum(axis=-1)

        assert cost(found) <= cost([*on_grid(cost), HEIGHT]) + 1e-9


def test_lls_solves_the_papers_system():
    _, ranges = clients(20, noise=0.2)
    design = np.column_stack([-2 * STATIONS[:, :2], np.ones(6)])
    known = ranges**2 - (STATIONS[:, 2] - HEIGHT) ** 2 - (STATIONS[:, :2] ** 2).sum(axis=1)
    expected = np.linalg.lstsq(design, known.T)[0][:2].T
    np.testing.assert_allclose(lls(STATIONS, ranges, HEIGHT)[:, :2], expected, atol=1e-9)


def test_mds_is_double_centring_and_procrustes():
    flat, places = STATIONS * (1, 1, 0), STATIONS[:, :2]
    _, ranges = clients(20, noise=0.3)
    for found, row in zip(mds(flat, ranges, 0.0), ranges, strict=True):
        matrix = np.block([[distances(flat, flat), row[:, None]], [row, 0]])
        centring = np.eye(7) - 1 / 7
        values, vectors = np.linalg.eigh(-centring @ matrix**2 @ centring / 2)
        relative = vectors[:, -2:] * np.sqrt(values[-2:])
        relative -= relative[:-1].mean(axis=0)
        turn, _ = orthogonal_procrustes(relative[:-1], places - places.mean(axis=0))
        np.testing.assert_allclose(found[:2], relative[-1] @ turn + places.mean(axis=0), atol=1e-8)


def test_mds_smacof_minimises_hubers_loss_and_resists_an_outlier():
    points, ranges = clients(40, noise=0.2)
    ranges[np.arange(40), np.arange(40) % 6] += 8
    found = mds_smacof(STATIONS, ranges, HEIGHT)
    gaps = []
    for at, row in zip(found, ranges, strict=True):
        limit = 1.5 * 1.4826 * np.median(np.abs(distances(at) - row))
        best = least_squares(
            lambda xy, row=row: distances([*xy, HEIGHT]) - row, at[:2], loss="huber", f_scale=limit
        )
        gaps.append(np.linalg.norm(best.x - at[:2]))
    assert max(gaps) < 0.01
    plain = nls(STATIONS, ranges, HEIGHT)
    errors = [np.median(np.linalg.norm(p - points, axis=1)) for p in (found, plain)]
    assert errors[0] < errors[1] / 2
    np.testing.assert_allclose(mds_smacof(STATIONS, ranges, HEIGHT, huber_k=1e9), plain, atol=1e-3)


def test_anchor_free_smacof_matches_scikit_learn():
    rng = np.random.default_rng(2)
    points = rng.uniform(0, 30, (9, 2))
    noise = np.triu(rng.normal(0, 0.5, (9, 9)), 1)
    matrix = distances(points, points) + noise + noise.T
    start = classical_scaling(matrix)
    expected, _ = sklearn_smacof(matrix, init=start, n_init=1, eps=1e-15, max_iter=2000)
    np.testing.assert_allclose(smacof(matrix), expected, atol=1e-4)


def test_anchor_free_smacof_with_gaps_and_an_outlier():
    points = np.random.default_rng(3).uniform(0, 30, (9, 2))
    matrix = distances(points, points)
    matrix[0, 1] = matrix[1, 0] = np.nan
    np.testing.assert_allclose(align(smacof(matrix), points[:3]), points, atol=1e-4)
    matrix[2, 5] = matrix[5, 2] = matrix[2, 5] + 6
    np.testing.assert_allclose(align(smacof(matrix, huber_k=1.5), points), points, atol=0.1)
    matrix[8] = matrix[:, 8] = np.nan
    with pytest.raises(UnsuitableError, match="joined"):
        smacof(matrix)
    with pytest.raises(UnsuitableError, match="symmetric"):
        smacof(np.triu(np.ones((4, 4))))


def test_tdoa_fits_the_differences_of_all_pairs():
    _, ranges = clients(5, noise=0.3)
    for found, row in zip(tdoa(STATIONS, ranges + 1e9, HEIGHT), ranges, strict=True):

        def cost(points, row=row):
            misses = distances(points) - row
            return ((misses[:, None] - misses[..., None]) ** 2).sum(axis=(1, 2))

        np.testing.assert_allclose(found[:2], on_grid(cost), atol=0.01)


def test_first_fix_is_the_grid_search_of_equation_21():
    rng = np.random.default_rng(4)
    links = [(i, j) for i in range(6) for j in range(6) if i != j and (i + j) % 5]
    tx, rx = np.array([(i, CLIENT) for i in (0, 1, 2, 3, 4, 0)] + links).T
    own, offsets = rx == CLIENT, rng.uniform(-3e6, 3e6, 6)
    design = np.eye(6)[rx] * ~own[:, None] - np.eye(6)[tx]
    sigma = np.where(own, 0.6, 1.2)
    inverse = np.diag(sigma**-2)
    to_offsets = np.linalg.solve(design.T @ inverse @ design, design.T @ inverse)
    b = inverse - inverse @ design @ to_offsets

    def paths(points):
        return np.where(own, distances(points)[..., tx], distances(STATIONS)[tx, rx])

    exact = paths([6, 9, HEIGHT])
    noisy = exact + rng.normal(0, sigma)
    found, clocks = first_fix(STATIONS, tx, rx, np.array([exact, noisy]) + design @ offsets, HEIGHT)
    np.testing.assert_allclose(found[0], [6, 9, HEIGHT], atol=1e-6)
    np.testing.assert_allclose(clocks[0], offsets, rtol=0, atol=1e-6)
    best = on_grid(lambda p: (((noisy - paths(p)) @ b) * (noisy - paths(p))).sum(axis=1))
    np.testing.assert_allclose(found[1, :2], best, atol=0.005)
    with pytest.raises(UnsuitableError, match="hear each other"):
        first_fix(STATIONS, tx[own], rx[own], exact[own])
    with pytest.raises(UnsuitableError, match="from 0"):
        first_fix(STATIONS, tx + 1, rx, exact)

    tracked = tracking_fix(STATIONS, distances([6, 9, HEIGHT]) - offsets, offsets, HEIGHT)
    np.testing.assert_allclose(tracked, [[6, 9, HEIGHT]], atol=1e-6)


def test_doubt_is_the_step_to_the_mirror_image():
    line = np.array([[0, 0, 2], [6, 8, 2], [12, 16, 2], [np.nan] * 3])
    beside, on = doubt_m(line, np.array([[10, 5, 1.0], [3, 4, 1.0]]), 1.0)
    np.testing.assert_allclose(beside, [-8, 6], atol=1e-6)
    assert on @ [6, 8] == pytest.approx(0, abs=1e-6)
    assert np.hypot(*on) > 5


def test_doubt_depends_on_the_noise_and_spares_good_geometry():
    bent, at = np.array([[0, 0, 2], [10, 1, 2], [20, 0, 2]]), np.array([[8, 7, 1.0]])
    assert doubt_m(bent, at, 1.0).any()
    assert not doubt_m(bent, at, 0.05).any()
    assert not doubt_m(STATIONS, clients(500)[0], 1.0).any()


def test_the_benchmarks_answers_agree():
    gaps = [figure for figure in figures(problems=12) if figure.unit == "m"]
    assert [figure.met for figure in gaps] == [True, True]
