"""Choosing where the stations go: add the best spot, then exchange spots until none helps."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from ftm_engine.arrays import Floats
from ftm_engine.errors import UnsuitableError
from ftm_engine.measurements import MIN_STATIONS
from ftm_engine.planning.bounds import slopes
from ftm_engine.planning.forecast import forecast, share_within
from ftm_engine.planning.site import Grid, Site
from ftm_engine.planning.walls import ONE_WALL_M
from ftm_engine.units import Position
from ftm_engine.venue import Station, Venue

MOST_PLACED = 100
MOST_SPOTS = 2000
TARGET_SHARE = 0.9
"""A target holds if the RMS bound is within it on this share of the area."""

_POINTS, _SPOTS = 1200, 600
_PROBES = 20_000
_MOST_PASSES = 4
_HOPELESS_SIGMAS = 30.0
"""The search counts no point as worse than this, or the uncovered ones would be all it sees."""


def spots_anywhere(site: Site, height_m: float) -> Floats:
    """Spots all over the area, for when any place will do. None is in a wall.

    There are about as many however little of the plan's image the building takes up.
    """
    usable = len(site.grid(_PROBES, ONE_WALL_M / 2).points_m) / _PROBES
    spots_m = site.grid(min(round(_SPOTS / usable), _PROBES), ONE_WALL_M / 2).points_m.round(2)
    spots_m[:, 2] = height_m
    return spots_m


def place(
    site: Site,
    spots_m: Floats,
    count: int,
    kept_m: Sequence[Position] = (),
    on_progress: Callable[[float], None] | None = None,
) -> Floats:
    """The `count` spots that give the least mean square error, beside the stations kept."""
    search = _Search(site, spots_m, kept_m)
    if count > search.room:
        raise UnsuitableError(
            f"{count} stations do not fit: there are {len(spots_m)} allowed spots, "
            f"and at most {MOST_PLACED} stations are placed at once."
        )
    for done in range(count):
        search.add()
        if on_progress:
            on_progress(done / count)
    search.exchange()
    return search.placed_m


def place_fewest(
    site: Site,
    spots_m: Floats,
    target_m: float,
    judged_on: Grid,
    kept_m: Sequence[Position] = (),
    on_progress: Callable[[float], None] | None = None,
) -> Floats:
    """As few spots as the search can find whose RMS bound meets the target."""
    search = _Search(site, spots_m, kept_m)

    def reached_m(points_m: Floats) -> float:
        if len(search.stations_m) < MIN_STATIONS:
            return np.inf
        return share_within(forecast(site, search.stations_m, points_m).rms_m, TARGET_SHARE)

    while (best_m := reached_m(search.points_m)) > target_m or (
        best_m := reached_m(judged_on.points_m)
    ) > target_m:
        if len(search.placed_m) == search.room:
            reached = "leave too much of the area without a fix"
            raise UnsuitableError(
                f"{len(search.stations_m)} stations, the most that can be placed here, "
                f"{f'reach {best_m:.2f} m' if np.isfinite(best_m) else reached}, "
                f"and the target is {target_m:g} m. Allow more spots, or relax the target."
            )
        search.add()
        if best_m < 1.25 * target_m or len(search.placed_m) <= 12:
            search.exchange()
        if on_progress:
            on_progress(min(1.0, target_m / best_m) ** 2)
    return search.placed_m


def with_stations(venue: Venue, placed_m: Floats, keep: bool) -> Venue:
    """The venue with its stations moved to these places, or with new ones beside those kept."""
    kept, movable = (venue.stations, ()) if keep else ((), venue.stations)
    free_ids = (i for i in itertools.count(1) if i not in venue.positions)
    new = (Station.model_validate({"id": i, "position": (0, 0, 0)}) for i in free_ids)
    placed = (
        station.model_copy(update={"position_m": tuple(position)})
        for position, station in zip(placed_m.tolist(), itertools.chain(movable, new), strict=False)
    )
    return venue.model_copy(update={"stations": (*kept, *placed)})


class _Search:
    """Information adds up over stations, so a layout's cost is a function of a few sums."""

    def __init__(self, site: Site, spots_m: Floats, kept_m: Sequence[Position]) -> None:
        if len(spots_m) > MOST_SPOTS:
            raise UnsuitableError(f"there are {len(spots_m):,} spots; give at most {MOST_SPOTS:,}.")
        self.points_m = site.grid(_POINTS).points_m
        self.room = min(len(spots_m), MOST_PLACED)
        self._mode, self._kept = site.mode, len(kept_m)
        self._spots_m = np.vstack([np.reshape(kept_m, (-1, 3)), spots_m])
        self._chosen = list(range(self._kept))
        if site.mode != "two-way":
            self._linked = np.isfinite(site.link_sigma_m(self._spots_m))
        spot_m = self._spots_m[:, None]
        weight = (site.air.sigma_m / site.sigma_m(self.points_m, spot_m)) ** 2
        x, y = np.moveaxis(slopes(self.points_m, spot_m), -1, 0)
        terms = [weight * x * x, weight * y * y, weight * x * y, weight * x, weight * y, weight]
        self._terms = np.array([*terms, weight > 0], np.float32)

    @property
    def stations_m(self) -> Floats:
        return self._spots_m[self._chosen]

    @property
    def placed_m(self) -> Floats:
        return self.stations_m[self._kept :]

    def add(self) -> None:
        costs = self._costs_beside(self._chosen)
        self._chosen.append(int(costs.argmin()))

    def exchange(self) -> None:
        for _ in range(_MOST_PASSES):
            before = list(self._chosen)
            for slot in range(self._kept, len(before)):
                costs = self._costs_beside(self._chosen[:slot] + self._chosen[slot + 1 :])
                if costs.min() < 0.9999 * costs[self._chosen[slot]]:
                    self._chosen[slot] = int(costs.argmin())
            if self._chosen == before:
                return

    def _costs_beside(self, others: list[int]) -> Floats:
        """For each spot, the mean square error in σ² if it joined these."""
        sums = self._terms + self._terms[:, others].sum(axis=1, keepdims=True)
        xx, yy, xy, x, y, weight, heard = sums
        if self._mode == "first-fix":  # The client's clock is unknown, and takes its share.
            weight += 1e-9
            xx, yy, xy = xx - x * x / weight, yy - y * y / weight, xy - x * y / weight
        prior = _HOPELESS_SIGMAS**-2
        xx, yy = xx + prior, yy + prior
        squared = (xx + yy) / np.maximum(xx * yy - xy * xy, prior**2)
        costs = (squared + np.maximum(MIN_STATIONS - heard, 0) / prior).mean(axis=1, dtype=float)
        if self._mode != "two-way" and others:
            groups, group = connected_components(self._linked[np.ix_(others, others)])
            links = self._linked[:, others]
            joined = sum(links[:, group == number].any(axis=1) for number in range(groups))
            costs += (groups - joined) * 10 / prior
        costs[others] = np.inf
        return np.asarray(costs)
