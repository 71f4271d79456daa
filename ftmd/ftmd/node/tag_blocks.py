"""Joins a station's receptions of tags into blocks, so that a line of its log holds many."""

from msgspec.structs import replace

from ftm_capture.events import Event, TagArrivals

HOLD_S = 0.05
MOST_A_LINE = 400
"""Even of the longest ids and stamps, this many fit in a line."""


class TagBlocks:
    """Any other event ends a block. So the log stays in order of time, which the hub relies on."""

    def __init__(self) -> None:
        self.held: list[TagArrivals] = []

    def gather(self, events: list[Event], now_ns: int) -> list[Event]:
        """The events to log now."""
        ready: list[Event] = []
        for event in events:
            if self.held and not (isinstance(event, TagArrivals) and self._takes(event)):
                ready += self.flush()
            if isinstance(event, TagArrivals):
                self.held.append(event)
            else:
                ready.append(event)
        if self.held and abs(now_ns - self.held[0].host_ns) >= HOLD_S * 1e9:
            ready += self.flush()
        return ready

    def flush(self) -> list[Event]:
        held, self.held = self.held, []
        if not held:
            return []
        newest_ns = held[-1].host_ns
        columns = {
            name: [getattr(one, name)[0] for one in held]
            for name in ("tags", "boots", "numbers", "toas_ps", "rssis_dbm")
        }
        ages_us = [(newest_ns - one.host_ns) // 1000 for one in held]
        return [replace(held[-1], ages_us=ages_us, **columns)]

    def _takes(self, new: TagArrivals) -> bool:
        first, last = self.held[0], self.held[-1]
        in_time = last.host_ns <= new.host_ns < first.host_ns + HOLD_S * 1e9
        return in_time and len(self.held) < MOST_A_LINE and _clock(new) == _clock(first)


def _clock(arrivals: TagArrivals) -> tuple[int | None, ...]:
    return arrivals.receiver_boot, arrivals.resolution_ps, arrivals.wrap_ps
