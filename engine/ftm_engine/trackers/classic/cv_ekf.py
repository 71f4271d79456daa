"""The extended Kalman filter of the UWB paper: constant velocity, disturbed by white noise."""

from typing import Any

import numpy as np

from ftm_engine._jit import kernel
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
from ftm_engine.trackers.kalman import shear

_WALKING_M2_S2 = 1.4**2


class CvEkf(Filtered):
    """`acceleration_m2_s3` is the spectral density Φs of the noise."""

    def __init__(
        self,
        options: Options,
        *,
        sigma_m: float = 0.023,
        acceleration_m2_s3: float = 0.5,
        **settings: Any,
    ) -> None:
        require_positive(acceleration_m2_s3=acceleration_m2_s3)
        super().__init__(options, sigma_m, **settings)
        self._density = float(acceleration_m2_s3)
        self._p[2, 2] = self._p[3, 3] = _WALKING_M2_S2

    def _follow(self, rows: Floats, out: Floats) -> None:
        _run(self._x, self._p, self._astray_rows, self._density, rows, out)


@kernel
def _run(
    x: Floats, p: Floats, astray_rows: Floats, density: float, rows: Floats, out: Floats
) -> None:
    ph = np.empty(STATES)
    for k in range(len(rows)):
        dt = rows[k, DT]
        for i in range(2):  # eq. 7, with Φ of eq. 10 and Q of eq. 12
            shear(x, p, STATES, i, 2 + i, dt)
            p[i, i] += density * dt**3 / 3
            p[i, 2 + i] += density * dt**2 / 2
            p[2 + i, i] += density * dt**2 / 2
            p[2 + i, 2 + i] += density * dt
        if restart_if_lost(x, p, astray_rows, rows[k]):
            p[2, 2] = p[3, 3] = _WALKING_M2_S2
        else:
            observe(x, p, rows[k], ph)
        write_fix(x, p, out[k])
