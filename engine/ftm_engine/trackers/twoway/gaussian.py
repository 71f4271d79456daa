"""Operations on one gait's Gaussian inside a hypothesis, and moments over all its gaits."""

from ftm_engine._jit import inner_kernel
from ftm_engine.trackers.twoway.state import GAITS, STATES, Bank, Hypothesis


@inner_kernel
def columns(bank: Bank) -> int:
    """How many columns of the mean and covariance are in use."""
    return int(STATES + 3 * bank.knots)


@inner_kernel
def mean_of(h: Hypothesis, i: int) -> float:
    total = 0.0
    for gait in range(GAITS):
        total += h.gait[gait] * h.mean[gait, i]
    return total


@inner_kernel
def covariance_of(h: Hypothesis, i: int, j: int) -> float:
    mean_i, mean_j, total = mean_of(h, i), mean_of(h, j), 0.0
    for gait in range(GAITS):
        spread = (h.mean[gait, i] - mean_i) * (h.mean[gait, j] - mean_j)
        total += h.gait[gait] * (h.cov[gait, i, j] + spread)
    return total


@inner_kernel
def transform(
    bank: Bank, h: Hypothesis, gait: int, i: int, j: int, matrix: tuple[float, float, float, float]
) -> None:
    """Multiply the states i and j by a 2×2 matrix, given by rows: x ← F·x, P ← F·P·Fᵀ."""
    a, b, c, d = matrix
    p, q = h.mean[gait, i], h.mean[gait, j]
    h.mean[gait, i], h.mean[gait, j] = a * p + b * q, c * p + d * q
    for k in range(columns(bank)):
        p, q = h.cov[gait, i, k], h.cov[gait, j, k]
        h.cov[gait, i, k], h.cov[gait, j, k] = a * p + b * q, c * p + d * q
    for k in range(STATES):
        p, q = h.cov[gait, k, i], h.cov[gait, k, j]
        h.cov[gait, k, i], h.cov[gait, k, j] = a * p + b * q, c * p + d * q


@inner_kernel
def relax(bank: Bank, h: Hypothesis, i: int, keep: float, mean: float, variance: float) -> None:
    """One Gauss-Markov step of state i towards N(mean, variance). With keep = 0, a fresh start."""
    for gait in range(GAITS):
        h.mean[gait, i] = mean + keep * (h.mean[gait, i] - mean)
        for k in range(columns(bank)):
            h.cov[gait, i, k] *= keep
        for k in range(STATES):
            h.cov[gait, k, i] *= keep
        h.cov[gait, i, i] += (1.0 - keep * keep) * variance


@inner_kernel
def add_to_gain(bank: Bank, h: Hypothesis, gait: int, i: int, slope: float) -> None:
    """Add one term of P·Hᵀ to `bank.gain`; H has only a few."""
    for k in range(columns(bank)):
        bank.gain[k] += slope * h.cov[gait, i, k]


@inner_kernel
def correct(bank: Bank, h: Hypothesis, gait: int, pull: float, shrink: float) -> None:
    """x += pull·g and P −= shrink·g·gᵀ, where g = P·Hᵀ is in `bank.gain`, which this clears.

    `pull` and `-shrink` are the first two derivatives of the measurement's log-likelihood by its
    predicted value (Masreliez 1975). With Gaussian noise they are ν/S and 1/S: a Kalman update.
    """
    width = columns(bank)
    for i in range(STATES):
        factor = shrink * bank.gain[i]
        if factor != 0.0:
            for k in range(width):
                h.cov[gait, i, k] -= factor * bank.gain[k]
    for knot in range(bank.knots):
        first = STATES + 3 * knot
        for axis in range(3):
            h.knot_cov[gait, knot, axis] -= shrink * bank.gain[first + axis] ** 2
        h.knot_cov[gait, knot, 3] -= shrink * bank.gain[first] * bank.gain[first + 1]
    for k in range(width):
        h.mean[gait, k] += pull * bank.gain[k]
        bank.gain[k] = 0.0
