"""What every positioning method offers, and what it may be told."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, TypeVar, runtime_checkable

from ftm_engine.arrays import Table
from ftm_engine.errors import UnsuitableError
from ftm_engine.fixes import Fixes
from ftm_engine.units import MAX_METRES, Position

if TYPE_CHECKING:
    from ftm_engine.floorplan.plan import FloorPlan
    from ftm_engine.signals import GnssFixes
    from ftm_engine.survey.model import Survey

M_contra = TypeVar("M_contra", bound=Table, contravariant=True)


@dataclass(frozen=True, kw_only=True)
class Options:
    """What a user knows or wants. A method refuses an option that it cannot honour."""

    height_m: float | None = None
    """The client's height; estimated if not given."""
    start_m: Position | None = None
    """Roughly where the client starts; found if not given."""
    smooth: bool = False
    """Hold fixes back, at most until `finish`, and use later measurements for earlier fixes."""
    lag_s: float = 0.0
    """Hold each fix back this long, and improve it with what arrives meanwhile."""
    survey: Survey | None = None
    floor_plan: FloorPlan | None = None
    signal: str | None = None
    """What fingerprints compare: "rss", "rtt" or "both"; the survey's best if not given."""
    gnss: GnssFixes | None = None
    """A satellite receiver's fixes during the same walk."""
    clock_tracking: bool = True
    """False makes the broadcast reference engine forget its clocks between packets."""
    seed: int = 0
    """For methods that draw random numbers."""

    def __post_init__(self) -> None:
        if self.start_m is not None:  # Any sequence will do, such as an earlier fix.
            start_m = tuple(map(float, self.start_m))
            if len(start_m) != 3 or not all(abs(value) <= MAX_METRES for value in start_m):
                raise UnsuitableError(f"the start must be x, y and z in metres, not {start_m}.")
            object.__setattr__(self, "start_m", start_m)
        if self.height_m is not None and not abs(self.height_m) <= MAX_METRES:
            raise UnsuitableError(f"the height must be in metres, not {self.height_m}.")
        if not self.lag_s >= 0:
            raise UnsuitableError(f"the lag must be 0 s or more, not {self.lag_s}.")
        if self.seed < 0:
            raise UnsuitableError(f"the seed must be 0 or more, not {self.seed}.")


def require_positive(**values: float) -> None:
    """Refuse a method's parameters unless each is a finite number above zero."""
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise UnsuitableError(f"{name} must be above zero, not {value}.")


class Tracker(Protocol[M_contra]):
    """Turns measurements into fixes, and keeps its state between batches.

    The fixes do not depend on how the rows are cut into batches. Once it has a position, a
    tracker gives a fix for every client row, also for one that it rejects.
    """

    def update(self, batch: M_contra) -> Fixes:
        """Take the next rows, any number of them, and give the fixes that are ready."""

    def finish(self) -> Fixes:
        """End the stream, and give the fixes that were held back."""


@dataclass(frozen=True)
class ClockEstimate:
    """A station's clock minus the client's, each counted from its origin."""

    offset_s: float
    drift_ppm: float


@runtime_checkable
class TracksClocks(Protocol):
    """A broadcast tracker that can say what it believes of the stations' clocks."""

    def clocks(self) -> dict[int, ClockEstimate]:
        """The estimates after the newest row, by station id."""
