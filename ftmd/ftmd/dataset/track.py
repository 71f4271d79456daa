"""Places in time, and the ground truth that they give between them."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from ftm_engine.arrays import Floats

_SHORTEST_GAP_S = 2.0
_GAP_STEPS = 5


@dataclass(frozen=True, eq=False)
class Track:
    time_s: Floats
    """Rising."""
    position_m: Floats
    """Shape (times, 3); z may be NaN."""
    longest_step_s: float = np.inf
    """Between places further apart in time than this, the position is unknown."""

    def __len__(self) -> int:
        return len(self.time_s)

    @classmethod
    def of(cls, rows: list[tuple[float, float, float, float | None]]) -> Self:
        """From times with x, y and z, in any order. Of those with one time, the first holds."""
        table = np.array(rows, dtype=np.float64).reshape(-1, 4)
        time_s, first = np.unique(table[:, 0], return_index=True)
        return cls(time_s, table[first, 1:])

    def with_gaps(self) -> Self:
        """For a steady stream of samples, where a hole means that nothing is known."""
        usual_s = float(np.median(np.diff(self.time_s))) if len(self) > 1 else 0.0
        return replace(self, longest_step_s=max(_SHORTEST_GAP_S, _GAP_STEPS * usual_s))

    def shifted(self, offset_s: float) -> Self:
        return replace(self, time_s=self.time_s + offset_s)

    def placed(self, x_m: float, y_m: float, turn_deg: float) -> Self:
        """Turned anticlockwise about its origin, which is then put at (x, y)."""
        flat = as_complex(self.position_m) * np.exp(1j * np.radians(turn_deg)) + complex(x_m, y_m)
        position_m = np.column_stack([flat.real, flat.imag, self.position_m[:, 2]])
        return replace(self, position_m=position_m)

    def at(self, time_s: Floats) -> Floats:
        """Positions on straight lines at steady speed; NaN outside the track and in its gaps."""
        if len(self) < 2:
            return np.full((len(time_s), 3), np.nan)
        axes = [np.interp(time_s, self.time_s, x, np.nan, np.nan) for x in self.position_m.T]
        position_m = np.column_stack(axes)
        after = np.searchsorted(self.time_s, time_s).clip(1, len(self) - 1)
        begun_s, ended_s = self.time_s[after - 1], self.time_s[after]
        between = (begun_s < time_s) & (time_s < ended_s)
        position_m[between & (ended_s - begun_s > self.longest_step_s)] = np.nan
        return position_m

    def write(self, path: Path) -> None:
        rows = np.column_stack([self.time_s, self.position_m]).tolist()
        lines = (",".join(map(repr, row)).replace("nan", "NaN") + "\n" for row in rows)
        path.parent.mkdir(exist_ok=True)
        with path.open("w") as stream:
            stream.write("time,x,y,z\n")
            stream.writelines(lines)


def as_complex(position_m: Floats) -> np.typing.NDArray[np.complex128]:
    """x + iy, in which a turn is a product."""
    return np.asarray(position_m[:, 0] + 1j * position_m[:, 1], np.complex128)
