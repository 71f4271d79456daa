"""A cloud of weighted particles. It knows neither how they move nor what is measured."""

import math
from typing import NamedTuple

import numpy as np

from ftm_engine.arrays import Floats, Ints

_RESAMPLE_UNDER = 0.5
"""The share of effective particles under which the cloud is drawn afresh."""
_APART_M = 3.0
_APART_SIGMAS = 4.5
"""Two parts of a cloud are separate places if their means are this far apart. Halving a uniform
cloud gives 3.5 of the halves' standard deviations, and halving a Gaussian one 2.6."""
_RIVAL_SHARE = 0.05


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
        mean_m = self.xy_m @ self.weight
        offset_m = self.xy_m - mean_m[:, None]
        covariance_m2 = (offset_m * self.weight) @ offset_m.T
        (xx, xy), (_, yy) = covariance_m2.tolist()
        if xx + yy > _RIVAL_SHARE * (1 - _RIVAL_SHARE) * _APART_M**2:
            angle = 0.5 * math.atan2(2 * xy, xx - yy)
            along_m = math.cos(angle) * offset_m[0] + math.sin(angle) * offset_m[1]
            if (cut_m := _gap(along_m, self.weight)) is not None:
                beyond = self.weight * (along_m > cut_m)
                lighter, heavier = sorted((beyond, self.weight - beyond), key=np.sum)
                shift_m = offset_m @ heavier / heavier.sum()
                rival_m = self.xy_m @ lighter / lighter.sum()
                return Summary(
                    mean_m + shift_m, covariance_m2 + np.outer(shift_m, shift_m), rival_m
                )
        return Summary(mean_m, covariance_m2, None)


def systematic_draw(weight: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Indices in proportion to the weights, each to within one copy."""
    cumulative = np.cumsum(weight)
    marks = (rng.random() + np.arange(count)) * (cumulative[-1] / count)
    return np.searchsorted(cumulative[:-1], marks, side="right")


def _gap(along_m: Floats, weight: Floats) -> float | None:
    """Where to cut centred values into two separate parts, if anywhere.

    The cut that leaves the least variance within the parts is the candidate (Otsu's method).
    """
    variance_m2 = float(weight @ along_m**2)
    step_m = math.sqrt(variance_m2) / 4
    bins = np.clip(along_m / step_m + 20, 0, 39).astype(np.intp)
    share = np.bincount(bins, weight, 40).cumsum()
    moment_m = np.bincount(bins, weight * along_m, 40).cumsum()
    balance = share * (1 - share)
    between_m2 = (balance > _RIVAL_SHARE * (1 - _RIVAL_SHARE)) * moment_m**2 / (balance + 1e-9)
    best = int(between_m2.argmax())
    least_m2 = max(_APART_M**2, _APART_SIGMAS**2 * (variance_m2 - between_m2[best]))
    return (best - 19) * step_m if between_m2[best] > max(balance[best], 1e-9) * least_m2 else None
