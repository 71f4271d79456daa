"""Tags' fixes against the truth."""

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.tags.packing import Rows


def errors_of(fixes: Rows, true_m: Floats) -> tuple[Floats, Floats]:
    """Each fix's horizontal error, and 1 if the truth is within its 95% ellipse."""
    dx, dy = fixes["x_m"] - true_m[:, 0], fixes["y_m"] - true_m[:, 1]
    u, v, rho = dx / fixes["sigma_x_m"], dy / fixes["sigma_y_m"], fixes["rho_xy"]
    return np.hypot(dx, dy), 1.0 * (u * u + v * v - 2 * rho * u * v < 5.991 * (1 - rho * rho))
