"""`particle`: particles that move freely in the plane, and seldom through a wall."""

import math

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.floorplan.plan import FloorPlan
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.particles.cloud import Cloud
from ftm_engine.trackers.particles.motion import SPEED_M_S, step_velocity
from ftm_engine.trackers.particles.ranging import RangeModel
from ftm_engine.trackers.particles.tracker import ParticleTracker
from ftm_engine.trackers.particles.walls import enters_wall, outside_m

_THROUGH_WALL = 0.05
_OUTSIDE_COST_S = 3.0
"""In log-likelihood. Plans are never quite right, so neither a wall nor the outline is a law."""
_OUTSIDE_PRIOR = 0.001


class FreeMotion:
    """A damped random velocity. The rows are x, y and their rates."""

    rows = 4

    def __init__(self, plan: FloorPlan | None = None, speed_m_s: float = SPEED_M_S) -> None:
        self._plan, self._speed_m_s = plan, speed_m_s

    def scatter(
        self, centre_m: Floats, radius_m: float, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        offset_m = radius_m * np.sqrt(rng.random(count)) * np.exp(1j * math.tau * rng.random(count))
        xy_m = centre_m[:, None] + [offset_m.real, offset_m.imag]
        prior = np.ones(count)
        if self._plan:
            prior[outside_m(self._plan, xy_m) > 0] = _OUTSIDE_PRIOR
        return np.vstack([xy_m, rng.normal(0, self._speed_m_s, (2, count))]), prior

    def move(self, cloud: Cloud, dt_s: float) -> None:
        from_m = cloud.xy_m.copy()
        cloud.xy_m[:] += step_velocity(cloud.state[2:4], self._speed_m_s, dt_s, cloud.rng)
        if self._plan:
            walls = np.where(enters_wall(self._plan, from_m, cloud.xy_m), _THROUGH_WALL, 1.0)
            outside = outside_m(self._plan, cloud.xy_m) > 0
            cloud.weigh(walls * np.where(outside, math.exp(-_OUTSIDE_COST_S * dt_s), 1.0))

    def slack_m2(self, state: Floats) -> Floats:
        return np.zeros(state.shape[1])


class FreeParticles(ParticleTracker):
    """Tracks one client from its two-way ranges, within the walls if there is a floor plan."""

    def __init__(
        self,
        options: Options,
        *,
        particles: int = 600,
        speed_m_s: float = SPEED_M_S,
        ranges: RangeModel | None = None,
    ) -> None:
        motion = FreeMotion(options.floor_plan, speed_m_s)
        super().__init__(options, motion, particles, ranges or RangeModel())
