"""Virtual time: it passes only while someone waits, and then as fast as the work allows."""

import heapq
import itertools
import math
from collections.abc import Callable

NS_PER_S = 10**9


class Timeline:
    def __init__(self) -> None:
        self.now_ns = 0
        self._agenda: list[tuple[int, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._passing = False

    @property
    def next_ns(self) -> float:
        """When the next action falls due; infinity if there is none."""
        return self._agenda[0][0] if self._agenda else math.inf

    def at(self, time_ns: int, action: Callable[[], None]) -> None:
        """Actions for the same moment run in the order in which they were given."""
        heapq.heappush(self._agenda, (max(time_ns, self.now_ns), next(self._order), action))

    def wait(self, duration_s: float, done: Callable[[], object] = lambda: False) -> None:
        """Run what falls due until the time is up or `done` holds."""
        if self._passing:
            if duration_s > 0:
                raise RuntimeError("a step that runs beside others must poll with a time-out of 0")
            return
        endless = duration_s == math.inf
        end_ns = 0 if endless else self.now_ns + max(0, math.ceil(duration_s * NS_PER_S))
        self._passing = True
        try:
            while not done() and self._agenda and (endless or self._agenda[0][0] <= end_ns):
                self.now_ns, _, action = heapq.heappop(self._agenda)
                action()
        finally:
            self._passing = False
        if not done():
            if endless:
                raise RuntimeError("this would wait for ever: nothing more happens on the medium")
            self.now_ns = end_ns
