"""Inputs other than timing measurements: fingerprints, phone walks and GNSS fixes.

None of them holds any ground truth.
"""

import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, TypeAlias

import numpy as np

from ftm_engine.arrays import Bools, Floats, Ints, Table
from ftm_engine.measurements import Kind, Measurements
from ftm_engine.units import PS_PER_S, Position

InputKind: TypeAlias = Kind | Literal["fingerprint", "phone"]
INPUT_KINDS: tuple[InputKind, ...] = ("broadcast", "two-way", "fingerprint", "phone")

TICK_PS = PS_PER_S // 2
"""Inertial methods give a fix this often, and one for each scan."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _WithoutStations(Table):
    time_ps: Ints
    client_origin_s: int = 0

    @property
    def stations(self) -> Mapping[int, Position]:
        """Empty: such an input does not say where its access points stand."""
        return {}


@dataclass(frozen=True, eq=False, kw_only=True)
class Fingerprints(_WithoutStations):
    """One row a look at all access points at once. NaN means not heard."""

    kind: ClassVar[InputKind] = "fingerprint"

    access_points: Mapping[str, int]
    """Each access point's column, by name."""
    rss_dbm: Floats
    """Shape (rows, access points)."""
    range_m: Floats

    @property
    def by_client(self) -> Bools:
        return np.ones(len(self), dtype=np.bool_)

    def values(self, signal: str, names: Sequence[str]) -> Floats:
        """``"rss"`` or ``"rtt"`` with one column for each of these access points."""
        own = self.rss_dbm if signal == "rss" else self.range_m
        columns = [self.access_points.get(name, -1) for name in names]
        return np.column_stack([own, np.full(len(self), np.nan)])[:, columns]


class Sensor(enum.IntEnum):
    """What a row of a phone walk holds. Axes and units are Android's."""

    ACCELEROMETER = 0
    """In m/s², with gravity."""
    GYROSCOPE = 1
    """In rad/s."""
    MAGNETIC_FIELD = 2
    """In µT."""
    ROTATION_VECTOR = 3
    """x, y and z of the unit quaternion from the phone's axes to east, north and up."""
    WIFI = 4
    """One access point of a scan: dBm, MHz, and the seconds since it was last seen."""


@dataclass(frozen=True, eq=False, kw_only=True)
class PhoneWalk(_WithoutStations):
    """One row a sensor sample, or an access point of a Wi-Fi scan."""

    kind: ClassVar[InputKind] = "phone"

    sensor: Ints
    values: Floats
    """Shape (rows, 3); `Sensor` says what they are."""
    bssid: Ints
    """As a 48-bit number; 0 in other rows."""
    ends_scan: Bools
    """True in the last row of each scan."""

    @property
    def by_client(self) -> Bools:
        """The rows that should have a fix: the scans' ends, or the ticks if there is no scan."""
        return self.ends_scan if self.ends_scan.any() else self.ticks()

    @property
    def scan(self) -> Ints:
        """For each row, how many scans have ended before it."""
        return np.asarray(np.cumsum(self.ends_scan) - self.ends_scan, np.int64)

    def ticks(self, after_ps: int | None = None) -> Bools:
        """Which rows are the first accelerometer sample of a `TICK_PS`, after one at this time."""
        (rows,) = np.nonzero(self.sensor == Sensor.ACCELEROMETER)
        tick = self.time_ps[rows] // TICK_PS
        before = tick[:1] - 1 if after_ps is None else after_ps // TICK_PS
        ticks = np.zeros(len(self), dtype=np.bool_)
        ticks[rows] = np.diff(tick, prepend=before) != 0
        return ticks


@dataclass(frozen=True, eq=False, kw_only=True)
class GnssFixes(Table):
    """A satellite receiver's fixes in the venue's frame, in the order of time."""

    time_s: Floats
    """Unix time; if not `dated`, since a midnight in UTC."""
    position_m: Floats
    """Shape (fixes, 2)."""
    sigma_m: Floats
    """Of each of x and y."""
    dated: bool = True


Observations: TypeAlias = Measurements | Fingerprints | PhoneWalk
"""Whatever some method can locate a client from."""
