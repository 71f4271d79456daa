"""A fix as the NMEA 0183 sentences GGA, GST and RMC."""

import functools
import math
import operator
from datetime import UTC, datetime

from ftm_engine.geodesy import east_north, to_geographic
from ftm_engine.venue import Origin
from ftmd.messages import Fix

# GGA's quality, and RMC's status and mode. Coasting is what NMEA calls dead reckoning.
_FLAGS = {"tracking": (1, "A", "A"), "coasting": (6, "A", "E"), "searching": (0, "V", "N")}


def sentences(fix: Fix, origin: Origin) -> bytes:
    latitude, longitude, altitude_m = to_geographic(origin, (fix.x, fix.y, fix.z))
    when = datetime.fromtimestamp(round(fix.time, 2), UTC)
    time = f"{when:%H%M%S}.{round(when.microsecond / 10_000):02d}"
    place = f"{_angle(latitude, 2, 'NS')},{_angle(longitude, 3, 'EW')}"
    quality, status, mode = _FLAGS[fix.state]
    errors = ",".join(f"{value:.2f}" for value in _errors(fix, origin))
    bodies = (
        # No geoid is known, so the separation is 0 and the altitude is above the ellipsoid.
        f"GPGGA,{time},{place},{quality},,,{altitude_m:.2f},M,0.0,M,,",
        f"GPGST,{time},,{errors}",
        f"GPRMC,{time},{status},{place},,,{when:%d%m%y},,,{mode}",
    )
    return "".join(f"${body}*{_checksum(body):02X}\r\n" for body in bodies).encode()


def _checksum(body: str) -> int:
    return functools.reduce(operator.xor, body.encode())


def _angle(degrees: float, digits: int, hemispheres: str) -> str:
    whole, millionths = divmod(round(abs(degrees) * 60e6), 60_000_000)
    return f"{whole:0{digits}d}{millionths / 1e6:09.6f},{hemispheres[degrees < 0]}"


def _errors(fix: Fix, origin: Origin) -> tuple[float, ...]:
    """The 1σ ellipse's half axes and bearing, then σ to the north, to the east and up."""
    xx, yy, xy = fix.sigma_x**2, fix.sigma_y**2, fix.rho_xy * fix.sigma_x * fix.sigma_y
    mean, spread = (xx + yy) / 2, math.hypot((xx - yy) / 2, xy)
    major, minor = math.sqrt(mean + spread), math.sqrt(max(mean - spread, 0))
    angle = math.atan2(2 * xy, xx - yy) / 2
    east, north = east_north(origin, math.cos(angle), math.sin(angle))
    bearing_deg = math.degrees(math.atan2(east, north)) % 180
    sigma_north = math.hypot(major * north, minor * east)
    sigma_east = math.hypot(major * east, minor * north)
    return major, minor, bearing_deg, sigma_north, sigma_east, fix.sigma_z
