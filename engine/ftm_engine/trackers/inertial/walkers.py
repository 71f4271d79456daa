"""Particles that all take the measured steps, each with its own error of heading and stride."""

import math

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.floorplan.plan import FloorPlan
from ftm_engine.trackers.inertial.dead_reckoning import STRIDE_SIGMA, TURN_SIGMA
from ftm_engine.trackers.particles.cloud import Cloud, systematic_draw
from ftm_engine.trackers.particles.walls import enters_wall, outside_m

COUNT = 4000
TURN, LOG_STRIDE, PARENT = 2, 3, 4
"""Rows of the state after x and y. `PARENT` is the particle's index at the last fix, or -1."""

_MEMORY_M = {TURN: 40.0, LOG_STRIDE: 200.0}
"""Over this distance an error forgets its value."""
_SIGMA = {TURN: TURN_SIGMA, LOG_STRIDE: STRIDE_SIGMA}
_STEP_SIGMA_M = 0.15
_EDGE_M = 0.5
_OFF_PLAN = 0.05
"""A step's likelihood outside the walkways or through a wall: a plan is evidence, not law."""


def walkers_at(xy_m: Floats, rng: np.random.Generator) -> Floats:
    """A state for each of these places, of shape (2, n), with no past."""
    count = xy_m.shape[1]
    errors = [rng.normal(0, sigma, count) for sigma in _SIGMA.values()]
    return np.vstack([xy_m, *errors, np.full(count, -1.0)])


def drawn(
    xy_m: Floats, weight: Floats, sigma_m: float, plan: FloorPlan | None, rng: np.random.Generator
) -> Floats:
    """`COUNT` states about weighted places of shape (2, n), mostly where the plan lets one walk."""
    many = 5 * COUNT
    xy_m = xy_m.take(systematic_draw(weight, many, rng), axis=1) + rng.normal(0, sigma_m, (2, many))
    walkable = _walkable(plan, xy_m) ** 2 if plan else np.ones(many)
    return walkers_at(xy_m.take(systematic_draw(walkable, COUNT, rng), axis=1), rng)


def take_step(cloud: Cloud, step_m: complex, aimed: bool, plan: FloorPlan | None) -> None:
    """Unless the step is `aimed`, only its length is known."""
    state, noise = cloud.state, cloud.rng.standard_normal((4, len(cloud)))
    for row, sigma in _SIGMA.items():
        kept = math.exp(-abs(step_m) / _MEMORY_M[row])
        state[row] = kept * state[row] + sigma * math.sqrt(1 - kept**2) * noise[row]
    own_m = step_m * np.exp(state[LOG_STRIDE] + 1j * state[TURN])
    before_m = cloud.xy_m.copy()
    blur_m = _STEP_SIGMA_M if aimed else 3 * abs(step_m)
    state[:2] += np.array([own_m.real, own_m.imag]) + blur_m * noise[:2]
    if plan:
        through = np.where(enters_wall(plan, before_m, cloud.xy_m), _OFF_PLAN, 1.0)
        cloud.weigh(through * _walkable(plan, cloud.xy_m))


def _walkable(plan: FloorPlan, xy_m: Floats) -> Floats:
    beyond = outside_m(plan, xy_m).clip(0, 5 * _EDGE_M) / _EDGE_M
    return np.asarray(_OFF_PLAN + (1 - _OFF_PLAN) * np.exp(-(beyond**2) / 2))
