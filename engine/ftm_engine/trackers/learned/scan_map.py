"""A radio map for phones' scans, which hear hundreds of access points, each only now and then.

A scan is a unit vector of squared strengths above −100 dBm, so that strong access points count
most and a phone's overall level counts little. A Gaussian process gives the vector expected at
each node of a grid, also some way off the surveyed paths, and how unsure that is. So a scan that
matches no surveyed place well is put where the survey is thin, not at the best bad match.
"""

import functools

import numpy as np

from ftm_engine.arrays import Bools, Floats
from ftm_engine.errors import UnsuitableError
from ftm_engine.signals import Fingerprints
from ftm_engine.survey.model import Survey
from ftm_engine.trackers.learned import interpolation as gp
from ftm_engine.trackers.learned.radio_map import LEAST_POINTS
from ftm_engine.trackers.learned.stored import Arrays, stored

_FLOOR_DBM = -100.0
_MOST_POINTS, _MOST_NODES, _MOST_ACCESS_POINTS = 1000, 20_000, 4000
_POINT_CELL_M, _STEP_M, _REACH_M = 2.0, 2.5, 35.0
_LENGTH_M, _NOISE = 40.0, 0.03
_SCATTER, _DOUBT = 0.37, 8.0
"""A scan's usual squared distance from the expected one: at best, and for each unit of variance."""
_SHARPNESS = 15.0
"""A node's weight is exp(−this · misfit), as if a scan had twice as many independent values."""
_LEAST_SIGMA_M = 3.0


def learn_scan_map(seen: Fingerprints, place_m: Floats) -> Arrays:
    counts = np.isfinite(seen.rss_dbm).sum(axis=0)
    common = np.sort(np.argsort(-counts, kind="stable")[:_MOST_ACCESS_POINTS])
    names = np.array(list(seen.access_points))[common[counts[common] > 1]]
    point = gp.gather(place_m, _POINT_CELL_M, _MOST_POINTS) if len(names) else np.zeros(1, int)
    if point.max() + 1 < LEAST_POINTS:
        raise UnsuitableError(f"fingerprints need scans at {LEAST_POINTS} places with truth.")
    vectors = _vectors(seen.values("rss", names.tolist()))
    return {
        "names": names,
        "points_m": gp.means(point, place_m),
        "vectors": gp.means(point, vectors).astype(np.float16),
    }


@functools.lru_cache(maxsize=1)
def scan_map_of(survey: Survey) -> "ScanMap":
    """Many walks are located with one survey, and its map takes longer than a short walk."""
    return ScanMap(survey)


class ScanMap:
    def __init__(self, survey: Survey) -> None:
        arrays = stored(survey, "fingerprint-scans", names="a", points_m="n 2", vectors="n a")
        self._names = arrays["names"].tolist()
        points_m, self._vectors = arrays["points_m"].astype(float), arrays["vectors"].astype(float)
        if len(points_m) > _MOST_POINTS:
            raise UnsuitableError("the survey's radio map is damaged. Make the survey again.")
        self.nodes_m, self.step_m = gp.grid_near(points_m, _STEP_M, _REACH_M, _MOST_NODES)
        # A node's vector is a mix of the points' vectors. Only the mix is ever formed.
        inverse = gp.coefficients(points_m, np.eye(len(points_m)), _LENGTH_M, _NOISE)
        correlation = gp.matern(self.nodes_m, points_m, _LENGTH_M)
        self._mix = correlation @ inverse
        self._squared_norm = np.vecdot(self._mix @ (self._vectors @ self._vectors.T), self._mix)
        self._scatter = _SCATTER + _DOUBT * (1 - np.vecdot(self._mix, correlation))
        self._keys, self._points_m = self._key(self.nodes_m.T), points_m

    def misfits(self, seen: Fingerprints) -> tuple[Bools, Floats]:
        """Which scans hear the survey, and their Gaussian misfit at each node less the least."""
        vectors = _vectors(seen.values("rss", self._names))
        usable = np.asarray(vectors.any(axis=1))
        squared = 1 - 2 * vectors[usable] @ self._vectors.T @ self._mix.T + self._squared_norm
        misfit = squared / self._scatter + np.log(self._scatter)
        return usable, misfit - misfit.min(axis=1, keepdims=True)

    def locate(self, seen: Fingerprints) -> tuple[Bools, Floats, Floats]:
        """Which scans hear a surveyed access point; their positions, and variances xx, yy, xy."""
        usable, misfit = self.misfits(seen)
        position_m, variances = gp.spread(np.exp(-_SHARPNESS * misfit), self.nodes_m)
        doubt_m2 = _LEAST_SIGMA_M**2 + self.unsurveyed_m2(position_m)
        return usable, position_m, variances + np.outer(doubt_m2, [1, 1, 0])

    def at(self, misfit: Floats, xy_m: Floats) -> Floats:
        """One scan's misfit at points of shape (2, n); off the grid, its worst."""
        keys = self._key(xy_m)
        node = np.searchsorted(self._keys[:-1], keys)
        return np.where(self._keys[node] == keys, misfit[node], misfit.max())

    def unsurveyed_m2(self, xy_m: Floats) -> Floats:
        """The squared distance from each position to the nearest surveyed place."""
        return np.asarray(gp.squared_distances(xy_m, self._points_m).min(axis=1))

    def _key(self, xy_m: Floats) -> Floats:
        """Grows from node to node, which are sorted by x and then y."""
        column, row = np.round((xy_m - self.nodes_m[0, :, None]) / self.step_m)
        return np.asarray(column * 2.0**26 + row)


def _vectors(rss_dbm: Floats) -> Floats:
    strength = np.fmax(rss_dbm - _FLOOR_DBM, 0) ** 2
    return np.asarray(strength / np.linalg.norm(strength, axis=1, keepdims=True).clip(1e-9))
