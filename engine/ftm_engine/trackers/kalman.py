"""In-place steps of a Kalman filter, on the leading `n` states of a mean `x` and covariance `p`.

A sparse transition is a few `shear` and `shrink` steps, each of which costs O(n).
"""

from ftm_engine._jit import inner_kernel
from ftm_engine.arrays import Floats


@inner_kernel
def shear(x: Floats, p: Floats, n: int, i: int, j: int, factor: float) -> None:
    """The transition x[i] += factor · x[j]."""
    x[i] += factor * x[j]
    for k in range(n):
        p[i, k] += factor * p[j, k]
    for k in range(n):
        p[k, i] += factor * p[k, j]


@inner_kernel
def shrink(x: Floats, p: Floats, n: int, i: int, factor: float) -> None:
    """The transition x[i] *= factor."""
    x[i] *= factor
    for k in range(n):
        p[i, k] *= factor
        p[k, i] *= factor


@inner_kernel
def restart(x: Floats, p: Floats, i: int, mean: float, variance: float) -> None:
    """Forget all that is known of one state."""
    for k in range(len(x)):
        p[i, k] = p[k, i] = 0.0
    x[i], p[i, i] = mean, variance


@inner_kernel
def correct(x: Floats, p: Floats, n: int, ph: Floats, innovation: float, variance: float) -> None:
    """The update for one measurement, given P·Hᵀ and the innovation's variance.

    The product is bracketed so that `p` stays exactly symmetric.
    """
    inverse = 1.0 / variance
    for i in range(n):
        own = ph[i]
        x[i] += own * inverse * innovation
        for j in range(n):
            p[i, j] -= (own * ph[j]) * inverse
