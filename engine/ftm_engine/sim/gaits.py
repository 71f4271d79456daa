"""Two more ways to move: along a spline, and as the Liaison paper's pedestrian."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ftm_engine._imports import load
from ftm_engine.arrays import Floats

STEPS_PER_S = 10
LONGEST_BLOCK = 1024

_SAMPLES_A_LEG = 200
_TURN_CHANCE, _WIDEST_TURN, _SPEED_VARIANCE = 0.1, math.radians(30), 0.2
_TRIES_TO_GET_AWAY = 30


def along_spline(waypoints_m: Floats, speed_m_s: float) -> Iterator[Floats]:
    """Round and round a closed cubic spline through the waypoints, at one speed."""
    loop_m = np.vstack([waypoints_m, waypoints_m[:1]])
    loop_m = loop_m[np.append(True, np.diff(loop_m, axis=0).any(axis=1))]
    curve_m = loop_m
    if len(loop_m) > 1:
        knots = _travelled_m(loop_m)
        spline = load("scipy.interpolate:CubicSpline")(knots, loop_m, bc_type="periodic")
        curve_m = spline(np.linspace(0, knots[-1], _SAMPLES_A_LEG * len(knots)))
    travelled_m = _travelled_m(curve_m)
    for first in itertools.count(0, LONGEST_BLOCK):
        at_m = np.arange(first, first + LONGEST_BLOCK) * speed_m_s / STEPS_PER_S
        at_m %= max(travelled_m[-1], 1e-9)
        yield np.column_stack([np.interp(at_m, travelled_m, axis) for axis in curve_m.T])


def as_pedestrian(
    start_m: Floats, fences: Floats, speed_m_s: float, rng: np.random.Generator
) -> Iterator[Floats]:
    """Each second, with a chance of 0.1, turn by up to 30° and draw a new speed (section III.C).

    The paper leaves the edge of the area open. Here a fence turns the walker any other way.
    """
    share = np.arange(STEPS_PER_S)[:, None] / STEPS_PER_S

    def new_speed_m_s() -> float:
        return speed_m_s * abs(rng.normal(1, math.sqrt(_SPEED_VARIANCE)))

    here_m, heading, stride_m = start_m, rng.uniform(0, 2 * math.pi), new_speed_m_s()
    while True:
        if rng.random() < _TURN_CHANCE:
            heading, stride_m = heading + rng.uniform(-_WIDEST_TURN, _WIDEST_TURN), new_speed_m_s()
        for _ in range(_TRIES_TO_GET_AWAY):
            step_m = stride_m * np.array([math.cos(heading), math.sin(heading)])
            if not _crosses(fences, here_m, step_m):
                break
            heading = rng.uniform(0, 2 * math.pi)
        else:
            step_m, stride_m = np.zeros(2), new_speed_m_s()
        yield here_m + share * step_m
        here_m = here_m + step_m


def _crosses(fences: Floats, from_m: Floats, step_m: Floats) -> bool:
    """`fences` has a row of x0, y0, x1, y1 each."""
    (px, py), (wx, wy) = (fences[:, :2] - from_m).T, (fences[:, 2:4] - fences[:, :2]).T
    slant = step_m[0] * wy - step_m[1] * wx
    along_step, along_fence = (px * wy - py * wx) * slant, (px * step_m[1] - py * step_m[0]) * slant
    met = (np.minimum(along_step, along_fence) >= 0) & (
        np.maximum(along_step, along_fence) < slant**2
    )
    return bool(met.any())


def _travelled_m(points_m: Floats) -> Floats:
    return np.append(0, np.linalg.norm(np.diff(points_m, axis=0), axis=1).cumsum())
