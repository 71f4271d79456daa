"""The bound that a layout gives at each of many points."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ftm_engine.arrays import Floats, Ints
from ftm_engine.errors import UnsuitableError
from ftm_engine.measurements import MIN_STATIONS
from ftm_engine.planning.bounds import (
    axis_variances,
    circular_error,
    clock_covariance,
    first_fix_information,
    range_information,
    slopes,
)
from ftm_engine.planning.site import Site

NEAREST = 32
"""Stations beyond the nearest so many add next to nothing, and are left out."""
_NO_FIX_SIGMAS = 1000.0


@dataclass(frozen=True, eq=False)
class Forecast:
    """One entry a point. Where there is no fix, the bounds are inf."""

    variances_m2: Floats
    """Along the long and the short axis of the error ellipse."""
    heard: Ints
    """How many stations the client hears."""

    @property
    def rms_m(self) -> Floats:
        return np.asarray(np.sqrt(self.variances_m2.sum(axis=1)))

    def cep_m(self, probability: float = 0.5) -> Floats:
        return circular_error(self.variances_m2, probability)


def forecast(site: Site, stations_m: Floats, points_m: Floats, nearest: int = NEAREST) -> Forecast:
    """The bound on a fix from one measurement of each of the nearest stations."""
    index = nearest_stations(stations_m, points_m, nearest)
    client_m, near_m = points_m[:, None], stations_m[index]
    slope, sigma_m = slopes(client_m, near_m), site.sigma_m(client_m, near_m)
    if site.mode == "first-fix":
        clocks_m2 = clock_covariance(site.link_sigma_m(stations_m), site.air.sigma_m)
        near_clocks_m2 = clocks_m2[index[:, :, None], index[:, None, :]]
        information = first_fix_information(slope, sigma_m, near_clocks_m2)
    else:
        information = range_information(slope, sigma_m)
    variances_m2, heard = axis_variances(information), np.isfinite(sigma_m).sum(axis=1)
    variances_m2[heard < MIN_STATIONS] = np.inf  # Two circles cross twice, which no bound shows.
    variances_m2[variances_m2[:, 0] > (_NO_FIX_SIGMAS * site.air.sigma_m) ** 2] = np.inf
    return Forecast(variances_m2, heard)


def nearest_stations(stations_m: Floats, points_m: Floats, most: int) -> Ints:
    """Indices, nearest first; shape (points, stations)."""
    if not len(stations_m):
        raise UnsuitableError("the venue has no stations. Add some, or choose them with --place.")
    ranks = list(range(1, min(most, len(stations_m)) + 1))
    return np.asarray(KDTree(stations_m).query(points_m, ranks)[1], np.int64)


def share_within(bounds_m: Floats, share: float) -> float:
    """The smallest bound that holds on this share of the points; inf if too few have a fix."""
    return float(np.quantile(bounds_m, share, method="inverted_cdf"))
