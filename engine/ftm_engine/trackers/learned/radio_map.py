"""Nearest neighbours in signal space (Liaison paper, section II.A.1), for tables and ranges.

The reference places are the surveyed points, or a finer grid interpolated between them. The fix
is the barycentre of the k nearest, or of all of them weighted by nearness. Cross-validation on
the surveyed points chooses among these.
"""

import itertools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ftm_engine.arrays import Bools, Floats, Ints
from ftm_engine.errors import UnsuitableError
from ftm_engine.metrics import ELLIPSE_95
from ftm_engine.signals import Fingerprints
from ftm_engine.survey.model import Survey
from ftm_engine.trackers.learned import interpolation as gp
from ftm_engine.trackers.learned.stored import Arrays, stored

SIGNALS = {"rss": ("rss",), "rtt": ("rtt",), "both": ("rss", "rtt")}
LEAST_POINTS = 4

_MOST_POINTS, _MOST_PLACES, _MOST_TRIAL_ROWS = 400, 3000, 600
_FOLDS = 10
_SMOOTHINGS = [(0.0, 0.0), *itertools.product((2.0, 4.0, 8.0), (0.01, 0.05, 0.3))]
"""The correlation length in pitches of the survey, or 0 for none, and the noise's share."""
_RULES = [(1, 0.0), (3, 0.0), (5, 0.0), (20, 0.0), (0, 0.5), (0, 1.0), (0, 2.0), (0, 4.0)]
"""k neighbours; or 0, and the temperature T of the weights exp(−d² / 2T)."""
_LEAST_SCALE = {"rss": 0.5, "rtt": 0.02, "heard": 0.3}


@dataclass(frozen=True)
class RadioMap:
    signal: str
    names: list[str]
    places: Floats
    expected: Floats
    """At each place, each feature of `features`."""
    scale: Floats
    """How far each feature usually lies from what is expected."""
    rule: tuple[int, float]
    pitch: float
    """The usual distance from a surveyed point to the next."""
    widening: float = 1.0
    """What the neighbours' spread is multiplied by, for an ellipse that held 95% in validation."""

    def locate(self, seen: Fingerprints) -> tuple[Bools, Floats, Floats]:
        """Which rows hear a surveyed access point; their positions, and variances xx, yy, xy."""
        values = features(seen, self.signal, self.names)
        usable = np.asarray(values[:, -len(self.names) :].any(axis=1))
        distances = _distances(values[usable], self.expected, self.scale)
        position, variances = _barycentres(distances, self.places, self.rule, self.pitch)
        return usable, position, self.widening * variances

    @classmethod
    def of(cls, survey: Survey, signal: str | None) -> Self:
        """The map of this signal, or the one that did best in validation."""
        if signal is None:
            there = [s for s in SIGNALS if f"fingerprint-{s}" in survey.models] or ["both"]
            signal = min(there, key=lambda s: _stored(survey, s)["validation"][0])
        arrays = _stored(survey, signal)
        k, temperature, pitch, widening = np.abs(arrays["settings"]).tolist()
        names, scale = arrays["names"].tolist(), np.maximum(arrays["scale"], 1e-3)
        if len(scale) != len(names) * (len(SIGNALS[signal]) + 1) or not (k >= 1 or temperature):
            raise UnsuitableError("the survey's radio map is damaged. Make the survey again.")
        places, expected = arrays["places"].astype(float), arrays["expected"].astype(float)
        return cls(signal, names, places, expected, scale, (int(k), temperature), pitch, widening)


def features(seen: Fingerprints, signal: str, names: list[str]) -> Floats:
    """The signals, NaN where unheard; then, for each access point, 1 if it was heard, else 0."""
    parts = [seen.values(part, names) for part in SIGNALS[signal]]
    return np.hstack([*parts, np.isfinite(parts).any(axis=0)])


def learn_radio_map(
    seen: Fingerprints, place: Floats, signal: str, least_cell: float = 0.0, run: int = 1
) -> Arrays:
    """Rows within `least_cell` make one point, and `run` points in a row share a fold."""
    heard = np.isfinite([seen.rss_dbm if s == "rss" else seen.range_m for s in SIGNALS[signal]])
    names = [name for name, column in seen.access_points.items() if heard[:, :, column].any()]
    values = features(seen, signal, names)
    point = gp.gather(place, least_cell, _MOST_POINTS)
    points, mean = gp.means(point, place), gp.means(point, values)
    if len(points) < LEAST_POINTS:
        raise UnsuitableError(
            f"fingerprints need {LEAST_POINTS} different places with truth, not {len(points)}."
        )
    apart = gp.squared_distances(points, points)
    pitch = float(np.median(np.sqrt(np.sort(apart, axis=1)[:, 1])))
    fold = np.arange(len(points)) // min(run, max(len(points) // _FOLDS, 1)) % _FOLDS
    rows = np.linspace(0, len(place) - 1, min(len(place), _MOST_TRIAL_ROWS)).astype(np.int64)
    least = np.repeat([_LEAST_SCALE[s] for s in (*SIGNALS[signal], "heard")], len(names))
    trial = _Trial(points, mean, pitch, fold, values[rows], place[rows], point[rows], least)
    _, smoothing, rule, scale, errors, variances = min(
        (outcome for smoothing in _SMOOTHINGS for outcome in trial.outcomes(smoothing)),
        key=lambda outcome: outcome[0],
    )
    places, expected = trial.references(smoothing, np.ones(len(points), dtype=np.bool_))
    (u, v), (xx, yy, xy) = errors.T, variances.T
    mahalanobis = (u * u * yy - 2 * u * v * xy + v * v * xx) / (xx * yy - xy * xy)
    distance = np.hypot(u, v)
    return {
        "names": np.array(names),
        "places": places,
        "expected": expected.astype(np.float32),
        "scale": scale,
        "settings": np.array([*rule, pitch, np.percentile(mahalanobis, 95) / ELLIPSE_95]),
        "validation": np.array([np.mean(distance**2) ** 0.5, *np.percentile(distance, [67, 95])]),
    }


class _Trial:
    """Locates a sample of the survey's rows, each with its own point's fold left out."""

    def __init__(
        self,
        points: Floats,
        mean: Floats,
        pitch: float,
        fold: Ints,
        values: Floats,
        place: Floats,
        point: Ints,
        least_scale: Floats,
    ) -> None:
        self._points, self._mean, self._pitch, self._least_scale = points, mean, pitch, least_scale
        order = np.argsort(fold[point], kind="stable")
        self._values, self._place = values[order], place[order]
        self._folds = [(fold != f, fold[point[order]] == f) for f in np.unique(fold[point])]
        self._grid, _ = gp.grid_near(points, pitch / 2, pitch, _MOST_PLACES)

    def references(self, smoothing: tuple[float, float], kept: Bools) -> tuple[Floats, Floats]:
        """The places, and the features expected there, from these points alone."""
        points, mean = self._points[kept], _filled(self._points[kept], self._mean[kept])
        length, noise = smoothing[0] * self._pitch, smoothing[1]
        if not length:
            return points, mean
        level = mean.mean(axis=0)
        weights = gp.coefficients(points, mean - level, length, noise)
        return self._grid, level + gp.matern(self._grid, points, length) @ weights

    def outcomes(self, smoothing: tuple[float, float]) -> list[tuple[Any, ...]]:
        """For each rule: the mean squared error, the settings, the errors and the spreads."""
        folds = [(rows, *self.references(smoothing, kept)) for kept, rows in self._folds]
        at_truth = [
            expected[gp.squared_distances(self._place[rows], places).argmin(axis=1)]
            for rows, places, expected in folds
        ]
        squares = (self._values - np.vstack(at_truth)) ** 2
        variance = np.nansum(squares, axis=0) / np.isfinite(squares).sum(axis=0).clip(1)
        scale = np.maximum(np.sqrt(variance), self._least_scale)
        distances = [(_distances(self._values[rows], e, scale), p) for rows, p, e in folds]
        outcomes = []
        for rule in _RULES:
            fixes = [_barycentres(d, places, rule, self._pitch) for d, places in distances]
            position, variances = (np.vstack(part) for part in zip(*fixes, strict=True))
            errors = position - self._place
            outcomes.append((np.mean(errors**2), smoothing, rule, scale, errors, variances))
        return outcomes


def _filled(points: Floats, mean: Floats) -> Floats:
    """Where an access point was never heard, its value at the nearest point where it was."""
    mean, apart = mean.copy(), gp.squared_distances(points, points)
    for column in mean.T:
        if (lacking := np.isnan(column)).any() and not lacking.all():
            column[lacking] = column[~lacking][apart[lacking][:, ~lacking].argmin(axis=1)]
    return np.nan_to_num(mean)


def _distances(values: Floats, expected: Floats, scale: Floats) -> Floats:
    """Squared, from each row to each place, over the features that the row has."""
    seen, wanted = np.nan_to_num(values / scale), expected / scale
    own = (seen**2).sum(axis=1, keepdims=True)
    return np.asarray(own - 2 * seen @ wanted.T + np.isfinite(values) @ (wanted**2).T)


def _barycentres(
    distances: Floats, places: Floats, rule: tuple[int, float], pitch: float
) -> tuple[Floats, Floats]:
    k, temperature = min(rule[0], len(places)), rule[1]
    if k:
        weight = np.zeros_like(distances)
        np.put_along_axis(weight, np.argpartition(distances, k - 1, axis=1)[:, :k], 1.0, axis=1)
    else:
        excess = distances - distances.min(axis=1, keepdims=True)
        weight = np.exp(-np.minimum(excess / (2 * temperature), 50))
    position, variances = gp.spread(weight, places)
    return position, variances + np.array([1, 1, 0]) * (pitch / 2) ** 2


def _stored(survey: Survey, signal: str) -> dict[str, NDArray[Any]]:
    shapes = {"places": "n 2", "expected": "n f", "scale": "f", "settings": "4", "validation": "3"}
    return dict(stored(survey, f"fingerprint-{signal}", names="a", **shapes))
