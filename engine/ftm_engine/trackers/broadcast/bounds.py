"""What is known of the client's place without any beacon, as measurements for the filter."""

from ftm_engine._jit import inner_kernel
from ftm_engine.floorplan.plan import FloorPlan, outside_by
from ftm_engine.trackers.broadcast.client import innovate, update
from ftm_engine.trackers.broadcast.models import distrust
from ftm_engine.trackers.broadcast.search import OUTLINE_M, spread
from ftm_engine.trackers.broadcast.state import STATES, Record, X, Y

_OUTLINE_TAIL = 0.1
"""A client can leave the building, so the outline gives way to a track that insists."""
_STRAY_M2 = 3.0**2
_NEAR_EVERY_S = 2.0
"""Being among the stations counts as one measurement in this time."""
_NEAR_TAIL = 0.5


@inner_kernel
def stay_near(client: Record, modes: Record, members: Record, lasts_s: float) -> None:
    """Weakly measure that the client is among the stations that it hears.

    Beyond them, differences of ranges hardly say how far away it is, and noise drives it outwards.
    """
    count, x_m, y_m, xx, yy, xy = spread(members, client)
    if count >= 3:
        xx, yy = xx + _STRAY_M2, yy + _STRAY_M2
        # x, and what x does not say of y, are two independent measurements.
        slope = xy / xx
        for second in range(2):
            for i in range(STATES):
                client.h[i] = 0.0
            client.h[X], client.h[Y] = (-slope, 1.0) if second else (1.0, 0.0)
            middle_m = client.h[X] * (client.x[X] + x_m) + client.h[Y] * (client.x[Y] + y_m)
            away_m, _ = innovate(client, modes, middle_m)
            spread_m2 = yy - slope * xy if second else xx
            spread_m2 *= distrust(away_m, spread_m2, _NEAR_TAIL)
            update(modes, spread_m2 * _NEAR_EVERY_S / lasts_s)


@inner_kernel
def stay_inside(client: Record, modes: Record, plan: FloorPlan) -> None:
    """Outside the building, measure that the client is on its outline."""
    x_m, y_m, h = client.x[X], client.x[Y], client.h
    outside_m = outside_by(plan, x_m, y_m)
    if outside_m > 0.0:
        for i in range(STATES):
            h[i] = 0.0
        h[X] = (outside_by(plan, x_m + plan.cell_m, y_m) - outside_m) / plan.cell_m
        h[Y] = (outside_by(plan, x_m, y_m + plan.cell_m) - outside_m) / plan.cell_m
        innovation_m, state_m2 = innovate(client, modes, h[X] * x_m + h[Y] * y_m - outside_m)
        update(modes, OUTLINE_M**2 * distrust(innovation_m, state_m2 + OUTLINE_M**2, _OUTLINE_TAIL))
