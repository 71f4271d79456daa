"""Where a client is likely to be in z, if nobody says."""

import numpy as np

from ftm_engine.arrays import Floats

HAND_HEIGHT_M = 1.4
HIGHEST_CEILING_M = 4.5
"""A station above this, or below 0, shows that the floor is not at z = 0."""


def usual_height_m(station_z_m: float | Floats) -> Floats:
    """A hand's height, or a metre below the station if the floor is evidently not at z = 0."""
    on_floor = (station_z_m >= 0) & (station_z_m <= HIGHEST_CEILING_M)
    return np.where(on_floor, HAND_HEIGHT_M, station_z_m - 1.0)
