"""What the tracker remembers, as numpy records. Kernels get a record by reference.

Only the `STATION` table grows, and no step loops over it.
"""

from typing import Any, TypeAlias

import numpy as np

Bank: TypeAlias = Any
"""One `BANK` record."""
Hypothesis: TypeAlias = Any
"""One `HYPOTHESIS` record."""
Link: TypeAlias = Any
"""One `LINK` record."""
Station: TypeAlias = Any
"""One `STATION` record."""
Records: TypeAlias = Any
"""An array of records."""

HYPOTHESES = 4
LINKS = 12
KNOTS = 64
SHIFTS = 16
"""How many other positions are tried for each station."""

GAITS = 3
"""Standing, strolling and walking."""

# A link's level says how much longer than the straight line its signal's path is.
DIRECT = 0
DETOURS = 5
WILD = DETOURS + 1
SURVEYED = DETOURS + 2
LEVELS = DETOURS + 3

# The state vector. Each link has a fixed and a drifting bias, both scaled to unit variance.
X, Y, Z, VX, VY, OFFSET = range(6)
FIXED_BIAS = 6
DRIFTING_BIAS = FIXED_BIAS + LINKS
STATES = DRIFTING_BIAS + LINKS
# After it come the knots, which are past values of x, y and z. They are only ever corrected, so
# the covariance needs columns for them but no rows.
COLUMNS = STATES + 3 * KNOTS


def _record(fields: list[Any]) -> np.dtype[Any]:
    """With fields as attributes, which kernels also need when they run uncompiled."""
    return np.dtype((np.record, fields))


HYPOTHESIS = _record(
    [
        ("alive", "i8"),
        ("log_weight", "f8"),
        ("born_s", "f8"),
        ("gait", "f8", GAITS),  # probabilities
        ("level", "f8", (LINKS, LEVELS)),  # probabilities
        ("mean", "f8", (GAITS, COLUMNS)),
        ("cov", "f8", (GAITS, STATES, COLUMNS)),
        ("knot_cov", "f8", (GAITS, KNOTS, 4)),  # xx, yy, zz, xy
        # What the newest range was like, for those who learn from it.
        ("error_m", "f8"),
        ("surprise", "f8"),
        ("detour", "f8"),  # the probability that it took one
        ("noise_slope", "f8"),
        ("clutter_slope", "f8"),
    ]
)

LINK = _record(
    [
        ("station", "i8"),  # -1 if the link is free
        ("position_m", "f8", 3),
        ("range_m", "f8"),
        ("heard_s", "f8"),
        ("odometer_m", "f8"),
        ("agrees", "i8"),
    ]
)

STATION = _record(
    [
        ("log_noise", "f8"),
        ("log_clutter", "f8"),
        ("suspicion", "f8"),
        ("faulty", "i8"),
        ("judged_at", "c16"),  # the client's x + iy at the newest range that was judged
        ("shift_odds", "f8", SHIFTS),
    ]
)

BANK = _record(
    [
        # Set once.
        ("height_m", "f8"),  # NaN if unknown
        ("start_m", "f8", 3),  # NaN if unknown
        ("knots", "i8"),  # how many are in use; 0 without smoothing
        ("knot_spacing_s", "f8"),
        ("knot_lag_s", "f8"),
        # Time. `now_s` only ever rises, whatever the client's clock does.
        ("rows", "i8"),
        ("newest_ps", "i8"),
        ("now_s", "f8"),
        ("interval_s", "f8"),
        ("lead_s", "f8"),  # how much older ranges are than their time stamps
        ("mixed_s", "f8"),
        ("searched_s", "f8"),
        ("lost_until_s", "f8"),
        ("odometer_m", "f8"),
        ("leader", "i8"),  # -1 before the first fix
        ("state", "i8"),
        ("misfit", "f8"),
        ("trusted_m", "f8", 3),
        ("trusted_s", "f8"),
        ("trusted_m_s", "f8"),
        # Learned from the ranges.
        ("log_noise", "f8"),
        ("log_clutter", "f8"),
        ("detours", "f8"),  # their share of recent ranges
        ("habit", "f8", GAITS),
        # The ring of knots.
        ("knots_made", "i8"),
        ("knots_given", "i8"),
        ("knot_s", "f8", KNOTS),
        ("knot_state", "i8", KNOTS),
        ("knot_hidden_m2", "f8", KNOTS),
        # Scratch, so that no step allocates.
        ("gain", "f8", COLUMNS),
        ("prior", "f8", LEVELS),
        ("expected", "f8", LEVELS),
        ("likelihood", "f8", LEVELS),
        ("excess_m", "f8", LEVELS),
        ("variance_m2", "f8", LEVELS),
        ("density", "f8", LEVELS),
        ("mixed_mean", "f8", (GAITS, COLUMNS)),
        ("mixed_row", "f8", (GAITS, COLUMNS)),
        ("mixing", "f8", (GAITS, GAITS)),
    ]
)
