"""One building's reports in, its fixes and zone crossings out."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple, Self

from ftm_engine.tags.clocks import ClockSolver
from ftm_engine.tags.layout import Layout
from ftm_engine.tags.packing import Rows, joined, pack, unpack
from ftm_engine.tags.reports import CROSSING, FIX, Report
from ftm_engine.tags.tracker import IDLE_S, MAX_TAGS, TagTracker
from ftm_engine.tags.windows import Windows


class Tracked(NamedTuple):
    fixes: Rows
    crossings: Rows


class Pipeline:
    """A function of each station's reports in their order, and of where stations are given up.

    Fed one partition of `Report.split`, it gives exactly that partition's fixes and crossings.
    """

    def __init__(self, layout: Layout, idle_s: float = IDLE_S, max_tags: int = MAX_TAGS) -> None:
        self.layout = layout
        self.windows, self.clocks = Windows(layout), ClockSolver(layout)
        self.tracker = TagTracker(layout, idle_s, max_tags)

    @property
    def left_out(self) -> Counter[str]:
        """Receptions that went into no fix, by reason, since this object was made."""
        return self.windows.left_out + self.tracker.left_out

    def feed(self, reports: Iterable[Report], finish: bool = False) -> Tracked:
        """What these reports complete; with `finish`, all that is left too."""
        fixes: list[Rows] = []
        crossings: list[Rows] = []
        for report in reports:
            self.windows.add(report)
            self._track(fixes, crossings, everything=False)
        if finish:
            self._track(fixes, crossings, everything=True)
        return Tracked(joined(fixes, FIX), joined(crossings, CROSSING))

    def erase(self, tag: bytes) -> None:
        self.windows.erase(tag)
        self.tracker.erase(tag)

    def to_bytes(self) -> bytes:
        parts = [part.to_bytes() for part in (self.windows, self.clocks, self.tracker)]
        return pack("tag-pipeline", {}, parts=parts)

    @classmethod
    def from_bytes(
        cls, data: bytes, layout: Layout, idle_s: float = IDLE_S, max_tags: int = MAX_TAGS
    ) -> Self:
        """With the same layout it goes on exactly as the original would."""
        self, (windows, clocks, tracker) = cls(layout), unpack("tag-pipeline", data)["parts"]
        self.windows = Windows.from_bytes(windows, layout)
        self.clocks = ClockSolver.from_bytes(clocks, layout)
        self.tracker = TagTracker.from_bytes(tracker, layout, idle_s, max_tags)
        return self

    def _track(self, fixes: list[Rows], crossings: list[Rows], everything: bool) -> None:
        for window in self.windows.close(everything):
            self.clocks.update(window.beacons, window.start_ns)
            crossings.append(self.tracker.expire(window.start_ns))
            if len(window.tags.first):
                found, crossed = self.tracker.update(
                    window.tags, self.clocks.solution(window.start_ns)
                )
                fixes.append(found)
                crossings.append(crossed)
