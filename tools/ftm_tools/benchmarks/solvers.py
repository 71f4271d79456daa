"""The snapshot solvers beside scipy and scikit-learn, on the same problems."""

from collections.abc import Callable, Iterator

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.trackers.snapshot.least_squares import nls
from ftm_engine.trackers.snapshot.mds import mds_smacof
from ftm_engine.trackers.snapshot.scaling import align, classical_scaling
from ftm_tools.benchmarks.figures import Figure, best_seconds

_STATIONS_M = np.array([(x, y, 0.0) for x in (0, 5, 11, 16) for y in (0, 6)])
"""Eight round a room of 16 m by 6 m, as in the paper on weighted MDS."""
_NOISE_M = 0.3


def figures(problems: int = 300) -> Iterator[Figure]:
    """Both sides solve every problem. The peers are spared what they do not have to do.

    scipy gets the Jacobian and one start, and scikit-learn gets its start for nothing.
    """
    rng = np.random.default_rng(1)
    true_m = rng.uniform((1, 1, 0), (15, 5, 0), (problems, 3))
    range_m = np.linalg.norm(true_m[:, None] - _STATIONS_M, axis=2)
    range_m = np.abs(range_m + rng.normal(0, _NOISE_M, range_m.shape))

    speed, gap_m = _race("nls", nls, "scipy least_squares", _scipy(range_m), range_m, 50)
    yield speed
    yield Figure(name="nls: largest gap to scipy", value=float(gap_m.max()), unit="m", at_most=1e-3)

    peer = _sklearn(range_m)
    speed, gap_m = _race("mds-smacof", mds_smacof, "scikit-learn smacof", peer, range_m, 20)
    yield speed
    # scikit-learn has no Huber weights and lets the stations move, so the noise parts the two.
    name = f"mds-smacof: median gap to scikit-learn, with {_NOISE_M} m of noise"
    yield Figure(name=name, value=float(np.median(gap_m)), unit="m", at_most=_NOISE_M / 4)


def _race(
    name: str,
    solve: Callable[[Floats, Floats, float], Floats],
    peer: str,
    solve_by_peer: Callable[[], Floats],
    range_m: Floats,
    at_least: float,
) -> tuple[Figure, Floats]:
    """The two speeds, and the distance between the two answers to each problem."""
    speed = Figure(
        name=name,
        value=len(range_m) / best_seconds(lambda: solve(_STATIONS_M, range_m, 0.0)),
        unit="fixes/s",
        peer=peer,
        peer_value=len(range_m) / best_seconds(solve_by_peer, repeats=2),
        at_least=at_least,
    )
    return speed, np.hypot(*(solve(_STATIONS_M, range_m, 0.0)[:, :2] - solve_by_peer()).T)


def _scipy(range_m: Floats) -> Callable[[], Floats]:
    from scipy.optimize import least_squares

    places_m = _STATIONS_M[:, :2]

    def misses(at_m: Floats, ranges: Floats) -> Floats:
        return np.asarray(np.hypot(*(at_m - places_m).T) - ranges)

    def slopes(at_m: Floats, ranges: Floats) -> Floats:
        return np.asarray((at_m - places_m) / np.hypot(*(at_m - places_m).T)[:, None])

    start_m = places_m.mean(axis=0)
    return lambda: np.array([least_squares(misses, start_m, slopes, args=(r,)).x for r in range_m])


def _sklearn(range_m: Floats) -> Callable[[], Floats]:
    from sklearn.manifold import smacof

    places_m, size = _STATIONS_M[:, :2], len(_STATIONS_M) + 1
    distance_m = np.zeros((len(range_m), size, size))
    distance_m[:, :-1, :-1] = np.linalg.norm(places_m[:, None] - places_m, axis=2)
    distance_m[:, -1, :-1] = distance_m[:, :-1, -1] = range_m
    pairs = list(zip(distance_m, classical_scaling(distance_m), strict=True))

    def solve() -> Floats:
        points_m = [smacof(matrix, init=start_m, n_init=1)[0] for matrix, start_m in pairs]
        return align(np.array(points_m), places_m)[:, -1]

    return solve
