"""One station's error by place: a Gaussian process with heavy-tailed noise that varies by place.

    the error's score = the station's offset + field(place) + noise(place) · Student's t

The equations cited are those of Rasmussen and Williams, Gaussian Processes for Machine Learning.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ftm_engine.arrays import Floats, Ints
from ftm_engine.survey.trend import LEAST_SPREAD_M, Trend
from ftm_engine.units import Position

_FREEDOM = 4.0
"""Degrees of freedom of the noise."""
_LENGTH_M = 8.0
"""The distance over which the field's correlation falls to 1/e."""
_CONSTANT_SHARE = 0.3
"""The variance of a station's own offset, as a share of the field's."""
_NOISE_LENGTH_M = 2.0
_NOISE_PRIOR_SAMPLES = 2.0
_UNREPEATABLE_SHARE = 0.2
"""Of the noise's variance, which standing longer in one spot does not average away."""
_ROUNDS = 5

_SPACING_M = 0.5
_MOST_SPOTS = 1000
_MOST_NODES = 40_000
_FULL_WEIGHT_WITHIN_M = 0.5
_NO_WEIGHT_BEYOND_M = 2.5


class Field:
    """Samples of one station, gathered into spots so that a long walk costs what a short one does.

    All values are the trend's scores.
    """

    def __init__(self, station_m: Position, place_m: Floats, error_m: Floats, trend: Trend) -> None:
        self._station_m, self._trend = np.array(station_m), trend
        self._height_m = float(np.median(place_m[:, 2]))
        self._values = trend.score(np.linalg.norm(place_m - station_m, axis=1), error_m)
        self._spot = _spots(place_m[:, :2])
        self._path_m = np.unique(place_m[:, :2].round(1), axis=0)
        self._counts = np.bincount(self._spot).astype(float)
        sums = [self._sum(place_m[:, axis]) for axis in (0, 1)]
        self._spots_m = np.column_stack(sums) / self._counts[:, None]

    def grid(self, strength: float) -> tuple[Floats, NDArray[np.float32]]:
        """The first node and the spacing, and a `PlaceError` for each node.

        `strength` is the field's standard deviation before any sample is seen.
        """
        means, variances, squares = self._fit(strength)
        low_m = self._path_m.min(axis=0) - _NO_WEIGHT_BEYOND_M
        size_m = self._path_m.max(axis=0) + _NO_WEIGHT_BEYOND_M - low_m
        spacing_m = max(_SPACING_M, math.sqrt(size_m.prod() / _MOST_NODES), size_m.max() / 1000)
        columns, rows = np.ceil(size_m / spacing_m).astype(int) + 1
        grid_m = np.array([*low_m, spacing_m])
        nodes_m = node_places(grid_m, np.array([rows, columns]))
        away_m, _ = KDTree(self._path_m).query(nodes_m)
        fade = np.interp(away_m, [_FULL_WEIGHT_WITHIN_M, _NO_WEIGHT_BEYOND_M], [1, 0])
        field, sigma = np.zeros(len(nodes_m)), np.full(len(nodes_m), strength)
        noise = np.ones(len(nodes_m))
        factor = cho_factor(_covariance(self._apart(), strength) + np.diag(variances), lower=True)
        pulls = cho_solve(factor, means)
        near = np.flatnonzero(away_m < _NO_WEIGHT_BEYOND_M + spacing_m)
        for part in np.array_split(near, len(near) // 2000 + 1):
            apart_m = cdist(nodes_m[part], self._spots_m)
            cross = _covariance(apart_m, strength)
            field[part] = cross @ pulls  # Equation 2.25
            explained = np.square(solve_triangular(factor[0], cross.T, lower=True)).sum(axis=0)
            sigma[part] = np.sqrt(strength**2 * (1 + _CONSTANT_SHARE) - explained)  # Equation 2.26
            noise[part] = np.sqrt(self._noise_variance(_nearness(apart_m), squares))
        # The trend's transform grows exponentially, so it must not be taken beyond what was seen.
        field = field.clip(min(means.min(), 0), max(means.max(), 0))
        places_m = np.column_stack([nodes_m, np.full(len(nodes_m), self._height_m)])
        bias_m, slope_m = self._trend.error(
            np.linalg.norm(places_m - self._station_m, axis=1), field
        )
        noise_m = np.maximum(slope_m * noise, LEAST_SPREAD_M)
        nodes = [fade**2 * (3 - 2 * fade), bias_m, slope_m * sigma, noise_m]
        grid = np.column_stack(nodes).astype(np.float32).reshape(rows, columns, 4)
        return grid_m, grid

    def log_evidence(self, strength: float) -> float:
        """How well a field of this strength explains the spots' means (equation 2.30)."""
        means, variances, _ = self._first_guess()
        factor = cho_factor(_covariance(self._apart(), strength) + np.diag(variances))
        return float(-0.5 * means @ cho_solve(factor, means) - np.log(np.diag(factor[0])).sum())

    def _fit(self, strength: float) -> tuple[Floats, Floats, Floats]:
        """Expectation-maximisation over the outliers' weights and the noise by place.

        Gives each spot's robust mean, that mean's variance, and its sum of squared residuals.
        """
        apart_m = self._apart()
        covariance, nearness = _covariance(apart_m, strength), _nearness(apart_m)
        means, variances, noise = self._first_guess()
        for _ in range(_ROUNDS):
            inverse = np.linalg.inv(covariance + np.diag(variances))
            field = means - variances * (inverse @ means)
            doubt = variances - variances**2 * np.diag(inverse)
            squared = np.square(self._values - field[self._spot]) + doubt[self._spot]
            trust = (_FREEDOM + 1) / (_FREEDOM + squared / noise[self._spot])
            squares = self._sum(trust * squared)
            noise = self._noise_variance(nearness, squares)
            means, variances = self._spot_means(trust, noise)
        return means, variances, squares

    def _first_guess(self) -> tuple[Floats, Floats, Floats]:
        """Without a field, the noise shows in the steps from one sample to the next."""
        steps = np.abs(np.diff(self._values))
        scale = max(float(np.median(steps)) if len(steps) else 1.0, 0.05)
        trust = (_FREEDOM + 1) / (_FREEDOM + np.square(self._values - np.median(self._values)))
        noise = np.full(len(self._counts), scale**2)
        return *self._spot_means(trust, noise), noise

    def _spot_means(self, trust: Floats, noise: Floats) -> tuple[Floats, Floats]:
        trusted = self._sum(trust)
        variances = noise * (1 / trusted + _UNREPEATABLE_SHARE)
        return self._sum(trust * self._values) / trusted, variances

    def _noise_variance(self, nearness: Floats, squares: Floats) -> Floats:
        """The local mean square, drawn towards the station's own where samples are few."""
        prior = _NOISE_PRIOR_SAMPLES
        usual = (squares.sum() + prior) / (self._counts.sum() + prior)
        return np.asarray((nearness @ squares + prior * usual) / (nearness @ self._counts + prior))

    def _apart(self) -> Floats:
        return np.asarray(cdist(self._spots_m, self._spots_m))

    def _sum(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self._spot, values), np.float64)


def node_places(grid_m: Floats, shape: Ints) -> Floats:
    """The x and y of a grid's nodes, row by row."""
    return np.asarray(grid_m[:2] + grid_m[2] * np.indices(shape.tolist()).reshape(2, -1)[::-1].T)


def _spots(place_m: Floats) -> Ints:
    """Number each sample by its square, of the smallest size that leaves few enough squares."""
    size_m = _SPACING_M
    while True:
        squares = np.floor(place_m / size_m)
        _, spot = np.unique(squares[:, 0] + 1j * squares[:, 1], return_inverse=True)
        if spot.max() < _MOST_SPOTS:
            return spot
        size_m *= 1.3


def _covariance(apart_m: Floats, strength: float) -> Floats:
    """Exponential (equation 4.18), since an error jumps where a wall comes in the way."""
    return strength**2 * (np.exp(-apart_m / _LENGTH_M) + _CONSTANT_SHARE)


def _nearness(apart_m: Floats) -> Floats:
    return np.exp(-0.5 * np.square(apart_m / _NOISE_LENGTH_M))
