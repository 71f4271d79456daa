"""The Kalman tracker of the Liaison paper (section III.C.2), whose prediction is geometric.

The client goes on along the line through its last two positions, at the speed of its last five.
The velocity is thus an input, with no variance of its own.
"""

import math
from typing import Any

import numpy as np

from ftm_engine._jit import inner_kernel, kernel
from ftm_engine.arrays import Floats
from ftm_engine.trackers.classic.filtered import (
    DT,
    STATES,
    Filtered,
    observe,
    restart_if_lost,
    write_fix,
)
from ftm_engine.trackers.interface import Options, require_positive

_REMEMBERED = 5
_ON_TIME = 0.999
"""A step that rounding has made a little short still counts."""


class LiaisonKalman(Filtered):
    """A position is remembered every `step_s`, and `walk_m2_s` is the prediction's noise."""

    def __init__(
        self,
        options: Options,
        *,
        sigma_m: float = 0.84,
        step_s: float = 1.0,
        walk_m2_s: float = 0.5,
        **settings: Any,
    ) -> None:
        require_positive(step_s=step_s, walk_m2_s=walk_m2_s)
        super().__init__(options, sigma_m, **settings)
        self._model = float(step_s), float(walk_m2_s)
        self._past = np.full((_REMEMBERED, 3), np.nan)
        self._in_step_s = np.zeros(1)

    def _follow(self, rows: Floats, out: Floats) -> None:
        memory = self._x, self._p, self._astray_rows, self._past, self._in_step_s
        _run(*memory, self._model, rows, out)


@kernel
def _run(
    x: Floats,
    p: Floats,
    astray_rows: Floats,
    past: Floats,
    in_step_s: Floats,
    model: tuple[float, float],
    rows: Floats,
    out: Floats,
) -> None:
    """`past` holds x, y and the age of the remembered positions, newest first."""
    ph, (step_s, walk_m2_s) = np.empty(STATES), model
    for k in range(len(rows)):
        dt = rows[k, DT]
        in_step_s[0] += dt
        if in_step_s[0] >= _ON_TIME * step_s:
            in_step_s[0] = 0.0
            _remember(x, past)
        for i in range(_REMEMBERED):
            past[i, 2] += dt
        for i in range(2):
            x[i] += x[2 + i] * dt
            p[i, i] += walk_m2_s * dt * max(1.0, dt / step_s)
        if restart_if_lost(x, p, astray_rows, rows[k]):
            for i in range(_REMEMBERED):
                past[i, 2] = math.nan
        else:
            observe(x, p, rows[k], ph)
        write_fix(x, p, out[k])


@inner_kernel
def _remember(x: Floats, past: Floats) -> None:
    """Add the position to the past ones, and take the velocity from them."""
    oldest = 0
    for i in range(_REMEMBERED - 1, 0, -1):
        past[i, 0], past[i, 1], past[i, 2] = past[i - 1, 0], past[i - 1, 1], past[i - 1, 2]
        if oldest == 0 and past[i, 2] > 0:
            oldest = i
    past[0, 0], past[0, 1], past[0, 2] = x[0], x[1], 0.0
    x[2] = x[3] = 0.0
    dx, dy = x[0] - past[1, 0], x[1] - past[1, 1]
    stride_m = math.hypot(dx, dy)
    if oldest > 0 and stride_m > 0:
        speed_m_s = math.hypot(x[0] - past[oldest, 0], x[1] - past[oldest, 1]) / past[oldest, 2]
        x[2], x[3] = speed_m_s * dx / stride_m, speed_m_s * dy / stride_m
