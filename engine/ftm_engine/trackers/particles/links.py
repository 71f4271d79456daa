"""The newest range from each station, on a time axis that never runs backwards."""

import math
from typing import NamedTuple

from ftm_engine.arrays import Floats
from ftm_engine.units import PS_PER_S

_MOST_LINKS = 12
_FRESH_S = 3.0
_REORDERED_S = 2.0
"""Time that runs back by less than this is rows out of order, not a step of the clock."""
_LONGEST_STEP_S = 60.0


class Link(NamedTuple):
    station_m: Floats
    range_m: float
    heard_s: float


class Links:
    def __init__(self) -> None:
        self.now_s = 0.0
        self._newest_ps: int | None = None
        self._links: dict[int, Link] = {}
        self._round_s = 0.0

    def advance(self, time_ps: int) -> None:
        dt_s = 0.0 if self._newest_ps is None else (time_ps - self._newest_ps) / PS_PER_S
        if not -_REORDERED_S <= dt_s < 0:
            self._newest_ps = time_ps
            self.now_s += min(dt_s, _LONGEST_STEP_S) if dt_s >= 0 else _REORDERED_S

    def hear(self, station: int, station_m: Floats, range_m: float) -> float:
        """Note a range; returns the seconds since the station's previous one."""
        previous = self._links.pop(station, None)
        self._links[station] = Link(station_m, range_m, self.now_s)
        if previous is None:
            return math.inf
        waited_s = self.now_s - previous.heard_s
        self._round_s += 0.1 * (min(waited_s, 2 * self._fresh_s) - self._round_s)
        return waited_s

    def fresh(self) -> list[Link]:
        """Those of the last few seconds, or rounds if these are slow; the newest first."""
        since_s = self.now_s - self._fresh_s
        links: list[Link] = []
        for link in reversed(self._links.values()):
            if link.heard_s < since_s or len(links) == _MOST_LINKS:
                break
            links.append(link)
        return links

    @property
    def _fresh_s(self) -> float:
        return max(_FRESH_S, 2 * self._round_s)
