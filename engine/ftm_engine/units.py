"""Constants and plain types that every layer shares. Importing this costs nothing."""

from typing import TypeAlias

SPEED_OF_LIGHT_M_S = 299_792_458.0
PS_PER_S = 10**12
M_PER_PS = SPEED_OF_LIGHT_M_S / PS_PER_S

COUNTER_WRAP_PS = 2**48
"""An FTM time stamp is a 48-bit count of picoseconds, so it wraps every 281.47 s."""

COARSEST_USABLE_PS = 50_000
"""Stamps in steps over 50 ns (15 m) cannot give an indoor position."""

MAX_STATIONS = 4096
MAX_METRES = 1e8
"""The largest coordinate or range: room for map projections, and far from overflow."""

CLIENT = -1
"""The receiver id of the client, as in the broadcast database."""

Position: TypeAlias = tuple[float, float, float]
"""x, y and z in metres, in the venue's frame."""
