"""What a plan assumes: where clients go, who hears whom, and how well."""

import math
from dataclasses import dataclass
from typing import Literal, Self, TypeAlias

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.errors import UnsuitableError
from ftm_engine.floorplan.extract import extract_floor_plan
from ftm_engine.floorplan.plan import FloorPlan
from ftm_engine.heights import HAND_HEIGHT_M
from ftm_engine.planning.walls import count_walls
from ftm_engine.venue import Venue

Mode: TypeAlias = Literal["two-way", "first-fix", "tracking"]
Rectangle: TypeAlias = tuple[float, float, float, float]
"""The smallest x and y, then the largest."""

_NARROWEST_AREA_M = 10.0
_OUTER_WALL_M = 0.25
_DEAF_AFTER_DOUBLINGS = 4


@dataclass(frozen=True, kw_only=True)
class Air:
    """The noise of one measurement. The defaults follow the public office walks."""

    sigma_m: float = 0.8
    """Between a station and the client, with nothing in the way."""
    link_sigma_m: float | None = None
    """Between two stations. Left out, it is twice `sigma_m`, as in the CToA paper."""
    clock_sigma_m: float | None = None
    """What remains of a tracked clock's error. Left out, it is half of `sigma_m`, likewise."""
    doubling_walls: float = 4.0
    """So many walls double the noise, and nothing is heard through over four times as many."""
    reach_m: float = 100.0


@dataclass(frozen=True, eq=False)
class Grid:
    """The centres of the square cells that lie in an area."""

    points_m: Floats
    """Shape (points, 3)."""
    cell_m: float

    @property
    def area_m2(self) -> float:
        return len(self.points_m) * self.cell_m**2


@dataclass(frozen=True, eq=False, kw_only=True)
class Site:
    mode: Mode = "two-way"
    air: Air = Air()
    height_m: float = HAND_HEIGHT_M
    area_m: Rectangle
    plan: FloorPlan | None = None

    @classmethod
    def of(
        cls,
        venue: Venue,
        mode: Mode = "two-way",
        air: Air | None = None,
        area_m: Rectangle | None = None,
    ) -> Self:
        """The area is the one given, or the floor plan, or else what the stations span."""
        return cls(
            mode=mode,
            air=air or Air(),
            height_m=HAND_HEIGHT_M if venue.client_height_m is None else venue.client_height_m,
            area_m=area_m or _area_of(venue),
            plan=extract_floor_plan(venue.map) if venue.map else None,
        )

    def grid(self, cells: int, clearance_m: float = 0.0) -> Grid:
        """About so many cells over the area, less those outside the building or so near a wall."""
        x0, y0, x1, y1 = self.area_m
        width_m, depth_m = x1 - x0, y1 - y0
        cell_m = max(math.sqrt(width_m * depth_m / cells), max(width_m, depth_m) / cells)
        x_m, y_m = np.meshgrid(_centres(x0, x1, cell_m), _centres(y0, y1, cell_m))
        points_m = np.column_stack([x_m.ravel(), y_m.ravel(), np.full(x_m.size, self.height_m)])
        if plan := self.plan:
            cell = ((points_m[:, :2] - (plan.x_m, plan.y_m)) / plan.cell_m).astype(int)
            column, row = np.clip(cell, 0, np.array(plan.outside_m.shape[::-1]) - 1).T
            indoors = plan.outside_m[row, column] <= -_OUTER_WALL_M
            points_m = points_m[indoors & (plan.clearance_m[row, column] >= clearance_m)]
        if not len(points_m):
            raise UnsuitableError("the area lies outside the building. Choose another --area.")
        return Grid(points_m, cell_m)

    def sigma_m(self, client_m: Floats, station_m: Floats) -> Floats:
        """The noise of the client's measurements, inf where it hears nothing. Both broadcast."""
        air = self.air
        sigma_m = air.sigma_m * self._worsening(client_m, station_m)
        if self.mode != "tracking":
            return sigma_m
        residual_m = air.sigma_m / 2 if air.clock_sigma_m is None else air.clock_sigma_m
        return np.hypot(sigma_m, residual_m)

    def link_sigma_m(self, stations_m: Floats) -> Floats:
        """The same between each two stations."""
        clear_m = self.air.link_sigma_m or 2 * self.air.sigma_m
        sigma_m = clear_m * self._worsening(stations_m[:, None], stations_m[None])
        np.fill_diagonal(sigma_m, np.inf)
        return np.maximum(sigma_m, sigma_m.T)

    def _worsening(self, a_m: Floats, b_m: Floats) -> Floats:
        a_m, b_m = np.broadcast_arrays(a_m, b_m)
        near = np.linalg.norm(a_m - b_m, axis=-1) <= self.air.reach_m
        doublings = np.where(near, 0.0, np.inf)
        if self.plan:
            doublings[near] = count_walls(self.plan, a_m[near], b_m[near]) / self.air.doubling_walls
        return np.where(doublings <= _DEAF_AFTER_DOUBLINGS, 1 + doublings**2, np.inf)


def _area_of(venue: Venue) -> Rectangle:
    if venue.map:
        return venue.map.x_m[0], venue.map.y_m[0], venue.map.x_m[1], venue.map.y_m[1]
    if not venue.stations:
        raise UnsuitableError(
            "the venue has neither stations nor a floor plan. Add one, or give an --area."
        )
    stations_m = np.array(list(venue.positions.values()))[:, :2]
    low, high = stations_m.min(axis=0), stations_m.max(axis=0)
    margin = np.maximum(0, _NARROWEST_AREA_M - (high - low)) / 2
    x0, y0, x1, y1 = np.concatenate([low - margin, high + margin]).tolist()
    return x0, y0, x1, y1


def _centres(low_m: float, high_m: float, cell_m: float) -> Floats:
    count = max(1, round((high_m - low_m) / cell_m))
    return (low_m + high_m) / 2 + cell_m * (np.arange(count) - (count - 1) / 2)
