"""When to stop waiting for stations. This is the one decision that wall time makes."""

from ftm_engine.tags.reports import Report
from ftm_engine.tags.windows import Windows

_BEHIND_NS = 2 * 10**9
"""Stations upload once a second, so a smaller lag is no silence."""
_STRANDED_NS = 60 * 10**9


class Patience:
    """A station is given up when it has lagged behind another, and not moved, for `patience_s`.

    While all are silent, as when the server is cut off, nobody lags and nothing is given up.
    """

    def __init__(self) -> None:
        self._stuck: dict[int, tuple[int, float]] = {}
        self.in_the_past: set[int] = set()
        """The stations whose last reports were from long before the open windows."""

    def overdue(self, windows: Windows, now_s: float, patience_s: float) -> list[int]:
        """Ask about once a second, and only when every report that has come has been fed."""
        awaited = windows.awaited()
        front_ns = max(awaited.values(), default=0)
        known, self._stuck = self._stuck, {}
        for station, watermark_ns in awaited.items():
            if watermark_ns < front_ns - _BEHIND_NS:
                was_ns, since_s = known.get(station, (watermark_ns, now_s))
                self._stuck[station] = watermark_ns, since_s if was_ns == watermark_ns else now_s
        return [s for s, (_, since_s) in self._stuck.items() if now_s - since_s >= patience_s]

    def is_stranded(self, windows: Windows, report: Report) -> bool:
        """Whether most awaited stations now report from long before the windows that are open.

        Their hosts' dates have been set back, and all would be late until they had caught up.
        """
        awaited = windows.awaited()
        if report.given_up or report.until_ns >= windows.closed_ns - _STRANDED_NS:
            self.in_the_past.discard(report.station)
            return False
        self.in_the_past.add(report.station)
        if stranded := 2 * len(self.in_the_past & awaited.keys()) > len(awaited):
            self.in_the_past.clear()
        return stranded

    def forget(self) -> None:
        """Start the waits again, after the server itself has kept stations from reporting."""
        self._stuck = {}
