"""What kernels detect, and the notices that tell the user of it."""

from collections.abc import Sequence

import numpy as np

from ftm_engine._jit import inner_kernel
from ftm_engine.arrays import Ints
from ftm_engine.fixes import Notice
from ftm_engine.trackers.broadcast.state import Record
from ftm_engine.units import CLIENT

WRAP, STEP, SILENCE, RELOCATED, MISPLACED = range(5)

_KINDS = {
    WRAP: ("counter-wrap", "The 48-bit counter of {who} wrapped."),
    STEP: ("clock-step", "The clock of {who} stepped or restarted, and is being learned anew."),
    SILENCE: ("silence", "The client had no usable beacon for {a:.1f} s."),
    RELOCATED: ("relocated", "The client was found {a:.1f} m from where it was expected."),
    MISPLACED: (
        "misplaced-station",
        "The stated position of {who} does not fit its measurements. Tracking goes on with "
        "x = {a:.1f} m, y = {b:.1f} m. Measure its position again.",
    ),
}
_CAPACITY = 64
ROOM = 48
"""A row may start while the log holds at most this many events."""

LOG = np.dtype([("row", int), ("count", int), ("events", float, (_CAPACITY, 5))], align=True)


@inner_kernel
def report(log: Record, kind: int, station: int, a: float, b: float) -> None:
    """Note an event at the current row. `station` is an index or `CLIENT`."""
    if log.count < _CAPACITY:
        event = log.events[log.count]
        event[0], event[1], event[2], event[3], event[4] = log.row, kind, station, a, b
        log.count += 1


def drain(log: Record, rows: Ints, ids: Sequence[int]) -> list[Notice]:
    """Empty the log of a batch with these rows."""
    notices = []
    for row, kind, index, a, b in log["events"][: log["count"]].tolist():
        station = None if index == CLIENT else ids[int(index)]
        who = "the client" if station is None else f"station {station}"
        name, message = _KINDS[int(kind)]
        notices.append(
            Notice(int(rows[int(row)]), name, message.format(who=who, a=a, b=b), station)
        )
    log["count"] = 0
    return notices
