"""Statistics that a few wild values do not move."""

import numpy as np

from ftm_engine.arrays import Floats

SIGMA_PER_MEDIAN = 1.4826
"""A Gaussian's standard deviation over the median of its absolute value."""


def centre_and_spread(values: Floats, least_spread: float = 0.0) -> tuple[float, float]:
    """The median, and the median absolute deviation scaled to match a Gaussian's σ."""
    centre = float(np.median(values))
    return centre, max(SIGMA_PER_MEDIAN * float(np.median(np.abs(values - centre))), least_spread)
