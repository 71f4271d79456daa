"""Fixes for the methods that work on one floor and say nothing of the height."""

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.fixes import ESTIMATE_WIDTH, Fixes, State
from ftm_engine.measurements import Ranges
from ftm_engine.signals import Fingerprints, PhoneWalk
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.learned.stored import stored


def floor_height_m(options: Options) -> float:
    """What is known of the client's height, or 0."""
    if options.height_m is not None:
        return options.height_m
    if options.start_m is not None:
        return options.start_m[2]
    if options.survey is not None and "client" in options.survey.models:
        return float(stored(options.survey, "client", height_m="1")["height_m"][0])
    return 0.0


def plane_fixes(
    rows: Fingerprints | PhoneWalk | Ranges,
    xy_m: Floats,
    variances_m2: Floats,
    height_m: float,
    state: State | Floats = State.TRACKING,
) -> Fixes:
    """From x and y, and the variances xx, yy and xy."""
    estimates = np.zeros((len(rows), ESTIMATE_WIDTH))
    estimates[:, :2], estimates[:, 2] = xy_m, height_m
    estimates[:, [3, 4, 6]], estimates[:, 7] = variances_m2, state
    return Fixes.from_estimates(rows.row, rows.time_ps, estimates, rows.client_origin_s)
