"""Ties a shape to the venue's frame, and finds the stated positions that the links contradict."""

import math

import numpy as np

from ftm_engine.anchors.network import Network, t_cost
from ftm_engine.anchors.shape import AS_GOOD, Shapes
from ftm_engine.arrays import Bools, Floats
from ftm_engine.trackers.snapshot.scaling import align

_MOST_TRIALS = 300
_SUSPECTS = 6
_FALSE_ALARMS = 0.05
"""The chance that a venue with no fault has a station flagged, if links err as modelled."""
_ELSEWHERE_SIGMAS = 3.0
_FARTHEST_M = 1000.0
"""The sigma of a direction that the links say nothing of."""


def aligned(xy_m: Floats, target_m: Floats, used: Bools) -> Floats:
    """Turn, mirror and shift a shape so that the used stations come nearest to their targets."""
    return align(np.vstack([xy_m[used], xy_m]), target_m[used])[used.sum() :]


def robustly_aligned(xy_m: Floats, target_m: Floats) -> Floats:
    """The same by the stations that can be brought near theirs, which must be over half."""
    count = len(xy_m)
    threes = np.random.default_rng(0).random((_MOST_TRIALS, count)).argsort(axis=1)[:, :3]
    shapes_m = np.hstack([xy_m[threes], np.broadcast_to(xy_m, (_MOST_TRIALS, count, 2))])
    trials_m = align(shapes_m, target_m[threes])[:, 3:]
    misses_m2 = np.sort(((trials_m - target_m) ** 2).sum(axis=2))
    best = misses_m2[:, : max(count // 2 + 1, 3)].sum(axis=1).argmin()
    near_m2 = _ELSEWHERE_SIGMAS**2 * misses_m2[best, max(count // 2, 2)]
    return aligned(xy_m, target_m, ((trials_m[best] - target_m) ** 2).sum(axis=1) <= near_m2)


def choose_shape(shapes: Shapes, target_m: Floats) -> tuple[Floats, Bools]:
    """The shape that the targets favour, and the stations that they leave in two places.

    Like the mirror, a fold that the links leave open is the tie's to settle. NaN is no target.
    """
    given = np.isfinite(target_m[:, 0])
    costs = np.array([shapes.network.cost(xy_m) for xy_m in shapes.fitting])
    if given.sum() >= 3:
        for k, xy_m in enumerate(shapes.fitting):
            miss_m = np.hypot(*(robustly_aligned(xy_m[given], target_m[given]) - target_m[given]).T)
            costs[k] += t_cost(miss_m / shapes.link_sigma_m).sum()
    best_m, ambiguous = shapes.fitting[costs.argmin()], np.zeros(len(given), np.bool_)
    for k in np.flatnonzero(costs < costs.min() + AS_GOOD).tolist():
        apart_m = np.hypot(*(robustly_aligned(shapes.fitting[k], best_m) - best_m).T)
        ambiguous |= apart_m > _ELSEWHERE_SIGMAS * shapes.link_sigma_m
    return best_m, ambiguous


def pin_shape(shapes: Shapes, known_m: Floats) -> tuple[Floats, Bools]:
    """The same with the known stations held in their places, and in their frame."""
    known, network = np.isfinite(known_m[:, 0]), shapes.network
    starts = [aligned(xy_m, known_m, known) for xy_m in shapes.fitting]
    starts += [_mirrored(xy_m, known_m, known) for xy_m in starts]
    fits = [network.refined(np.where(known[:, None], known_m, xy_m), ~known) for xy_m in starts]
    best_m = min(fits, key=network.cost)
    rivals_m = np.array([m for m in fits if network.cost(m) < network.cost(best_m) + AS_GOOD])
    apart_m = np.linalg.norm(rivals_m - best_m, axis=2).max(axis=0)
    return best_m, apart_m > _ELSEWHERE_SIGMAS * shapes.link_sigma_m


def contradicted(network: Network, xy_m: Floats, stated_m: Floats, tolerance_m: float) -> Bools:
    """The stations whose links fit far better elsewhere, while the others stay as stated.

    It is a likelihood-ratio test. The worst station is set free first, so that it cannot put the
    blame on its neighbours. `xy_m` is the shape that the links alone give.
    """
    found_m, now_m = robustly_aligned(xy_m, stated_m), stated_m
    wrong = np.zeros(len(network), np.bool_)
    least_gain = 2 * math.log(len(network) / _FALSE_ALARMS)  # χ² with two degrees of freedom.
    while 2 * wrong.sum() <= len(network):
        costs = network.costs_of(network.residual_m(now_m))
        total = np.bincount(network.ends.ravel(), costs.repeat(2), len(network))
        blame = total / np.maximum(np.bincount(network.ends.ravel(), minlength=len(network)), 1)
        best_cost, best = costs.sum() - least_gain, None
        for station in np.argsort(np.where(wrong, 1.0, -blame))[: min(_SUSPECTS, (~wrong).sum())]:
            free = wrong | (np.arange(len(network)) == station)
            trial_m = network.refined(np.where(free[:, None], found_m, now_m), free)
            far = math.dist(trial_m[station], stated_m[station]) > tolerance_m
            if far and (cost := network.cost(trial_m)) < best_cost:
                best_cost, best = cost, (free, trial_m)
        if best is None:
            break
        wrong, now_m = best
    return wrong


def mirror_is_open(xy_m: Floats, target_m: Floats, used: Bools, sigma_m: float) -> bool:
    """Whether the tied shape's mirror image is another layout, and meets the targets as well."""
    image_m = _mirrored(xy_m, target_m, used)
    miss_m2, image_miss_m2 = (float(((m - target_m)[used] ** 2).sum()) for m in (xy_m, image_m))
    noise_m2 = max(sigma_m**2, miss_m2 / (2 * used.sum() - 3))
    differs = np.hypot(*(image_m - xy_m).T).max() > _ELSEWHERE_SIGMAS * sigma_m
    return bool(differs and image_miss_m2 - miss_m2 < _ELSEWHERE_SIGMAS**2 * noise_m2)


def _mirrored(xy_m: Floats, target_m: Floats, used: Bools) -> Floats:
    """The mirror image, turned and shifted to the targets."""
    image, target = (xy_m - xy_m[used].mean(axis=0)) @ (1, -1j), target_m[used] @ (1, 1j)
    turn = np.exp(1j * np.angle((image[used].conj() * (target - target.mean())).sum()))
    image = target.mean() + turn * image
    return np.column_stack([image.real, image.imag])


def sigmas_m(network: Network, xy_m: Floats, tied: Bools, pinned: Bools) -> Floats:
    """Each station's root mean square error, in the frame that the tied stations set."""
    information = network.normal_equations(xy_m, ~pinned)[0]
    covariance_m2 = np.linalg.inv(information + np.eye(len(information)) / _FARTHEST_M**2)
    if not pinned.any():
        # Take out the shift and turn that the tie takes out.
        x_m, y_m = (xy_m - xy_m[tied].mean(axis=0)).T
        motions = np.column_stack([np.tile(np.eye(2), (len(x_m), 1)), np.c_[-y_m, x_m].ravel()])
        left = np.eye(len(motions)) - motions @ np.linalg.pinv(motions * tied.repeat(2)[:, None])
        covariance_m2 = left @ covariance_m2 @ left.T
    sigma_m = np.zeros(len(network))
    sigma_m[~pinned] = np.sqrt(np.abs(covariance_m2.diagonal()).reshape(-1, 2).sum(axis=1))
    return sigma_m
