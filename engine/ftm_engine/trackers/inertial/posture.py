"""Posture from gravity: of a body (Liaison paper, section IV.B), and of a phone."""

import enum
import math

import numpy as np
from numpy.typing import ArrayLike

from ftm_engine.arrays import Ints
from ftm_engine.errors import UnsuitableError
from ftm_engine.trackers.inertial.heading import Vector

_UPRIGHT = math.cos(math.radians(50))


class Posture(enum.IntEnum):
    STANDING = 0
    """Trunk and thigh are upright, as also in walking."""
    SITTING = 1
    """The trunk is upright and the thigh is not, as also in squatting."""
    LYING = 2
    """Neither is upright."""
    BENDING = 3
    """The thigh is upright and the trunk is not, as also in crawling."""


def body_postures(trunk_m_s2: ArrayLike, thigh_m_s2: ArrayLike, window: int = 50) -> Ints:
    """A `Posture` for each sample of two accelerometers, worn with their y axes up the body.

    Both have the shape (samples, 3). Gravity is the mean of the last `window` samples.
    """
    trunk, thigh = np.asarray(trunk_m_s2, dtype=float), np.asarray(thigh_m_s2, dtype=float)
    if trunk.shape != thigh.shape or trunk.shape[1:] != (3,) or window < 1:
        raise UnsuitableError("posture needs two sensors' x, y and z, sample for sample.")
    sums = np.cumsum([trunk, thigh], axis=1)
    if not np.isfinite(sums).all():
        raise UnsuitableError("an acceleration is not finite. Drop that sample from both sensors.")
    sums[:, window:] = sums[:, window:] - sums[:, :-window]
    trunk_up, thigh_up = sums[:, :, 1] > _UPRIGHT * np.linalg.norm(sums, axis=2)
    postures = [Posture.STANDING, Posture.SITTING, Posture.BENDING]
    return np.select([trunk_up & thigh_up, trunk_up, thigh_up], postures, Posture.LYING)


def is_held_in_front(up: Vector) -> bool:
    """Whether a phone is held as for reading it, so that its heading is the walker's."""
    x, y, z = up
    return abs(x) < _UPRIGHT and y + z > 0
