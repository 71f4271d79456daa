"""A GNSS receiver's NMEA 0183 log: positions from GGA or RMC, errors from GST, dates from RMC."""

import functools
import logging
import math
import operator
import re
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.errors import InputError
from ftm_engine.formats.text import FilePath, read_lines
from ftm_engine.geodesy import to_geographic
from ftm_engine.signals import GnssFixes
from ftm_engine.venue import Origin

_log = logging.getLogger(__name__)

DAY_S = 86_400
_SENTENCE = re.compile(r"\$([A-Z]{2}(GGA|RMC|GST),[^*$]*)(?:\*([0-9A-Fa-f]{2}))?")
_RANGE_ERROR_M = 4.0
"""Times the HDOP, this is the error of each axis where no GST states it."""
_USUAL_HDOP = 1.5
_FARTHEST_M = 50_000.0


@dataclass
class _Epoch:
    """What the sentences of one time of day say."""

    time_s: float
    degrees: tuple[float, float] | None = None
    hdop: float = _USUAL_HDOP
    sigma_m: float | None = None
    midnight_s: float | None = None


def read_nmea(path: FilePath, origin: Origin) -> GnssFixes:
    """The satellite fixes, in the frame of the venue with this origin.

    Serial lines lose bytes, so a damaged sentence is counted and passed over.
    """
    epochs: list[_Epoch] = []
    damaged: list[int] = []
    for line, text in read_lines(path):
        for body, kind, checksum in _SENTENCE.findall(text):
            try:
                if checksum and int(checksum, 16) != functools.reduce(operator.xor, body.encode()):
                    raise ValueError(checksum)
                _take(epochs, kind, body.split(","))
            except (ValueError, IndexError):
                damaged.append(line)
    if damaged:
        _log.warning(
            "%s: %d damaged sentences, the first in line %d.", path, len(damaged), damaged[0]
        )
    fixed = [(epoch, epoch.degrees) for epoch in epochs if epoch.degrees]
    if not fixed:
        raise InputError(path, "no GGA or RMC sentence holds a fix", "Give a receiver's NMEA log.")
    place_m = _in_venue(origin, np.array([degrees for _, degrees in fixed]))
    near = np.linalg.norm(place_m, axis=1) < _FARTHEST_M
    if not near.any():
        cause = f"every fix is over {_FARTHEST_M / 1000:.0f} km from the venue"
        raise InputError(path, cause, "Check the venue's [origin].")
    dates = [e.midnight_s - e.time_s // DAY_S * DAY_S for e in epochs if e.midnight_s is not None]
    time_s = np.array([epoch.time_s for epoch, _ in fixed]) + (dates[0] if dates else 0.0)
    fixes = GnssFixes(
        row=np.arange(len(fixed)),
        time_s=time_s,
        position_m=place_m,
        sigma_m=np.array([e.sigma_m or _RANGE_ERROR_M * e.hdop for e, _ in fixed]),
        dated=bool(dates),
    )[near]
    return fixes[np.argsort(fixes.time_s, kind="stable")]


def _in_venue(origin: Origin, degrees: Floats) -> Floats:
    """Inverts `to_geographic` with its slope at the origin, and then corrects what is left."""

    def short_of(aims: Floats, places_m: Floats) -> Floats:
        reached = np.array([to_geographic(origin, (x, y, 0.0))[:2] for x, y in places_m.tolist()])
        return np.asarray((aims - reached + 180) % 360 - 180)

    zero = np.array([origin.latitude_deg, origin.longitude_deg])
    metres_a_degree = np.linalg.pinv(-short_of(zero, np.eye(2)))
    place_m = short_of(degrees, np.zeros((1, 2))) @ metres_a_degree
    near = np.linalg.norm(place_m, axis=1) < _FARTHEST_M
    if near.any():
        place_m[near] += short_of(degrees[near], place_m[near]) @ metres_a_degree
    return place_m


def _take(epochs: list[_Epoch], kind: str, fields: list[str]) -> None:
    if not (clock := fields[1]):
        return  # The receiver does not know the time yet.
    time_s = int(clock[:2]) * 3600 + int(clock[2:4]) * 60 + _within(clock[4:], 61)
    if epochs:
        time_s += DAY_S * round((epochs[-1].time_s - time_s) / DAY_S)
    if not epochs or time_s != epochs[-1].time_s:
        epochs.append(_Epoch(time_s))
    epoch = epochs[-1]
    # Quality 6 and mode E are the receiver's own dead reckoning; 7 and M are typed in.
    if kind == "GGA" and fields[6] not in ("", "0", "6", "7"):
        epoch.hdop = _within(fields[8] or "0", 1e3) or _USUAL_HDOP
        epoch.degrees = _degrees(fields[2:6])
    elif kind == "RMC" and fields[2] == "A" and fields[12:13] not in (["E"], ["M"], ["N"]):
        epoch.degrees = _degrees(fields[3:7])
        epoch.midnight_s = datetime.strptime(fields[9], "%d%m%y").replace(tzinfo=UTC).timestamp()
    elif kind == "GST" and fields[6] and fields[7]:
        epoch.sigma_m = math.hypot(_within(fields[6], 1e6), _within(fields[7], 1e6)) / math.sqrt(2)


def _degrees(fields: list[str]) -> tuple[float, float]:
    """From degrees and minutes, written as one number."""
    latitude, north, longitude, east = fields
    north_deg, east_deg = (
        value // 100 + value % 100 / 60
        for value in (_within(latitude, 9000), _within(longitude, 18000))
    )
    return north_deg * (1, -1)[("N", "S").index(north)], east_deg * (1, -1)[("E", "W").index(east)]


def _within(text: str, most: float) -> float:
    if not 0 <= (value := float(text)) <= most:
        raise ValueError(text)
    return value
