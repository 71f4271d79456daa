"""One node's broadcast events as stamps on a steady time, whatever its host's clock does."""

from collections.abc import Iterable
from typing import TypeAlias

from ftm_capture.events import Announcement, Arrival, Departure, Event
from ftm_capture.normalise.report import Reason, Report, node_name
from ftm_engine.units import COARSEST_USABLE_PS, PS_PER_S

Sighting: TypeAlias = tuple[int, int, tuple[int, int, int], int, int, int, int | None]
"""A ToD or ToA: steady time in ps, host_ns, (station, boot, number) of the packet, then the node
that stamped it, its boot, the stamp and its wrap. A plain tuple, because there are millions."""

MOST_DRIFT = 5000
"""Two clocks part by at most one second in this many."""

_HOST_JITTER_PS = PS_PER_S
_NO_SILENCE_PS = 10 * PS_PER_S
_WORST_DISORDER_PS = 60 * PS_PER_S
_REMEMBERED = 8192
_MOST_UNDATED = 256


def nearest(ps: int, wrap_ps: int | None, expected_ps: int) -> int:
    """Unwrap: of the values that a wrapping counter shows as `ps`, the closest to the expected."""
    if wrap_ps is None:
        return ps
    return ps + (expected_ps - ps + (wrap_ps >> 1)) // wrap_ps * wrap_ps


class Intake:
    """Drops repeats and unusable stamps, and dates the rest.

    Steady time is the node's own radio clock, which no NTP steps. The host's clock only counts
    the wraps in a silence, and bridges a restart.
    """

    def __init__(self, node: int, report: Report) -> None:
        self.breaks = 0
        """How often the radio's and the host's clocks disagreed, which leaves the time in doubt."""
        self._node, self._report = node, report
        self._recent: set[object] = set()
        self._earlier: set[object] = set()
        self._undated: list[Sighting] = []
        self._time_ps = self._host_ns = 0
        self._own: tuple[int, int] | None = None
        self._started = False

    def take(self, events: Iterable[Event]) -> Iterable[Sighting | Announcement]:
        for event in events:
            if type(event) is Arrival:
                node, boot, stamp = event.receiver, event.receiver_boot, event.toa
                if node == event.packet.station:
                    self._report.leave_out(Reason.OWN_BEACON, node_name(node))
                    continue
            elif type(event) is Departure:
                node, boot, stamp = event.packet.station, event.packet.boot, event.tod
            else:
                if type(event) is Announcement:
                    yield event
                continue
            name = event.packet.station, event.packet.boot, event.packet.number
            if self._is_repeat((name, node, stamp.ps)):
                self._report.duplicates += 1
                continue
            if stamp.resolution_ps > COARSEST_USABLE_PS:
                self._refuse(node, stamp.resolution_ps)
                continue
            if not self._started:
                self._started, self._time_ps = True, event.host_ns * 1000
                self._host_ns = event.host_ns
            gap_ps = (event.host_ns - self._host_ns) * 1000
            if node == self._node:
                self._time_ps += self._elapsed_ps(gap_ps, boot, stamp.ps, stamp.wrap_ps)
                self._host_ns, self._own, gap_ps = event.host_ns, (boot, stamp.ps), 0
                if self._undated:
                    yield from self._dated()
            time_ps = self._time_ps + gap_ps
            sighting = time_ps, event.host_ns, name, node, boot, stamp.ps, stamp.wrap_ps
            if abs(gap_ps) <= _HOST_JITTER_PS and not self._undated:
                yield sighting
                continue
            # A silence, or a step of the host's clock? The node's next own stamp will tell.
            self._undated.append(sighting)
            if len(self._undated) >= _MOST_UNDATED:
                yield from self.finish()

    def finish(self) -> list[Sighting]:
        """Date what is waiting by the host's clock alone."""
        if self._undated:
            host_ns = self._undated[-1][1]
            self._time_ps += max(host_ns - self._host_ns, 0) * 1000
            self._host_ns, self._own = host_ns, None
        return self._dated()

    def _dated(self) -> list[Sighting]:
        waiting, self._undated = self._undated, []
        ages_ps = (min(max(self._host_ns - s[1], 0) * 1000, _NO_SILENCE_PS) for s in waiting)
        return [(self._time_ps - age, *s[1:]) for age, s in zip(ages_ps, waiting, strict=True)]

    def _elapsed_ps(self, gap_ps: int, boot: int, ps: int, wrap_ps: int | None) -> int:
        """The time since the node's previous own stamp, of which the host says `gap_ps`."""
        same_boot = self._own is not None and self._own[0] == boot
        ticks_ps = nearest(ps - self._own[1], wrap_ps, gap_ps) if self._own else 0
        error_ps = abs(ticks_ps - gap_ps)
        agree = same_boot and error_ps <= _HOST_JITTER_PS + abs(gap_ps) // MOST_DRIFT
        agree &= gap_ps > -_WORST_DISORDER_PS or boot != 0  # Else it may be chance.
        if abs(gap_ps) <= _HOST_JITTER_PS:
            return ticks_ps if agree else gap_ps
        short_ps = nearest(ticks_ps, wrap_ps, 0)
        stepped = same_boot and -_HOST_JITTER_PS <= short_ps <= _NO_SILENCE_PS
        if agree and (not stepped or short_ps == ticks_ps or error_ps <= abs(short_ps)):
            return ticks_ps
        self.breaks += 1
        if stepped:
            self._report.host_clock_steps += 1
            return short_ps
        if same_boot and boot:  # The clock ran on, so the host's was set during the silence.
            self._report.host_clock_steps += 1
            return ticks_ps if ticks_ps > 0 else ticks_ps % wrap_ps if wrap_ps else 0
        return max(gap_ps, _HOST_JITTER_PS)

    def _is_repeat(self, key: object) -> bool:
        if key in self._recent or key in self._earlier:
            return True
        if len(self._recent) >= _REMEMBERED:
            self._earlier, self._recent = self._recent, set()
        self._recent.add(key)
        return False

    def _refuse(self, node: int, resolution_ps: int) -> None:
        self._report.leave_out(Reason.COARSE, node_name(node))
        self._report.coarsest_ps = max(self._report.coarsest_ps or 0, resolution_ps)
