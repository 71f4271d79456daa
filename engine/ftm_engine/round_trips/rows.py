"""`Ranges` from a caller's loose columns."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ftm_engine.arrays import Floats, Ints
from ftm_engine.errors import UnsuitableError
from ftm_engine.measurements import Ranges
from ftm_engine.units import Position


def whole_numbers(values: ArrayLike, name: str) -> Ints:
    """Floats are refused, since one that holds a time stamp has already lost digits."""
    array = np.asarray(values)
    if array.size and array.dtype.kind not in "iu":
        raise UnsuitableError(f"{name} must be integers, not {array.dtype}.")
    return array.astype(np.int64)


def ranges_of(
    time_ps: ArrayLike, station: ArrayLike, range_m: Floats, stations: Mapping[int, Position]
) -> Ranges:
    """Rows whose range is NaN are left out, and the others keep their numbers."""
    times_ps, ids = whole_numbers(time_ps, "times"), whole_numbers(station, "station ids")
    if not times_ps.shape == ids.shape == range_m.shape:
        raise UnsuitableError(
            f"there are {range_m.size} measurements, {times_ps.size} times and {ids.size} "
            "station ids. Give one time and one id for each measurement."
        )
    if unknown := set(ids.tolist()) - stations.keys():
        raise UnsuitableError(f"station {min(unknown)} has no position.")
    ranges = Ranges(
        row=np.arange(len(ids)), time_ps=times_ps, station=ids, range_m=range_m, stations=stations
    )
    return ranges[np.isfinite(range_m)]
