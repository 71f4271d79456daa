"""A record of what a tracker believed of the stations' clocks as it went."""

from collections import defaultdict

from ftm_engine.fixes import Fixes
from ftm_engine.measurements import Broadcasts, Measurements
from ftm_engine.trackers.interface import ClockEstimate, Tracker, TracksClocks

_ROWS_A_SAMPLE = 100


class ClockHistory:
    """Wraps a tracker, gives the same fixes, and samples its clocks if it has any."""

    def __init__(self, tracker: Tracker[Measurements]) -> None:
        self._tracker = tracker
        self.samples: dict[int, list[tuple[int, ClockEstimate]]] = defaultdict(list)
        """For each station, the client's time in picoseconds and the estimate then."""

    def update(self, batch: Measurements) -> Fixes:
        tracker = self._tracker
        if not (len(batch) and isinstance(batch, Broadcasts) and isinstance(tracker, TracksClocks)):
            return tracker.update(batch)
        fixes = []
        for start in range(0, len(batch), _ROWS_A_SAMPLE):
            piece = batch[start : start + _ROWS_A_SAMPLE]
            fixes.append(self._tracker.update(piece))
            for time_ps in piece.toa_ps[piece.by_client][-1:].tolist():
                for station, estimate in tracker.clocks().items():
                    self.samples[station].append((time_ps, estimate))
        return Fixes.concatenate(fixes)

    def finish(self) -> Fixes:
        return self._tracker.finish()
