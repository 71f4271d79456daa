"""What a tracker gives back."""

import enum
from dataclasses import dataclass
from typing import Self

import numpy as np

from ftm_engine.arrays import Floats, Ints, Table


class State(enum.IntEnum):
    """How far a fix can be trusted."""

    SEARCHING = 0
    """The position is a best guess: the measurements so far fit several places, or none well."""
    TRACKING = 1
    """Recent measurements agree with the position."""
    COASTING = 2
    """Too few usable measurements have come lately, so the position rests on the motion model."""


@dataclass(frozen=True)
class Notice:
    """Something that a tracker detected and the user should know, such as a clock step."""

    row: int
    kind: str
    """A short fixed name for programs, such as ``clock-step``."""
    message: str
    station: int | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Fixes(Table):
    """Positions of one client. `row` names the newest measurement in each."""

    time_ps: Ints
    """In the client's clock, since `origin_s`."""
    position_m: Floats
    """Shape (fixes, 3)."""
    sigma_m: Floats
    """Standard deviations in x, y and z; shape (fixes, 3)."""
    rho_xy: Floats
    """The correlation of the errors in x and y."""
    state: Ints
    """Values of `State`."""
    origin_s: int = 0
    notices: tuple[Notice, ...] = ()

    @classmethod
    def from_estimates(
        cls,
        row: Ints,
        time_ps: Ints,
        estimates: Floats,
        origin_s: int = 0,
        notices: tuple[Notice, ...] = (),
    ) -> Self:
        """Build from rows of x, y, z, the variances xx, yy, zz and xy, and the state."""
        sigma_m = np.sqrt(np.maximum(estimates[:, 3:6], 0.0))
        scale = np.maximum(sigma_m[:, 0] * sigma_m[:, 1], np.finfo(float).tiny)
        return cls(
            row=row,
            time_ps=time_ps,
            position_m=np.ascontiguousarray(estimates[:, :3]),
            sigma_m=sigma_m,
            rho_xy=np.clip(estimates[:, 6], -scale, scale) / scale,
            state=estimates[:, 7].astype(np.int64),
            origin_s=origin_s,
            notices=notices,
        )

    @classmethod
    def empty(cls, origin_s: int = 0) -> Self:
        none = np.empty(0, dtype=np.int64)
        return cls.from_estimates(none, none, np.empty((0, ESTIMATE_WIDTH)), origin_s)


ESTIMATE_WIDTH = 8
"""The length of a row of `Fixes.from_estimates`, which is what compiled kernels write."""
