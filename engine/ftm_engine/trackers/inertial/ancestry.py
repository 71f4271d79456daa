"""Smoothing a particle filter by following its survivors back through their ancestors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftm_engine.arrays import Floats
from ftm_engine.trackers.inertial.walkers import LOG_STRIDE, PARENT, TURN
from ftm_engine.trackers.particles.cloud import Cloud


class Generation(NamedTuple):
    """The cloud at one fix."""

    reckoned_m: complex
    """The sum of all measured steps so far."""
    xy_m: Floats | None
    """None before the first position."""
    parent: NDArray[np.int32] | None


def record(cloud: Cloud | None, reckoned_m: complex) -> Generation:
    """Note the cloud, and make each particle its own parent from here on."""
    if cloud is None:
        return Generation(reckoned_m, None, None)
    generation = Generation(reckoned_m, cloud.xy_m.copy(), cloud.state[PARENT].astype(np.int32))
    cloud.state[PARENT] = np.arange(len(cloud))
    return generation


def backwards(cloud: Cloud, reckoned_m: complex, past: list[Generation]) -> Iterator[Floats]:
    """Where the present particles were in each generation, the newest first.

    One that joined the cloud later has no ancestor, and retraces the measured steps.
    """
    xy_m, ancestor = cloud.xy_m, cloud.state[PARENT].astype(np.int32)
    gain = np.exp(cloud.state[LOG_STRIDE] + 1j * cloud.state[TURN])
    for generation in reversed(past):
        back_m, reckoned_m = gain * (generation.reckoned_m - reckoned_m), generation.reckoned_m
        xy_m = xy_m + np.array([back_m.real, back_m.imag])
        if generation.xy_m is not None and generation.parent is not None:
            xy_m = np.where(ancestor >= 0, generation.xy_m[:, ancestor], xy_m)
            ancestor = np.where(ancestor >= 0, generation.parent[ancestor], -1)
        yield xy_m
