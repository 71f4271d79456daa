"""Whether the stations can tell a position from its mirror image. Plain numpy, for any method.

Stations near one line give nearly the same ranges on both its sides. Here `stations_m` has the
shape (stations, 3) or (fixes, stations, 3), with NaN for a station that a fix does not use.
"""

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ftm_engine.arrays import Bools, Floats
from ftm_engine.fixes import Fixes, Notice, State

_Numbers: TypeAlias = NDArray[Any]
"""Real or complex."""

_TOLD_APART_SIGMAS = 4.0
"""Of two places whose ranges differ by this much, noise favours the wrong one 2% of the time."""
_LARGEST_DILUTION = 10.0
_REFINEMENTS = 2
_TINY = 1e-9
_MESSAGE = (
    "The stations in use stand nearly in a line or in one direction, so another position fits "
    "about as well. Such fixes say searching and have a wide sigma. Add a station off that line."
)


def doubt_m(
    stations_m: Floats,
    position_m: Floats,
    sigma_m: float | Floats,
    *,
    offset_unknown: bool = False,
) -> Floats:
    """The step in x and y from each position to another that fits as well; zero if there is none.

    `sigma_m` is the noise of a range: one value, or one a position. With `offset_unknown` only
    the differences between ranges count.
    """
    stations_m = np.broadcast_to(stations_m, (len(position_m), *stations_m.shape[-2:]))
    stations_m = stations_m[:, np.isfinite(stations_m[..., 0]).any(axis=0)]
    used = np.isfinite(stations_m[..., 0])
    count = np.maximum(used.sum(axis=1), 1)
    sigma = np.broadcast_to(sigma_m, len(position_m))
    # Places are complex numbers x + iy, counted from the position.
    offsets_m = np.where(used[..., None], stations_m - position_m[:, None], 0.0)
    places, rise_m2 = offsets_m[..., 0] + 1j * offsets_m[..., 1], offsets_m[..., 2] ** 2

    def mean(values: _Numbers) -> _Numbers:
        return np.asarray(values.sum(axis=1) / count)

    def centred(values: _Numbers) -> _Numbers:
        return np.asarray((values - mean(values)[:, None]) * used)

    def seen_from(place: _Numbers) -> tuple[Floats, _Numbers]:
        """The ranges at a place, and their gradients."""
        away = (place[:, None] - places) * used
        range_m = np.sqrt(away.real**2 + away.imag**2 + rise_m2)
        slope = away / np.maximum(range_m, _TINY)
        return (centred(range_m), centred(slope)) if offset_unknown else (range_m, slope)

    range_m, slope = seen_from(np.zeros(len(position_m)))
    total, skew = _information(slope)
    weakest = np.maximum((total - np.abs(skew)) / 2, _TINY**2)
    reach_m = np.minimum(sigma / np.sqrt(weakest), np.maximum(mean(np.abs(places)), sigma * 10))
    blind = 1j * np.exp(0.5j * np.angle(skew)) * reach_m
    doubt = np.where(weakest < _LARGEST_DILUTION**-2, blind, 0.0)

    centre = mean(places)
    line_squared = np.exp(1j * np.angle((centred(places) ** 2).sum(axis=1)))
    mirror = centre - line_squared * centre.conj()
    for _ in range(1 + _REFINEMENTS):
        mirror_range_m, mirror_slope = seen_from(mirror)
        gap_m = range_m - mirror_range_m
        misfit_m2 = (gap_m**2).sum(axis=1)
        # A second valley fits far better than the slopes at the position would have it.
        expected_m2 = ((slope.conj() * mirror[:, None]).real ** 2).sum(axis=1)
        rival = misfit_m2 < np.minimum((_TOLD_APART_SIGMAS * sigma) ** 2, expected_m2 / 9)
        doubt = np.where(rival & (np.abs(mirror) > np.maximum(np.abs(doubt), sigma)), mirror, doubt)
        mirror = mirror + _gauss_newton_step(mirror_slope, gap_m)
    return np.column_stack([doubt.real, doubt.imag])


def _information(slope: _Numbers) -> tuple[Floats, _Numbers]:
    """JᵀJ as its trace and xx − yy + 2i·xy. Its eigenvalues are (trace ± |the second|) / 2."""
    return (slope.real**2 + slope.imag**2).sum(axis=1), (slope**2).sum(axis=1)


def _gauss_newton_step(slope: _Numbers, gap_m: Floats) -> _Numbers:
    total, skew = _information(slope)
    total, pull = total + _LARGEST_DILUTION**-2, (slope * gap_m).sum(axis=1)
    return np.asarray(2 * (total * pull - skew * pull.conj()) / (total**2 - np.abs(skew) ** 2))


class GeometryFlag:
    """Marks doubtful fixes as searching, widens their ellipses, and gives one notice a stream."""

    def __init__(self) -> None:
        self._told = False

    def apply(self, fixes: Fixes, doubt_m: Floats) -> Fixes:
        """`doubt_m` is what the function of that name gives for these fixes."""
        doubtful: Bools = np.asarray(doubt_m.any(axis=1))
        if not doubtful.any():
            return fixes
        # The other place is right half of the time, which adds half its square to the covariance.
        sigma_m = fixes.sigma_m.copy()
        xy_m2 = fixes.rho_xy * sigma_m[:, 0] * sigma_m[:, 1] + doubt_m.prod(axis=1) / 2
        sigma_m[:, :2] = np.hypot(sigma_m[:, :2], doubt_m / np.sqrt(2))
        rho_xy = np.clip(xy_m2 / np.maximum(sigma_m[:, 0] * sigma_m[:, 1], _TINY), -1, 1)
        notices = fixes.notices
        if not self._told:
            notices += (Notice(int(fixes.row[doubtful.argmax()]), "weak-geometry", _MESSAGE),)
        self._told = True
        return replace(
            fixes,
            sigma_m=sigma_m,
            rho_xy=np.where(doubtful, rho_xy, fixes.rho_xy),
            state=np.where(doubtful, State.SEARCHING, fixes.state),
            notices=notices,
        )
