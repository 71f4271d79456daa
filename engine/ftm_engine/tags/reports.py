"""What a station reports, and what comes of it: the rows that enter and leave the engine."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ftm_engine.arrays import Bools, Ints
from ftm_engine.tags import TAG_ID_BYTES
from ftm_engine.tags.packing import FormatError, Rows, pack, record, unpack

TAG_ID = np.dtype(f"S{TAG_ID_BYTES}")
"""Text in UTF-8."""

_STAMP = {
    "time_ns": int,  # Unix time on the station's host. It never enters a time of flight.
    "station": int,  # who took the stamp
    "clock_boot": int,  # changes when that station's clock starts again
    "stamp_ps": int,
    "boot": int,  # with `number` and the sender, names the packet
    "number": int,
}
BEACON = record(**_STAMP, sender=int, wrap_ps=int)
"""A ToA of another station's beacon, or the ToD if `sender` is the station itself."""
RECEPTION = record(**_STAMP, tag=TAG_ID, rssi_dbm=float)
"""A ToA of a tag's packet. An unknown level is NaN."""

STATES = ("searching", "tracking", "coasting")
SEARCHING, TRACKING, COASTING = range(3)
FIX = record(
    tag=TAG_ID,  # (tag, boot, number) names the packet, and so the fix
    boot=int,
    number=int,
    time_ns=int,
    x_m=float,
    y_m=float,
    z_m="f4",
    sigma_x_m="f4",
    sigma_y_m="f4",
    sigma_z_m="f4",
    rho_xy="f4",
    floor="i2",
    state="u1",  # an index of STATES
    stations="u1",  # how many receptions it used
)
CROSSING = record(tag=TAG_ID, time_ns=int, zone=int, entered=bool)
"""An entry or exit. `zone` is an index of `Layout.zones`. All four fields are its key."""


@dataclass(frozen=True, eq=False)
class Report:
    """A stretch of one station's log. A station's reports must come in the order of its log."""

    station: int
    until_ns: int
    """Its watermark: every stamp before this time has been reported."""
    beacons: Rows = field(default_factory=lambda: np.zeros(0, BEACON))
    receptions: Rows = field(default_factory=lambda: np.zeros(0, RECEPTION))
    given_up: bool = False
    """Not from the station, but in its place: wait for it no more, until it has caught up."""

    def keeping(self, chosen: Bools) -> Self:
        """With only these receptions."""
        return replace(self, receptions=self.receptions.take(np.flatnonzero(chosen)))

    def split(self, partitions: int) -> list[Self]:
        """One report for each partition of the tags. Each has all the beacons and the watermark."""
        owner = partition_of(self.receptions["tag"], partitions)
        return [self.keeping(owner == partition) for partition in range(partitions)]

    def to_bytes(self) -> bytes:
        tables = {"beacons": self.beacons, "receptions": self.receptions}
        head = [self.station, self.until_ns, self.given_up]
        return pack("tag-report", tables, head=head)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        found = unpack("tag-report", data, beacons=BEACON, receptions=RECEPTION)
        match found["head"]:
            case [int(station), int(until_ns), given_up]:
                return cls(station, until_ns, found["beacons"], found["receptions"], given_up)
        raise FormatError("cannot read these bytes as tag-report: the head is damaged.")


def tag_keys(tags: NDArray[np.bytes_]) -> Ints:
    """A number for each id, the same on every machine and in every version."""
    words = np.ascontiguousarray(tags, TAG_ID).view("<i8").reshape(-1, TAG_ID_BYTES // 8)
    return hashed(*words.T)


def partition_of(tags: NDArray[np.bytes_], partitions: int) -> Ints:
    return tag_keys(tags) % partitions


def hashed(*columns: Ints) -> Ints:
    """Folds the columns together with SplitMix64's mixing function."""
    mixed = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        mixed += column.view(np.uint64)
        mixed += 0x9E3779B97F4A7C15
        for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
            mixed ^= mixed >> shift
            mixed *= factor
        mixed ^= mixed >> 31
    return mixed.view(np.int64)
