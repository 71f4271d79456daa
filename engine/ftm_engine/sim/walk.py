"""A client's walk: by default, straight legs between waypoints, with stops and round corners."""

import itertools
import math
from collections.abc import Iterator
from typing import Literal

import numpy as np
from pydantic import Field

from ftm_engine.arrays import Floats, Ints
from ftm_engine.heights import HAND_HEIGHT_M
from ftm_engine.sim._random import Tape, generator
from ftm_engine.sim.gaits import LONGEST_BLOCK, STEPS_PER_S, along_spline, as_pedestrian
from ftm_engine.units import PS_PER_S
from ftm_engine.venue import Metres, Settings, Venue

_STEP_PS = PS_PER_S // STEPS_PER_S
_SPLINE_WAYPOINTS = 12
_ROUNDING = np.hanning(4 * STEPS_PER_S + 1) / (2 * STEPS_PER_S)
"""Weights that sum to 1. They spread each start, stop and turn over four seconds."""
_NARROWEST_AREA_M = 4.0
_NO_WALLS = np.empty((0, 4))


class WalkModel(Settings):
    gait: Literal["legs", "spline", "pedestrian"] = "legs"
    """Only the first makes stops. A pedestrian takes its start from the route, and no more."""
    speed_m_s: float = Field(default=0.6, ge=0, le=100)
    """The mean over legs; each is up to a quarter slower or faster."""
    route_m: tuple[tuple[Metres, Metres], ...] = Field(default=(), alias="route")
    """Waypoints to visit in a loop; one alone means standing still. Left out, they are drawn
    from the rectangle that the stations span."""
    stop_chance: float = Field(default=0.3, ge=0, le=1)
    """At each waypoint."""
    stop_s: float = Field(default=6.0, ge=0, le=1e6)
    """The mean length of a stop."""


class Walk:
    """Where one client is, as a function of true time."""

    def __init__(
        self, model: WalkModel, venue: Venue, seed: int, client: int = 0, walls: Floats = _NO_WALLS
    ) -> None:
        height_m = venue.client_height_m
        self._height_m = HAND_HEIGHT_M if height_m is None else height_m

        def steps() -> Iterator[Floats]:
            rng = generator(seed, "walk", client)
            waypoints = _waypoints(model, venue, client, rng)
            if model.gait == "spline":
                some = itertools.islice(waypoints, len(model.route_m) or _SPLINE_WAYPOINTS)
                return along_spline(np.array(list(some)), model.speed_m_s)
            if model.gait == "pedestrian":
                start_m = next(waypoints)
                fences = np.vstack([walls[:, :4], _fence_around(venue, start_m)])
                return as_pedestrian(start_m, fences, model.speed_m_s, rng)
            return _rounded(_legs(model, waypoints, rng))

        self._tape = Tape(steps)

    def position_m(self, time_ps: Ints) -> Floats:
        """Shape (times, 3)."""
        step = time_ps // _STEP_PS
        points, index = self._tape.around(step)
        before, after = points.take(index, axis=0), points.take(index + 1, axis=0)
        share = (time_ps - step * _STEP_PS)[:, None] / _STEP_PS
        position_m = np.full((len(time_ps), 3), self._height_m)
        position_m[:, :2] = before + share * (after - before)
        return position_m


def _waypoints(
    model: WalkModel, venue: Venue, client: int, rng: np.random.Generator
) -> Iterator[Floats]:
    if model.route_m:
        return itertools.cycle(np.roll(np.array(model.route_m), -client, axis=0))
    low, high = _area(venue)
    return (rng.uniform(low, high) for _ in itertools.count())


def _area(venue: Venue) -> tuple[Floats, Floats]:
    stations = np.array([station.position_m[:2] for station in venue.stations])
    low, high = stations.min(axis=0), stations.max(axis=0)
    margin = np.maximum(0, _NARROWEST_AREA_M - (high - low)) / 2
    return low - margin, high + margin


def _fence_around(venue: Venue, start_m: Floats) -> Floats:
    low, high = _area(venue)
    (x0, y0), (x1, y1) = np.minimum(low, start_m - 0.01), np.maximum(high, start_m + 0.01)
    return np.array([(x0, y0, x1, y0), (x1, y0, x1, y1), (x1, y1, x0, y1), (x0, y1, x0, y0)])


def _legs(
    model: WalkModel, waypoints: Iterator[Floats], rng: np.random.Generator
) -> Iterator[Floats]:
    here = next(waypoints)
    while model.speed_m_s == 0:
        yield from _line(here, here, LONGEST_BLOCK)
    for there in waypoints:
        speed_m_s = model.speed_m_s * rng.uniform(0.75, 1.25)
        yield from _line(here, there, max(1.0, math.dist(here, there) / speed_m_s))
        if rng.random() < model.stop_chance:
            yield from _line(there, there, model.stop_s * rng.uniform(0.5, 1.5))
        here = there


def _line(start: Floats, end: Floats, duration_s: float) -> Iterator[Floats]:
    steps = math.ceil(duration_s * STEPS_PER_S)
    for first in range(0, steps, LONGEST_BLOCK):
        share = np.arange(first, min(first + LONGEST_BLOCK, steps)) / float(steps)
        yield start + share[:, None] * (end - start)


def _rounded(blocks: Iterator[Floats]) -> Iterator[Floats]:
    first = next(blocks)
    overlap = len(_ROUNDING) - 1
    points = np.repeat(first[:1], overlap, axis=0)
    for block in itertools.chain([first], blocks):
        points = np.concatenate([points[-overlap:], block])
        yield np.column_stack([np.convolve(axis, _ROUNDING, "valid") for axis in points.T])
