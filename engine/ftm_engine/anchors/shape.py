"""The shapes that the links of a rigid network give, in no frame. No stated place counts."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph

from ftm_engine.anchors.network import Network
from ftm_engine.arrays import Floats
from ftm_engine.robust import SIGMA_PER_MEDIAN
from ftm_engine.trackers.snapshot.scaling import classical_scaling

_STARTS = 30
_MOST_LINK_STARTS = 6000
"""Large networks get fewer starts: this many, divided by their links."""
_DROPPED_SHARE = 0.3
_SHAKE = 0.4
"""Of a usual link's length."""
_LEAST_SIGMA_M = 0.03
_USUAL_SIGMA_M = 1.0
"""Counts as one spare link, since a few that agree may do so by luck."""
AS_GOOD = 6.0
"""A shape whose cost is higher by less than this fits as well: odds of 1 to 20."""
_WORTH_KEEPING = 3 * AS_GOOD
_UNFOLDINGS = 8
_MOST_CIRCLES = 8


@dataclass(frozen=True)
class Shapes:
    network: Network
    """With the links' errors as found."""
    link_sigma_m: float
    """The error of an ordinary link."""
    fitting: list[Floats]
    """The best shape, and those that fit nearly as well. Most are folds of it."""


def find_shapes(network: Network, link_sigma_m: float | None = None) -> Shapes:
    """`network.sigma_m` is relative, and 1 for an ordinary link."""
    rng = np.random.default_rng(0)
    starts = min(max(_MOST_LINK_STARTS // len(network.ends), 3), _STARTS)
    shapes = [_start(network, k / starts, rng) for k in range(starts)]
    # From a lenient fit to a strict one, as the error that the best shape leaves comes down.
    sigma_m = max(_USUAL_SIGMA_M, link_sigma_m or 0.0)
    for _ in range(3):
        fitted = network.scaled(sigma_m)
        shapes = _distinct(fitted, shapes)
        shapes[0] = _unfolded(fitted, shapes[0])
        sigma_m = link_sigma_m or _link_sigma_m(network, shapes[0])
    if link_sigma_m is None:
        spare = _spare_links(network)
        sigma_m = math.sqrt((spare * sigma_m**2 + _USUAL_SIGMA_M**2) / (spare + 1))
    network = network.scaled(sigma_m)
    shapes = _distinct(network, shapes)
    most_cost = network.cost(shapes[0]) + _WORTH_KEEPING
    shapes += _moves(network, shapes[0], AS_GOOD)
    return Shapes(network, sigma_m, [xy_m for xy_m in shapes if network.cost(xy_m) < most_cost])


def _start(network: Network, boldness: float, rng: np.random.Generator) -> Floats:
    """Classical scaling of the shortest paths, which go round some links that may be wild."""
    rise_m = np.diff(network.height_m[network.ends])[:, 0]
    level_m = np.sqrt(np.maximum(np.maximum(network.range_m, 0) ** 2 - rise_m**2, 0.01))
    lengths_m = np.zeros((len(network), len(network)))
    dropped = rng.random(len(level_m)) < _DROPPED_SHARE * (boldness > 0)
    lengths_m[tuple(network.ends.T)] = level_m + dropped * np.median(level_m)
    xy_m = classical_scaling(csgraph.shortest_path(lengths_m, directed=False))
    # Even the first is shaken a little, since no gradient leads off an exact line.
    return xy_m + rng.normal(0, 0.01 + _SHAKE * boldness * np.median(level_m), xy_m.shape)


def _distinct(network: Network, shapes: list[Floats]) -> list[Floats]:
    """The minimum near each, the best first, and one of each cost."""
    by_cost = {round(network.cost(xy_m), 2): xy_m for xy_m in map(network.refined, shapes)}
    return [by_cost[cost] for cost in sorted(by_cost)]


def _unfolded(network: Network, xy_m: Floats) -> Floats:
    """Move stations that are caught on the wrong side of their neighbours."""
    for _ in range(_UNFOLDINGS):
        if not (better := _moves(network, xy_m, -0.01)):
            break
        moved_m = xy_m
        for shape_m in sorted(better, key=network.cost):
            moved_m = min(moved_m, np.where(shape_m != xy_m, shape_m, moved_m), key=network.cost)
        xy_m = network.refined(moved_m)
    return xy_m


def _moves(network: Network, xy_m: Floats, most_cost: float) -> list[Floats]:
    """Shapes with one station in another valley of the cost, which rises by at most so much.

    The candidates are where the circles about two of its neighbours cross.
    """
    place, shapes = xy_m @ (1, 1j), []
    for station in range(len(network)):
        own = network.with_links((network.ends == station).any(axis=1))
        other = own.ends.sum(axis=1) - station
        rise_m2 = (own.height_m[other] - own.height_m[station]) ** 2
        radius_m2 = np.maximum(own.range_m**2 - rise_m2, 0.0)
        a, b = np.argsort(radius_m2)[np.array(np.triu_indices(min(len(other), _MOST_CIRCLES), 1))]
        base = place[other[b]] - place[other[a]] + 1e-9
        along = 0.5 + (radius_m2[a] - radius_m2[b]) / (2 * np.abs(base) ** 2)
        across = np.sqrt(np.maximum(radius_m2[a] / np.abs(base) ** 2 - along**2, 0.0))
        crossing = (place[other[a]] + base * (along + np.outer([1j, -1j], across))).ravel()
        crossing = crossing[np.abs(crossing - place[station]) > 2 * own.sigma_m.min()]
        if not len(crossing):
            continue
        distance_m = np.sqrt(np.abs(crossing[:, None] - place[other]) ** 2 + rise_m2)
        costs = own.costs_of(own.range_m - distance_m).sum(axis=1)
        if costs.min() < own.cost(xy_m) + most_cost + AS_GOOD:
            moved_m = xy_m.copy()
            moved_m[station] = crossing[costs.argmin()].real, crossing[costs.argmin()].imag
            moved_m = own.refined(moved_m, np.arange(len(network)) == station)
            is_other = math.dist(moved_m[station], xy_m[station]) > own.sigma_m.min()
            if is_other and own.cost(moved_m) < own.cost(xy_m) + most_cost:
                shapes.append(moved_m)
    return shapes


def _spare_links(network: Network) -> int:
    return len(network.ends) - (2 * len(network) - 3)


def _link_sigma_m(network: Network, xy_m: Floats) -> float:
    """A fit can meet all but the spare links exactly, so only that many residuals count."""
    if not (spare := _spare_links(network)):
        return _USUAL_SIGMA_M
    largest_m = np.sort(np.abs(network.residual_m(xy_m) / network.sigma_m))[-spare:]
    return max(SIGMA_PER_MEDIAN * float(np.median(largest_m)), _LEAST_SIGMA_M)
