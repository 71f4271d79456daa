"""Cramér–Rao bounds on the horizontal error of one fix, at a known height.

For real Gaussian measurements with the mean μ and the covariance R, the Fisher information is
J = (∂μ/∂p)ᵀ R⁻¹ (∂μ/∂p). Equations 57 and 58 of the CToA paper have twice that, which is the form
for complex noise; their bounds are too small by √2.
"""

import numpy as np

from ftm_engine.arrays import Floats

_VAGUE = 1e-9
"""The information that stands for none, against that of a typical measurement."""
_ANGLES = (np.arange(32) + 0.5) * np.pi / 64


def slopes(client_m: Floats, station_m: Floats) -> Floats:
    """How each distance changes with the client's x and y. Both end in an axis of x, y and z."""
    offset_m = client_m - station_m
    distance_m = np.linalg.norm(offset_m, axis=-1, keepdims=True)
    return np.asarray(offset_m[..., :2] / np.maximum(distance_m, 1e-9))


def range_information(slope: Floats, sigma_m: Floats) -> Floats:
    """Of one range to each station; shape (points, 2, 2). An unheard station's sigma is inf."""
    return np.asarray(np.einsum("psi,psj,ps->pij", slope, slope, sigma_m**-2.0))


def clock_covariance(link_sigma_m: Floats, scale_m: float) -> Floats:
    """Of the stations' clock offsets, in m², once each has heard one beacon of every other.

    A link measures a difference of offsets (equation 11), so its information is a term of the
    graph's Laplacian. What is common to linked stations stays unknown.
    """
    weight = link_sigma_m**-2.0
    weight = weight + weight.T
    laplacian = np.diag(weight.sum(axis=1)) - weight
    return np.linalg.inv(laplacian + _VAGUE / scale_m**2 * np.eye(len(weight)))


def first_fix_information(slope: Floats, sigma_m: Floats, clocks_m2: Floats) -> Floats:
    """Of one beacon from each station, whose clocks have this covariance at each point.

    Adding the offsets' covariance to the noise is the Schur complement of equation 67.
    """
    scaled = slope / sigma_m[..., None]
    noise = clocks_m2 / sigma_m[:, :, None] / sigma_m[:, None, :] + np.eye(sigma_m.shape[1])
    return np.asarray(scaled.transpose(0, 2, 1) @ np.linalg.solve(noise, scaled))


def axis_variances(information: Floats) -> Floats:
    """The bound along its ellipse's long and short axes, in m²; inf where there is none."""
    strengths = np.linalg.eigvalsh(information)
    known = strengths > 1e3 * _VAGUE * strengths[:, 1:]
    return np.where(known, 1 / np.where(known, strengths, 1.0), np.inf)


def circular_error(variances_m2: Floats, probability: float = 0.5) -> Floats:
    """The radius that holds a Gaussian error with this probability: the CEP of equation 44.

    In polar form the error is a Rayleigh variable times a spread that depends on a uniform angle.
    """
    finite = np.isfinite(variances_m2).all(axis=1)
    spread_m2 = variances_m2[finite] @ np.array([np.cos(_ANGLES), np.sin(_ANGLES)]) ** 2
    squared_m2 = np.zeros((len(spread_m2), 1))
    for _ in range(12):  # Newton's method on a convex function, which cannot overshoot.
        tail = np.exp(-squared_m2 / (2 * spread_m2))
        beyond = tail.mean(axis=1, keepdims=True)
        rate = (tail / (2 * spread_m2)).mean(axis=1, keepdims=True) / beyond
        squared_m2 += np.log(beyond / (1 - probability)) / rate
    radius_m = np.full(len(variances_m2), np.inf)
    radius_m[finite] = np.sqrt(squared_m2[:, 0])
    return radius_m
