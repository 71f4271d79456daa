"""What a survey knows, and how a tracker's compiled kernel asks it.

An error is the measured distance minus the true one, in metres. For a broadcast, the measured
distance is c times the flight time once both clocks are accounted for.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftm_engine._jit import inline_kernel
from ftm_engine.arrays import Floats, Ints
from ftm_engine.errors import UnsuitableError
from ftm_engine.measurements import Kind
from ftm_engine.trackers.stations import StationIndex

_log = logging.getLogger(__name__)

MOVED_M = 0.3
"""A station further than this from where it was surveyed has another error by place."""
_MOST_WARNINGS = 5
_NO_GRID = [0.0] * 6


class PlaceError(NamedTuple):
    """How one station errs at one place. With a weight of 0 the other fields mean nothing."""

    weight: float
    """From 1 on a surveyed path to 0 away from it: the survey's share against the plain model."""
    bias_m: float
    """The centre of the errors; outliers do not move it."""
    bias_sigma_m: float
    """The uncertainty of that centre, which all measurements at this place share."""
    noise_m: float
    """The scale of one measurement's heavy-tailed scatter about the centre."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """For each station, a square grid of `PlaceError` over the area where it was heard."""

    kind: str
    """Of the input that it was learned from. Only the two timing kinds have stations."""
    station: Ints
    position_m: Floats
    """Where each station stood; shape (stations, 3)."""
    grid_m: Floats
    """The x and y of each grid's first node, and its spacing; shape (stations, 3)."""
    grid_shape: Ints
    """Each grid's nodes along y and along x; shape (stations, 2)."""
    nodes: NDArray[np.float32]
    """All grids, one after another and row by row; shape (nodes, 4)."""
    delay_s: float = 0.0
    """How much older the client's ranges are than their time stamps."""
    models: Mapping[str, Mapping[str, NDArray[Any]]] = field(default_factory=dict)
    """The named arrays of other models learned from the same walks, by model."""

    @property
    def first_node(self) -> Ints:
        """Where each station's grid starts in `nodes`."""
        sizes = self.grid_shape.prod(axis=1)
        return np.asarray(np.cumsum(sizes) - sizes, np.int64)

    def require_kind(self, kind: str) -> None:
        if kind != self.kind:
            raise UnsuitableError(
                f"the survey was learned from {self.kind} measurements, but these are {kind}. "
                f"Survey the venue with {kind} measurements, or leave the survey out."
            )

    def grid(self, number: int) -> NDArray[np.float32]:
        """The grid of `station[number]`; shape (y, x, 4)."""
        rows, columns = self.grid_shape[number]
        return self.nodes[self.first_node[number] :][: rows * columns].reshape(rows, columns, 4)


class ErrorMaps(NamedTuple):
    """A survey in a tracker's station order. Its type is the same with and without a survey."""

    nodes: NDArray[np.float32]
    grids: Floats
    """A row a station: x, y, nodes a metre, rows, columns, first node."""


class SurveyLookup:
    """Keeps the `ErrorMaps` of a survey, or of none, in step with a tracker's stations."""

    def __init__(self, survey: Survey | None, kind: Kind) -> None:
        if survey is not None:
            survey.require_kind(kind)
        self._survey = survey
        self._numbers = {} if survey is None else {int(s): n for n, s in enumerate(survey.station)}
        self._unusable = 0
        self._met_surveyed = False
        nodes = np.empty((0, 4), np.float32) if survey is None else survey.nodes
        self._maps = ErrorMaps(nodes, np.empty((0, len(_NO_GRID))))

    def maps(self, stations: StationIndex) -> ErrorMaps:
        """Cheap unless `stations` has grown. Unknown and moved stations get the weight 0."""
        if new := range(len(self._maps.grids), len(stations)):
            grids = np.vstack([self._maps.grids, [self._grid(stations, index) for index in new]])
            self._maps = ErrorMaps(self._maps.nodes, grids)
        return self._maps

    def delays_s(self, station: Ints) -> Floats:
        """How far to lead each row's fix, given the rows' station indices. Call it after `maps`.

        The survey's delay counts from the first row of a surveyed station, so never elsewhere.
        """
        met = np.logical_or.accumulate(self._maps.grids[station, 3] > 0) | self._met_surveyed
        self._met_surveyed |= bool(met.any())
        return np.where(met, self._survey.delay_s if self._survey else 0.0, 0.0)

    def _grid(self, stations: StationIndex, index: int) -> list[float]:
        survey, station = self._survey, stations.ids[index]
        if survey is None:
            return _NO_GRID
        number = self._numbers.get(station)
        if number is None:
            return self._do_without(f"Station {station} is not in the survey")
        moved_m = math.dist(survey.position_m[number], stations.positions_m[index])
        if not moved_m <= MOVED_M:
            return self._do_without(
                f"Station {station} stands {moved_m:.1f} m from where it was surveyed"
            )
        x_m, y_m, spacing_m = survey.grid_m[number]
        return [x_m, y_m, 1 / spacing_m, *survey.grid_shape[number], survey.first_node[number]]

    def _do_without(self, reason: str) -> list[float]:
        self._unusable += 1
        if self._unusable <= _MOST_WARNINGS:
            _log.warning("%s, so it keeps the plain error model.", reason)
        elif self._unusable == _MOST_WARNINGS + 1:
            _log.warning("More stations do not match the survey. Is it of another venue?")
        return _NO_GRID


@inline_kernel
def place_error(maps: ErrorMaps, station: int, x_m: float, y_m: float) -> PlaceError:
    """Bilinear interpolation in the grid of the station with this index."""
    grids, nodes = maps.grids, maps.nodes
    u = (x_m - grids[station, 0]) * grids[station, 2]
    v = (y_m - grids[station, 1]) * grids[station, 2]
    weight = bias_m = bias_sigma_m = noise_m = 0.0
    if 0.0 <= u < grids[station, 4] - 1 and 0.0 <= v < grids[station, 3] - 1:
        i, j, columns = int(u), int(v), int(grids[station, 4])
        first = int(grids[station, 5]) + j * columns + i
        for corner in range(4):
            right, up = corner & 1, corner >> 1
            share = (u - i if right else 1 - u + i) * (v - j if up else 1 - v + j)
            node = first + up * columns + right
            weight += share * nodes[node, 0]
            bias_m += share * nodes[node, 1]
            bias_sigma_m += share * nodes[node, 2]
            noise_m += share * nodes[node, 3]
    return PlaceError(weight, bias_m, bias_sigma_m, noise_m)
