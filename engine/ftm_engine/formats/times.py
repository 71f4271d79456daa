"""Decimal seconds in files, to and from integer picoseconds since an origin."""

import numpy as np

from ftm_engine.arrays import Floats, Ints
from ftm_engine.units import PS_PER_S

MAX_SPAN_S = 4_000_000
"""How far a clock may run from its origin: 46 days, so that differences fit in an int64."""

_NEAR_S = 1_000_000


def origin_for(first_s: int, known_origins_s: list[int]) -> int:
    """An origin for a clock that first reads `first_s`. Clocks that read alike share one."""
    return next((o for o in (0, *known_origins_s) if abs(first_s - o) < _NEAR_S), first_s)


def picoseconds(seconds: Ints, fraction_ps: Floats) -> Ints:
    return seconds * PS_PER_S + fraction_ps.astype(np.int64)


def seconds_text(time_ps: int, origin_s: int = 0) -> str:
    """Exact decimal seconds, with no trailing zeros."""
    total_ps = origin_s * PS_PER_S + time_ps
    whole, fraction = divmod(abs(total_ps), PS_PER_S)
    text = f"{'-' if total_ps < 0 else ''}{whole}.{fraction:012d}".rstrip("0")
    return text + "0" if text.endswith(".") else text
