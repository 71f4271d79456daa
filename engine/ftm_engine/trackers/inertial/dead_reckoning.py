"""`dead-reckoning`: the start, plus every step since (Liaison paper, section IV.B)."""

import math
from dataclasses import replace

import numpy as np

from ftm_engine.errors import UnsuitableError
from ftm_engine.fixes import Fixes, State
from ftm_engine.signals import PhoneWalk
from ftm_engine.trackers.inertial.pedometer import Pedometer, surveyed_gain
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.planar import floor_height_m, plane_fixes

STRIDE_SIGMA = 0.15
"""How far a walker's stride lies from the assumed one, as a share of it."""
TURN_SIGMA = math.radians(13)
"""How far the compass lies from the walker's heading indoors, over a stretch of a walk."""
START_SIGMA_M = 1.0
_WANDER_M = 0.5
"""The variance that each metre walked adds by itself, in m² a metre."""


class DeadReckoning:
    """Every fix is coasting, since nothing checks it."""

    def __init__(self, options: Options) -> None:
        if options.start_m is None:
            raise UnsuitableError(
                "dead reckoning cannot find where it starts. Give --start X,Y,Z, or 0,0,0 for "
                "the path's shape alone."
            )
        self._pedometer = Pedometer(surveyed_gain(options.survey))
        self._start_m, self._height_m = np.array(options.start_m[:2]), floor_height_m(options)
        self._moved_m, self._walked_m = 0j, 0.0

    def update(self, batch: PhoneWalk) -> Fixes:
        rows, states = [], []
        for moment in self._pedometer.update(batch):
            self._moved_m += moment.step_m
            self._walked_m += abs(moment.step_m)
            if moment.due:
                rows.append(moment.at)
                states.append((self._moved_m.real, self._moved_m.imag, self._walked_m))
        x, y, walked_m = np.reshape(states, (-1, 3)).T
        # A wrong stride stretches the whole path, and a wrong heading turns it about the start.
        along, across = STRIDE_SIGMA**2, TURN_SIGMA**2
        own_m2 = START_SIGMA_M**2 + _WANDER_M * walked_m
        variances_m2 = np.column_stack(
            [
                along * x * x + across * y * y + own_m2,
                along * y * y + across * x * x + own_m2,
                (along - across) * x * y,
            ]
        )
        xy_m, due = self._start_m + np.column_stack([x, y]), batch[np.array(rows, dtype=np.int64)]
        fixes = plane_fixes(due, xy_m, variances_m2, self._height_m, State.COASTING)
        return replace(fixes, notices=self._pedometer.notices())

    def finish(self) -> Fixes:
        self._pedometer.refuse_if_blind()
        return Fixes.empty()
