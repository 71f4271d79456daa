"""The events that the kernels detect, and the notices that tell the user of them."""

from ftm_engine.arrays import Floats
from ftm_engine.fixes import Notice
from ftm_engine.measurements import Ranges
from ftm_engine.units import COUNTER_WRAP_PS, PS_PER_S

# The columns of the table of events. An entry is the event's size, or 0 if it did not happen.
SILENCE, CLOCK_STEP, RELOCATED, MISPLACED, MENDED = range(5)
EVENTS = 5

_WRAP_S = COUNTER_WRAP_PS / PS_PER_S
_WORDS = {
    SILENCE: ("silence", "The client had no range for {size:.1f} s, or its clock stepped ahead."),
    CLOCK_STEP: ("clock-step", "The client's clock stepped by {size:+.1f} s."),
    RELOCATED: ("relocated", "The client was found {size:.1f} m from where it was expected."),
    MISPLACED: (
        "misplaced-station",
        "The ranges of station {station} keep missing its stated position by metres, "
        "so they count for little. Check its position and its calibration.",
    ),
    MENDED: ("station-mended", "The ranges of station {station} fit again."),
}


def notices_of(batch: Ranges, events: Floats) -> tuple[Notice, ...]:
    """`events` has a row for each of the batch's."""
    notices = []
    for at, event in zip(*events.nonzero(), strict=True):
        size = events[at, event]
        station = int(batch.station[at]) if event >= MISPLACED else None
        kind, message = _WORDS[event]
        if event == CLOCK_STEP and 0.0 <= size + _WRAP_S < 10.0:
            kind, message = "counter-wrap", "The 48-bit counter of the client wrapped."
        message = message.format(size=size, station=station)
        notices.append(Notice(int(batch.row[at]), kind, message, station))
    return tuple(notices)
