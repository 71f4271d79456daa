"""A cloud of weighted particles. It knows neither how they move nor what is measured."""

import math
from typing import NamedTuple

import numpy as np

from ftm_engine._jit import kernel
from ftm_engine.arrays import Floats, Ints

_RESAMPLE_UNDER = 0.5
"""The share of effective particles under which the cloud is drawn afresh."""
_APART_M = 3.0
_APART_SIGMAS = 4.5
"""Two parts of a cloud are separate places if their means are this far apart. Halving a uniform
cloud gives 3.5 of the halves' standard deviations, and halving a Gaussian one 2.6."""
_LEAST_BALANCE = 0.05 * 0.95
"""The product of the parts' weights: one under 5% does not count."""
_BINS, _BIN = 40, 0.25


class Summary(NamedTuple):
    """Where a cloud says that the client is."""

    mean_m: Floats
    """x and y: of the heavier part if there are two, since the client is not between them."""
    covariance_m2: Floats
    """Of the whole cloud about `mean_m`; shape (2, 2)."""
    rival_m: Floats | None
    """The lighter part's mean, if there are two separate parts."""


class Cloud:
    """`state` has a column for each particle. Its rows 0 and 1 are x and y in metres."""

    def __init__(self, state: Floats, rng: np.random.Generator) -> None:
        self.state, self.rng = state, rng
        self.weight: Floats = np.full(state.shape[1], 1 / state.shape[1])

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def xy_m(self) -> Floats:
        """A view of shape (2, particles)."""
        return self.state[:2]

    def weigh(self, likelihood: Floats) -> float:
        """Bayes' rule; returns the evidence. If no particle survives, none changes, and it is 0."""
        weight = self.weight * likelihood
        evidence = float(weight.sum())
        if not 1e-300 < evidence < math.inf:
            return 0.0
        self.weight = weight / evidence
        return evidence

    def resample_if_thin(self) -> bool:
        """Draw the cloud afresh if a few particles hold most of the weight."""
        thin = bool(self.weight @ self.weight * len(self) * _RESAMPLE_UNDER > 1)
        if thin:
            self.state = self.state.take(systematic_draw(self.weight, len(self), self.rng), axis=1)
            self.weight = np.full(len(self), 1 / len(self))
        return thin

    def admit(self, newcomers: Floats, weight: Floats, share: float) -> None:
        """Give a share of the belief to other states, which have weights of any positive sum."""
        both = np.concatenate([(1 - share) * self.weight, share * weight / weight.sum()])
        drawn = systematic_draw(both, len(self), self.rng)
        self.state = np.hstack([self.state, newcomers]).take(drawn, axis=1)
        self.weight = np.full(len(self), 1 / len(self))

    def summary(self) -> Summary:
        x_m, y_m, xx, xy, yy = _moments(self.state[0], self.state[1], self.weight)
        mean_m, covariance_m2 = np.array([x_m, y_m]), np.array([[xx, xy], [xy, yy]])
        # The major axis, scaled to measure in its own standard deviations.
        angle = math.atan2(2 * xy, xx - yy) / 2
        major_m2 = (xx + yy + math.hypot(2 * xy, xx - yy)) / 2
        if major_m2 > _LEAST_BALANCE * _APART_M**2:
            u, v = math.cos(angle) / math.sqrt(major_m2), math.sin(angle) / math.sqrt(major_m2)
            along = _projected(self.state, x_m, y_m, u, v)
            cut, apart, within = _best_cut(along, self.weight)
            if apart**2 > max(_APART_M**2 / major_m2, _APART_SIGMAS**2 * within):
                beyond = self.weight * (along > cut)
                parts = sorted((beyond, self.weight - beyond), key=np.sum)
                rival_m, heavier_m = (self.xy_m @ part / part.sum() for part in parts)
                shift_m = heavier_m - mean_m
                return Summary(heavier_m, covariance_m2 + np.outer(shift_m, shift_m), rival_m)
        return Summary(mean_m, covariance_m2, None)


def systematic_draw(weight: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Indices in proportion to the weights, each to within one copy."""
    cumulative = np.cumsum(weight)
    marks = (rng.random() + np.arange(count)) * (cumulative[-1] / count)
    return np.asarray(np.searchsorted(cumulative[:-1], marks, side="right"))


@kernel
def _moments(x_m: Floats, y_m: Floats, weight: Floats) -> tuple[float, float, float, float, float]:
    """The mean and the covariance, summed about one particle so that far origins lose nothing."""
    x = y = xx = xy = yy = 0.0
    for i in range(len(weight)):
        dx, dy, w = x_m[i] - x_m[0], y_m[i] - y_m[0], weight[i]
        x, y = x + w * dx, y + w * dy
        xx, xy, yy = xx + w * dx * dx, xy + w * dx * dy, yy + w * dy * dy
    return x_m[0] + x, y_m[0] + y, xx - x * x, xy - x * y, yy - y * y


@kernel
def _projected(state: Floats, x_m: float, y_m: float, u: float, v: float) -> Floats:
    along = np.empty(state.shape[1])
    for i in range(len(along)):
        along[i] = u * (state[0, i] - x_m) + v * (state[1, i] - y_m)
    return along


@kernel
def _best_cut(along: Floats, weight: Floats) -> tuple[float, float, float]:
    """Otsu's threshold for values of mean 0 and variance 1.

    Returns it, the distance between the two parts' means, and the variance within them.
    """
    shares, moments = np.zeros(_BINS), np.zeros(_BINS)
    for i in range(len(weight)):
        k = int(min(max(along[i] / _BIN + _BINS / 2, 0.0), _BINS - 1.0))
        shares[k] += weight[i]
        moments[k] += weight[i] * along[i]
    share = moment = between = cut = apart = 0.0
    for k in range(_BINS):
        share, moment = share + shares[k], moment + moments[k]
        balance = share * (1.0 - share)
        if balance > _LEAST_BALANCE and moment**2 / balance > between:
            between, cut, apart = moment**2 / balance, (k + 1 - _BINS / 2) * _BIN, -moment / balance
    return cut, apart, 1.0 - between
