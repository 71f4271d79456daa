"""From signals at surveyed places to signals everywhere near them, by a Gaussian process."""

import numpy as np

from ftm_engine.arrays import Floats, Ints


def squared_distances(a: Floats, b: Floats) -> Floats:
    """Between each point of `a` and each of `b`."""
    return np.asarray((a[:, None, 0] - b[:, 0]) ** 2 + (a[:, None, 1] - b[:, 1]) ** 2)


def matern(a: Floats, b: Floats, length: float) -> Floats:
    """The Matérn 3/2 correlation (Rasmussen and Williams, eq. 4.17, whose ℓ is √3 · length)."""
    r = np.sqrt(squared_distances(a, b)) / length
    return np.asarray((1 + r) * np.exp(-r))


def coefficients(points: Floats, values: Floats, length: float, noise: float) -> Floats:
    """`matern(places, points, length)` times these is the posterior mean (ibid., eq. 2.25)."""
    covariance = matern(points, points, length) + noise * np.eye(len(points))
    return np.asarray(np.linalg.solve(covariance, values))


def gather(places: Floats, least_cell: float, most: int) -> Ints:
    """Each place's point, numbered by first visit. Cells grow until there are `most` points."""
    extent = float(np.ptp(places, axis=0).max())
    cell = least_cell
    while True:
        keys = np.floor(places / cell) if cell else places
        _, first, point = np.unique(keys @ [1, 1j], return_index=True, return_inverse=True)
        if len(first) <= most:
            return np.argsort(np.argsort(first))[point]
        cell = max(1.2 * cell, extent / most)


def means(point: Ints, values: Floats) -> Floats:
    """The mean of each point's rows, leaving out NaN; NaN if nothing is left."""
    order = np.argsort(point, kind="stable")
    starts = np.searchsorted(point[order], np.arange(point.max() + 1))
    known = np.isfinite(values[order])
    sums = np.add.reduceat(np.where(known, values[order], 0), starts)
    with np.errstate(invalid="ignore"):
        return np.asarray(sums / np.add.reduceat(known, starts, dtype=np.int64))


def grid_near(points: Floats, step: float, reach: float, most: int) -> tuple[Floats, float]:
    """The nodes of a square grid within reach of a point, and its step, grown to keep to `most`."""
    low = points.min(axis=0)
    while True:
        span = np.arange(-np.ceil(reach / step), np.ceil(reach / step) + 1)
        nearest = np.round((points - low) / step)
        nodes = nearest[:, None] + np.stack(np.meshgrid(span, span), axis=-1).reshape(-1, 2)
        apart = np.linalg.norm(low + step * nodes - points[:, None], axis=2)
        keys = np.unique(nodes[apart <= 1.001 * max(reach, step)] @ [1, 1j])
        if len(keys) <= most:
            return low + step * np.column_stack([keys.real, keys.imag]), step
        step *= 1.25


def spread(weight: Floats, places: Floats) -> tuple[Floats, Floats]:
    """For each row of weights, the barycentre and the variances xx, yy and xy about it."""
    middle = places.mean(axis=0)
    x, y = (places - middle).T
    moments = weight @ np.column_stack([x, y, x * x, y * y, x * y]) / weight.sum(1, keepdims=True)
    mean = moments[:, :2]
    return middle + mean, moments[:, 2:] - mean[:, [0, 1, 0]] * mean[:, [0, 1, 1]]
