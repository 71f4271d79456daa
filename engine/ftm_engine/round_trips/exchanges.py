"""Single- and double-sided two-way ranging from the time stamps of an exchange of frames.

The client sends a poll, the station a response, and the client perhaps a final frame. `stamps`
has one row an exchange, and for each frame the counter's reading when it left and when it arrived.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ftm_engine.arrays import Ints
from ftm_engine.errors import UnsuitableError
from ftm_engine.measurements import Ranges
from ftm_engine.round_trips.rows import ranges_of, whole_numbers
from ftm_engine.units import COUNTER_WRAP_PS, M_PER_PS, PS_PER_S, Position

_COLUMNS = "poll sent", "poll received", "response sent", "response received"
_FINAL = "final sent", "final received"


@dataclass(frozen=True)
class Counter:
    """What a radio stamps frames with. It wraps to 0 after `wrap_ticks`."""

    tick_ps: float
    wrap_ticks: int


FTM_COUNTER = Counter(1.0, COUNTER_WRAP_PS)
DW1000_COUNTER = Counter(PS_PER_S / (128 * 499.2e6), 2**40)


def single_sided_ranges(
    stamps: ArrayLike,
    station: ArrayLike,
    stations: Mapping[int, Position],
    *,
    counter: Counter = FTM_COUNTER,
    drift_ppm: ArrayLike = 0.0,
    time_ps: ArrayLike | None = None,
) -> Ranges:
    """Half of the round trip less the reply time (the UWB paper's eq. 1), from four stamps.

    `drift_ppm` is how much faster the station's clock runs than the client's. Left out, each ppm
    costs 0.15 m for each millisecond of reply time. `time_ps` is needed only if the counter can
    go all the way round between two polls.
    """
    polled, (round_trip, reply) = _intervals(stamps, _COLUMNS, counter)
    flight = (round_trip - reply / (1 + 1e-6 * np.asarray(drift_ppm, float))) / 2
    range_m = flight * counter.tick_ps * M_PER_PS
    return ranges_of(polled if time_ps is None else time_ps, station, range_m, stations)


def double_sided_ranges(
    stamps: ArrayLike,
    station: ArrayLike,
    stations: Mapping[int, Position],
    *,
    counter: Counter = FTM_COUNTER,
    time_ps: ArrayLike | None = None,
) -> Ranges:
    """Ranges from six stamps, in which the clocks' drifts cancel whatever the two reply times."""
    polled, intervals = _intervals(stamps, _COLUMNS + _FINAL, counter)
    round_1, reply_1, round_2, reply_2 = intervals.astype(np.float64)
    # round_1 · round_2 − reply_1 · reply_2, arranged so that no large products are subtracted.
    excess = (round_1 - reply_1) * round_2 + reply_1 * (round_2 - reply_2)
    range_m = excess / intervals.sum(axis=0) * counter.tick_ps * M_PER_PS
    return ranges_of(polled if time_ps is None else time_ps, station, range_m, stations)


def _intervals(stamps: ArrayLike, columns: tuple[str, ...], counter: Counter) -> tuple[Ints, Ints]:
    """Each poll's time since the first, and each round trip and its reply time, in ticks."""
    ticks = whole_numbers(stamps, "time stamps")
    if ticks.ndim != 2 or ticks.shape[1] != len(columns):
        raise UnsuitableError(
            f"the stamps have the shape {ticks.shape}. Give a row for each exchange, with the "
            f"columns {', '.join(columns)}."
        )
    pairs = np.array([(0, 3), (1, 2), (2, 5), (3, 4)][: len(columns) - 2])
    intervals = (ticks[:, pairs[:, 1]] - ticks[:, pairs[:, 0]]) % counter.wrap_ticks
    if len(wrong := np.argwhere((intervals == 0) | (intervals > counter.wrap_ticks // 2))):
        row, (early, late) = wrong[0, 0], pairs[wrong[0, 1]]
        raise UnsuitableError(
            f"in exchange {row}, {columns[late]} does not come after {columns[early]}. "
            f"Check that the columns are {', '.join(columns)}."
        )
    elapsed = np.cumsum(np.diff(ticks[:, 0], prepend=ticks[:1, 0]) % counter.wrap_ticks)
    return np.rint(elapsed * counter.tick_ps).astype(np.int64), intervals.T
