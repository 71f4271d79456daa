"""The tracker as its users see it: live, with a fixed lag, or smoothing a whole recording."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ftm_engine.errors import UnsuitableError
from ftm_engine.fixes import Fixes, Notice
from ftm_engine.measurements import Broadcasts
from ftm_engine.trackers.broadcast.live import ROWS_AT_ONCE, LiveFilter, Track
from ftm_engine.trackers.broadcast.smoother import smoothed
from ftm_engine.trackers.interface import ClockEstimate, Options

_FAR_ENOUGH_S = 20.0
"""Measurements further ahead than this no longer change a fix."""
_RECORDING_WINDOW_S = 80.0
_LONGEST_WINDOW = 2**15


class BroadcastEkf:
    """The default method for broadcasts. It is a `Tracker` and `TracksClocks`."""

    def __init__(self, options: Options) -> None:
        if not options.clock_tracking:
            raise UnsuitableError(
                "the ekf method always tracks the clocks. Use the reference method to do without."
            )
        self._smooths = options.smooth or options.lag_s > 0
        self._live = LiveFilter(options, keep_steps=self._smooths)
        self._hold_all = options.smooth
        self._window_s = _RECORDING_WINDOW_S if options.smooth else options.lag_s
        self._ahead_s = min(0.75 * self._window_s, _FAR_ENOUGH_S)
        self._window: Track | None = None
        self._held: list[Fixes] = []
        self._origin_s = 0

    def update(self, batch: Broadcasts) -> Fixes:
        self._origin_s = batch.client_origin_s
        ready: list[Fixes] = []
        notices: list[Notice] = []
        for first in range(0, len(batch), ROWS_AT_ONCE):
            whole = len(batch) <= ROWS_AT_ONCE
            track, news = self._live.run(batch if whole else batch[first : first + ROWS_AT_ONCE])
            notices += news
            ready += self._due(track) if self._smooths else [self._fixes(track)]
        if self._hold_all:
            self._held += ready
            ready = []
        return self._joined(ready, notices)

    def finish(self) -> Fixes:
        ready, self._held = self._held, []
        if self._window is not None:
            ready.append(self._smoothed(self._window, len(self._window)))
            self._window = None
        return self._joined(ready, self._live.why_no_fix())

    def clocks(self) -> dict[int, ClockEstimate]:
        return self._live.clocks()

    def _due(self, track: Track) -> list[Fixes]:
        """When the oldest fix is due, smooth the window and let its older part go.

        Only the steps' times decide where a window ends, so the batches have no say in it.
        """
        if not len(track):
            return []
        window = track if self._window is None else Track.concatenate([self._window, track])
        time_s, first, ready = np.ascontiguousarray(window.steps["time_s"]), 0, []
        while True:
            last = int(np.searchsorted(time_s, time_s[first] + self._window_s, side="right"))
            last = min(last, first + _LONGEST_WINDOW)
            if last >= len(window):
                break
            due = int(np.searchsorted(time_s, time_s[last] - self._ahead_s))
            due = min(max(due, first + 1 + (last - first) // 8), last)
            ready.append(self._smoothed(window[first : last + 1], due - first))
            first = due
        self._window = window[first:] if first else window
        return ready

    def _smoothed(self, window: Track, count: int) -> Fixes:
        estimates = smoothed(window.steps, window.estimates, self._live.height_m2)
        rows, time_ps = window.row[:count].copy(), window.time_ps[:count].copy()
        return Fixes.from_estimates(rows, time_ps, estimates[:count], self._origin_s)

    def _fixes(self, track: Track) -> Fixes:
        return Fixes.from_estimates(track.row, track.time_ps, track.estimates, self._origin_s)

    def _joined(self, parts: Sequence[Fixes], notices: Sequence[Notice]) -> Fixes:
        if not parts:
            parts = [Fixes.empty(self._origin_s)]
        fixes = parts[0] if len(parts) == 1 else Fixes.concatenate(parts)
        return replace(fixes, notices=tuple(notices)) if notices else fixes
