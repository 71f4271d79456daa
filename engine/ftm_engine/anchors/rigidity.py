"""What the pattern of links alone says: which stations it holds, and which it holds one way.

Both answers are the same for almost all places of the stations, so random places serve.
"""

import itertools

import numpy as np
from scipy import sparse

from ftm_engine.arrays import Bools, Floats, Ints

_ZERO = 1e-6


def largest_rigid_part(ends: Ints, stations: int) -> Bools:
    """The most stations that cannot move against each other while all links keep their length."""
    xy, slopes, _ = _generic(ends, stations)
    values, vectors = np.linalg.eigh((slopes.T @ slopes).toarray())
    flexes = vectors[:, values < _ZERO**2]
    flex = (flexes @ np.random.default_rng(1).normal(size=flexes.shape[1])).reshape(-1, 2)
    stiff = np.abs(((xy[:, None] - xy) * (flex[:, None] - flex)).sum(axis=2)) < _ZERO**1.5
    parts: Bools = stiff[ends[:, 0]] & stiff[ends[:, 1]]
    return np.array(parts[parts.sum(axis=1).argmax()])


def largest_unique_part(ends: Ints, stations: int) -> Bools:
    """The most stations that the links fit in only one shape: none of them can fold over.

    Every shape that fits lies in the kernel of a random equilibrium stress's matrix. That kernel
    holds only the affine images of one shape if the graph is globally rigid (Connelly's test).
    """
    _, slopes, rng = _generic(ends, stations)
    stress = rng.normal(size=len(ends))
    inverse = np.linalg.pinv((slopes.T @ slopes).toarray(), _ZERO**2, hermitian=True)
    for _ in range(2):  # The second pass removes the first one's rounding errors.
        stress -= slopes @ (inverse @ (slopes.T @ stress))
    matrix, linked = np.zeros((stations, stations)), np.zeros((stations, stations), np.bool_)
    matrix[tuple(ends.T)], linked[tuple(ends.T)] = stress, True
    matrix, linked = matrix + matrix.T, linked | linked.T
    values, vectors = np.linalg.eigh(np.diag(matrix.sum(axis=1)) - matrix)
    kernel = vectors[:, np.abs(values) < _ZERO**1.5]

    best = np.zeros(stations, np.bool_)
    for one, other in ends.tolist():
        for third in itertools.islice(np.flatnonzero(linked[one] | linked[other]), 6):
            three = [one, other, third]
            if third not in (one, other) and not best[three].all():
                basis = np.linalg.qr(kernel[three].T)[0]
                part = np.linalg.norm(kernel - kernel @ basis @ basis.T, axis=1) < _ZERO
                is_shape = part.sum() > 3 or linked[third, [one, other]].all()
                best = part if is_shape and part.sum() > best.sum() else best
    return best


def _generic(ends: Ints, stations: int) -> tuple[Floats, sparse.csr_array, np.random.Generator]:
    """Random places, and their rigidity matrix: how each link's length changes with them."""
    rng = np.random.default_rng(0)
    xy = rng.random((stations, 2))
    span = xy[ends[:, 0]] - xy[ends[:, 1]]
    columns = (2 * ends[:, :, None] + np.arange(2)).ravel()
    entries = np.hstack([span, -span]).ravel(), columns, 4 * np.arange(len(ends) + 1)
    return xy, sparse.csr_array(entries, shape=(len(ends), 2 * stations)), rng
