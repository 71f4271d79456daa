"""The floor plan as evidence."""

import math

from ftm_engine._jit import kernel
from ftm_engine.floorplan.plan import FloorPlan
from ftm_engine.trackers.twoway.gaussian import add_to_gain, correct
from ftm_engine.trackers.twoway.search import outside_by
from ftm_engine.trackers.twoway.state import GAITS, Bank, Hypothesis, X, Y

_OUTLINE_SIGMA_M = 0.5
_OUTDOORS = 0.2
"""The likelihood of being outside the outline, against inside. Plans can be wrong."""


@kernel
def observe_outline(bank: Bank, h: Hypothesis, plan: FloorPlan) -> None:
    """Update with "the client is indoors", a probit likelihood of the distance to the outline."""
    evidence = 0.0
    for gait in range(GAITS):
        x, y = h.mean[gait, X], h.mean[gait, Y]
        outside_m = outside_by(plan, x, y)
        if outside_m > -5.0:
            nx = outside_by(plan, x + 0.5, y) - outside_by(plan, x - 0.5, y)
            ny = outside_by(plan, x, y + 0.5) - outside_by(plan, x, y - 0.5)
            for axis in range(2):
                add_to_gain(bank, h, gait, X + axis, (nx, ny)[axis])
            sigma_m = math.sqrt(nx * bank.gain[X] + ny * bank.gain[Y] + _OUTLINE_SIGMA_M**2)
            z = outside_m / sigma_m
            chance = _OUTDOORS + (1.0 - _OUTDOORS) * 0.5 * math.erfc(z / math.sqrt(2.0))
            ratio = (1.0 - _OUTDOORS) * math.exp(-0.5 * z * z) / math.sqrt(math.tau) / chance
            correct(bank, h, gait, -ratio / sigma_m, ratio * (ratio - z) / sigma_m**2)
            h.gait[gait] *= chance
        evidence += h.gait[gait]
    for gait in range(GAITS):
        h.gait[gait] /= evidence
    h.log_weight += math.log(evidence)
