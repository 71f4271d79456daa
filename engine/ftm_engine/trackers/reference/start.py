"""A start position for engines that cannot find their own."""

from collections.abc import Callable
from dataclasses import replace

from ftm_engine.errors import UnsuitableError
from ftm_engine.fixes import Fixes, State
from ftm_engine.measurements import Measurements
from ftm_engine.trackers.interface import ClockEstimate, Options, Tracker, TracksClocks
from ftm_engine.units import Position

_ROWS_AT_ONCE = 250
_PATIENCE_ROWS = 5000


def start_of(options: Options) -> Position:
    if options.start_m is None:
        raise UnsuitableError("this method needs a start position.")
    return options.start_m


class ScoutedStart:
    """Holds rows back until a scout has a position, then runs a tracker from there on them all."""

    def __init__(
        self,
        scout: Tracker[Measurements],
        make_tracker: Callable[[Options], Tracker[Measurements]],
        options: Options,
    ) -> None:
        self._scout, self._make_tracker, self._options = scout, make_tracker, options
        self._tracker: Tracker[Measurements] | None = None
        self._held: list[Measurements] = []
        self._scouted_rows = 0
        self._guess = Fixes.empty()

    def update(self, batch: Measurements) -> Fixes:
        if self._tracker:
            return self._tracker.update(batch)
        self._held.append(batch)
        wanted = batch[: _PATIENCE_ROWS - self._scouted_rows]
        for first in range(0, len(wanted), _ROWS_AT_ONCE):
            fixes = self._scout.update(wanted[first : first + _ROWS_AT_ONCE])
            sure = fixes[fixes.state == State.TRACKING]
            if len(fixes):
                self._guess = sure[:1] if len(sure) else fixes[-1:]
            if len(sure):
                return self._start()
        self._scouted_rows += len(wanted)
        if self._scouted_rows >= _PATIENCE_ROWS:
            return self._start()
        return Fixes.empty(batch.client_origin_s)

    def finish(self) -> Fixes:
        held = self._start() if self._held else Fixes.empty()
        return Fixes.concatenate([held, self._tracker.finish()]) if self._tracker else held

    def clocks(self) -> dict[int, ClockEstimate]:
        return self._tracker.clocks() if isinstance(self._tracker, TracksClocks) else {}

    def _start(self) -> Fixes:
        if not len(self._guess):
            raise UnsuitableError("the first rows give no start position. Pass one with --start.")
        x, y, z = self._guess.position_m[0].tolist()
        self._tracker = self._make_tracker(replace(self._options, start_m=(x, y, z)))
        held, self._held = self._held, []
        return Fixes.concatenate([self._tracker.update(batch) for batch in held])
