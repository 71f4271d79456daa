"""What a particle filter asks of the way that its particles move."""

import math
from typing import Protocol

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.trackers.particles.cloud import Cloud

SPEED_M_S = 0.6
"""The standard deviation of a walker's velocity along one axis."""
_STEADY_S = 5.0
"""A velocity is forgotten over about this time."""
_WANDER_S = 0.1
"""A random walk on top, with the variance of the speed times this each second. It keeps copies
of one particle apart."""


class Motion(Protocol):
    """Owns the first `rows` rows of a cloud's state. Later rows are the filter's own."""

    rows: int

    def scatter(
        self, centre_m: Floats, radius_m: float, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """States spread evenly within a disc, and how plausible each one's place is, up to 1."""

    def move(self, cloud: Cloud, dt_s: float) -> None:
        """Move the particles on, and weigh them by how plausible their steps are."""

    def slack_m2(self, state: Floats) -> Floats:
        """The variance, on each axis, of the client's place about each particle."""


def step_velocity(
    velocity_m_s: Floats, speed_m_s: float, dt_s: float, rng: np.random.Generator
) -> Floats:
    """Age damped random velocities in place, and give the displacements meanwhile."""
    keep = math.exp(-dt_s / _STEADY_S)
    kick, wander = speed_m_s * rng.standard_normal((2, *velocity_m_s.shape))
    step_m: Floats = 0.5 * dt_s * velocity_m_s + math.sqrt(_WANDER_S * dt_s) * wander
    velocity_m_s[:] = keep * velocity_m_s + math.sqrt(1 - keep**2) * kick
    return step_m + 0.5 * dt_s * velocity_m_s
