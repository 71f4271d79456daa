"""Stations joined by measured links, and the robust least squares that fits their places."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ftm_engine.arrays import Bools, Floats, Ints

_FREEDOM = 4.0
"""Links err by Student's t with this many degrees of freedom, so a wild one has little pull."""
_ITERATIONS = 100
_SETTLED_M = 3e-4
_SETTLED_COST = 1e-5
"""For each station."""
_LEAST_DAMPING = 1e-6


@dataclass(frozen=True)
class Network:
    """Stations are numbered from 0. Their places `xy_m` have the shape (stations, 2)."""

    height_m: Floats
    ends: Ints
    """Each link's two stations; shape (links, 2)."""
    range_m: Floats
    sigma_m: Floats

    def __len__(self) -> int:
        return len(self.height_m)

    def with_links(self, kept: Bools) -> Self:
        ends, range_m, sigma_m = self.ends[kept], self.range_m[kept], self.sigma_m[kept]
        return replace(self, ends=ends, range_m=range_m, sigma_m=sigma_m)

    def among(self, stations: Bools) -> Self:
        """Only these stations, numbered anew, and the links between them."""
        part = self.with_links(stations[self.ends[:, 0]] & stations[self.ends[:, 1]])
        return replace(
            part, height_m=self.height_m[stations], ends=(stations.cumsum() - 1)[part.ends]
        )

    def scaled(self, factor: float) -> Self:
        return replace(self, sigma_m=factor * self.sigma_m)

    def residual_m(self, xy_m: Floats) -> Floats:
        """Each link's range less the distance between its stations."""
        return self.range_m - self._spans(xy_m)[1]

    def costs_of(self, residual_m: Floats) -> Floats:
        return t_cost(residual_m / self.sigma_m)

    def cost(self, xy_m: Floats) -> float:
        return float(self.costs_of(self.residual_m(xy_m)).sum())

    def normal_equations(self, xy_m: Floats, free: Bools) -> tuple[Floats, Floats]:
        """JᵀWJ and JᵀWr over the free stations' coordinates, with the weights of Student's t."""
        span_m, distance_m = self._spans(xy_m)
        residual_m = self.range_m - distance_m
        weight = (_FREEDOM + 1) / (_FREEDOM * self.sigma_m**2 + residual_m**2)
        slope, size = np.hstack([span_m, -span_m]) / distance_m[:, None], 2 * free.sum() + 2
        number = np.where(free, free.cumsum() - 1, free.sum())  # The fixed ones share the last.
        at = (2 * number[self.ends][:, :, None] + np.arange(2)).reshape(-1, 4)
        blocks = weight[:, None, None] * slope[:, :, None] * slope[:, None]
        cells = size * at[:, :, None] + at[:, None]
        information = np.bincount(cells.ravel(), blocks.ravel(), size**2).reshape(size, size)
        pull = np.bincount(at.ravel(), ((weight * residual_m)[:, None] * slope).ravel(), size)
        return information[:-2, :-2].astype(float), pull[:-2].astype(float)

    def refined(self, xy_m: Floats, free: Bools | None = None) -> Floats:
        """The nearest minimum of the cost, by Levenberg-Marquardt. Only free stations move."""
        free = np.ones(len(self), np.bool_) if free is None else free
        if not free.any():
            return xy_m
        cost, damping = self.cost(xy_m), 1e-3
        for _ in range(_ITERATIONS):
            information, pull = self.normal_equations(xy_m, free)
            ridge = np.eye(len(pull)) / np.median(self.sigma_m) ** 2
            while True:
                step_m = np.linalg.solve(information + damping * ridge, pull).reshape(-1, 2)
                if not np.abs(step_m).max() >= _SETTLED_M:  # NaN ends the search too.
                    return xy_m
                trial_m = xy_m.copy()
                trial_m[free] += step_m
                if (trial_cost := self.cost(trial_m)) < cost:
                    break
                damping *= 10
            if cost - trial_cost < _SETTLED_COST * len(self):
                return trial_m
            xy_m, cost, damping = trial_m, trial_cost, max(damping / 3, _LEAST_DAMPING)
        return xy_m

    def _spans(self, xy_m: Floats) -> tuple[Floats, Floats]:
        one, other = self.ends.T
        span_m, rise_m = xy_m[one] - xy_m[other], self.height_m[one] - self.height_m[other]
        return span_m, np.sqrt((span_m**2).sum(axis=1) + rise_m**2 + 1e-12)


def t_cost(sigmas: Floats) -> Floats:
    """Twice the negative log-likelihood of errors this large, so that differences read like χ²."""
    return (_FREEDOM + 1) * np.log1p(sigmas**2 / _FREEDOM)
