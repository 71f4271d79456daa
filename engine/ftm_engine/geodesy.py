"""From the venue's frame to WGS 84. The frame is a plane that touches the Earth at its origin."""

import math

from ftm_engine.units import Position
from ftm_engine.venue import Origin

_RADIUS_M, _FLATTENING = 6_378_137.0, 1 / 298.257223563
_E2 = _FLATTENING * (2 - _FLATTENING)


def east_north(origin: Origin, x: float, y: float) -> tuple[float, float]:
    """A vector in the venue's axes, turned to east and north."""
    sin, cos = _sin_cos(origin.bearing_deg)
    return x * cos + y * sin, y * cos - x * sin


def to_geographic(origin: Origin, position_m: Position) -> tuple[float, float, float]:
    """Latitude and longitude in degrees, and metres above the ellipsoid."""
    east, north = east_north(origin, position_m[0], position_m[1])
    up = origin.altitude_m + position_m[2]

    # Earth-centred coordinates, with the origin's meridian as the zero of longitude.
    sin, cos = _sin_cos(origin.latitude_deg)
    outward = (_normal_m(sin) + up) * cos - north * sin
    polar = (_normal_m(sin) * (1 - _E2) + up) * sin + north * cos
    from_axis = math.hypot(outward, east)

    latitude = math.radians(origin.latitude_deg)
    for _ in range(5):  # Each turn gains over two digits.
        sin = math.sin(latitude)
        latitude = math.atan2(polar + _E2 * _normal_m(sin) * sin, from_axis)
    sin, cos = math.sin(latitude), math.cos(latitude)
    altitude_m = from_axis * cos + polar * sin - _RADIUS_M**2 / _normal_m(sin)
    longitude_deg = origin.longitude_deg + math.degrees(math.atan2(east, outward))
    return math.degrees(latitude), (longitude_deg + 180) % 360 - 180, altitude_m


def _normal_m(sin_latitude: float) -> float:
    """The radius of curvature in the prime vertical."""
    return _RADIUS_M / math.sqrt(1 - _E2 * sin_latitude**2)


def _sin_cos(degrees: float) -> tuple[float, float]:
    return math.sin(math.radians(degrees)), math.cos(math.radians(degrees))
