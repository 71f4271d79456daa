"""Multidimensional scaling with no anchors: coordinates from the distances between points.

Equation numbers are those of the paper on FTM with weighted MDS; see docs/paper-methods.md.
"""

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.errors import UnsuitableError
from ftm_engine.robust import SIGMA_PER_MEDIAN

HUBER_K = 1.5
LEAST_SIGMA_M = 0.05
"""Residuals this small never count as outliers, however small the others are."""


def classical_scaling(distance_m: Floats, dimensions: int = 2) -> Floats:
    """Centred coordinates from full distance matrices of shape (…, points, points); eq. 3 to 7."""
    squared = distance_m**2
    squared = squared - squared.mean(axis=-1, keepdims=True)
    values, vectors = np.linalg.eigh(-0.5 * (squared - squared.mean(axis=-2, keepdims=True)))
    largest = slice(None, -dimensions - 1, -1)
    return np.asarray(vectors[..., largest] * np.sqrt(np.maximum(values[..., None, largest], 0.0)))


def align(points_m: Floats, known_m: Floats) -> Floats:
    """Rotate, mirror and shift points in the plane so that the first ones best match `known_m`.

    The shapes are (…, points, 2) and (…, known, 2). Eq. 8 to 16, with the scale held at 1.
    """
    points, known = points_m @ (1, 1j), known_m @ (1, 1j)
    centre, count = known.mean(axis=-1, keepdims=True), known.shape[-1]
    points = points - points[..., :count].mean(axis=-1, keepdims=True)
    plain = (points[..., :count].conj() * (known - centre)).sum(axis=-1, keepdims=True)
    mirrored = (points[..., :count] * (known - centre)).sum(axis=-1, keepdims=True)
    moved = centre + np.where(
        np.abs(plain) >= np.abs(mirrored),
        points * np.exp(1j * np.angle(plain)),
        points.conj() * np.exp(1j * np.angle(mirrored)),
    )
    return np.stack([moved.real, moved.imag], axis=-1)


def smacof(
    distance_m: Floats,
    weights: Floats | None = None,
    *,
    dimensions: int = 2,
    start_m: Floats | None = None,
    huber_k: float | None = None,
    least_sigma_m: float = LEAST_SIGMA_M,
    iterations: int = 1000,
    tolerance_m: float = 1e-7,
) -> Floats:
    """The centred coordinates that minimise Σ weight · (distance − stated distance)².

    `distance_m` is one symmetric matrix, with NaN for a pair that was not measured. With
    `huber_k`, a residual beyond that many sigmas counts for less; sigma comes from the median
    residual. The default start is classical scaling, with the shortest paths for missing pairs.
    """
    size = len(distance_m)
    if distance_m.shape != (size, size) or not np.allclose(
        distance_m, distance_m.T, equal_nan=True
    ):
        raise UnsuitableError("the distances must form a symmetric matrix. Average the two ways.")
    measured = np.isfinite(distance_m) & ~np.eye(size, dtype=np.bool_)
    base = np.where(measured, 1.0 if weights is None else weights, 0.0)
    measured &= base > 0
    stated_m = np.where(measured, np.maximum(distance_m, 0.0), 0.0)
    paths_m = np.where(measured | np.eye(size, dtype=np.bool_), stated_m, np.inf)
    for via in range(size):
        paths_m = np.minimum(paths_m, paths_m[:, via, None] + paths_m[via])
    if size <= dimensions or not np.isfinite(paths_m).all():
        raise UnsuitableError(
            f"scaling needs more than {dimensions} points, all joined by measured distances."
        )
    if start_m is None:
        start_m = classical_scaling(np.where(measured, stated_m, paths_m), dimensions)

    points_m, weight = start_m, base
    inverse = np.linalg.inv(_laplacian(weight) + 1.0)
    for _ in range(iterations):
        now_m = np.linalg.norm(points_m[:, None] - points_m, axis=2)
        if huber_k is not None:
            miss_m = np.abs(stated_m - now_m)
            limit_m = huber_k * max(SIGMA_PER_MEDIAN * np.median(miss_m[measured]), least_sigma_m)
            weight = base * limit_m / np.maximum(miss_m, limit_m)
            inverse = np.linalg.inv(_laplacian(weight) + 1.0)
        # The Guttman transform, which minimises the majorant of eq. 25.
        pull = _laplacian(weight * stated_m / np.where(now_m > 0, now_m, np.inf))
        points_m, before_m = inverse @ (pull @ points_m), points_m
        if np.abs(points_m - before_m).max() < tolerance_m:
            break
    return points_m


def _laplacian(weight: Floats) -> Floats:
    return np.asarray(np.diag(weight.sum(axis=1)) - weight)
