"""Range results to two-way rows, as measured: a tracker applies the calibration."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ftm_capture.events import Event, RangeResult, RangeStatus
from ftm_capture.normalise.origins import Origins
from ftm_capture.normalise.report import Reason, Report
from ftm_engine.arrays import Ints
from ftm_engine.measurements import Ranges
from ftm_engine.units import CLIENT, MAX_METRES
from ftm_engine.venue import Venue, canonical_mac

_DISORDER_NS = 5 * 10**9
_LONGEST_SILENCE_NS = 30 * 86_400 * 10**9
_REMEMBERED = 4096


class Measured(NamedTuple):
    time_ns: int
    host_ns: int
    station: int
    range_m: float


class RangeIntake:
    """Picks out one host's usable ranges, and takes the steps of its clock out of their times."""

    def __init__(self, venue: Venue, report: Report, drop_repeats: bool = True) -> None:
        self._report, self._drop_repeats = report, drop_repeats
        # Some apps log a responder's network name, and not its address.
        names = Counter(s.name for s in venue.stations)
        self._stations = {s.name: s.id for s in venue.stations if s.name and names[s.name] == 1}
        self._stations |= {s.mac: s.id for s in venue.stations if s.mac}
        self._recent: dict[RangeResult, None] = {}
        self._latest_ns: int | None = None
        self._shift_ns = self._earlier_shift_ns = 0

    def take(self, events: Iterable[Event]) -> Iterator[Measured]:
        for event in events:
            if not isinstance(event, RangeResult) or self._is_repeat(event):
                continue
            mac = event.mac if event.mac in self._stations else _tidy(event.mac)
            if event.status != RangeStatus.SUCCESS:
                self._report.leave_out(Reason.FAILED, f"{event.status} from {mac}")
            elif event.range_m is None or not abs(event.range_m) <= MAX_METRES:
                self._report.leave_out(Reason.FAILED, f"no range from {mac}")
            elif mac not in self._stations:
                self._report.leave_out(Reason.UNKNOWN_MAC, mac)
            else:
                time_ns = self._steady_ns(event.host_ns)
                yield Measured(time_ns, event.host_ns, self._stations[mac], event.range_m)

    def _steady_ns(self, host_ns: int) -> int:
        """A step forward looks like a silence, unless it is decades: a host just set by NTP."""
        latest_ns = host_ns if self._latest_ns is None else self._latest_ns
        gap_ns = host_ns + self._shift_ns - latest_ns
        if gap_ns > _DISORDER_NS >= abs(host_ns + self._earlier_shift_ns - latest_ns):
            self._shift_ns = self._earlier_shift_ns  # The step was undone.
        elif not -_DISORDER_NS <= gap_ns <= _LONGEST_SILENCE_NS:
            self._earlier_shift_ns, self._shift_ns = self._shift_ns, latest_ns - host_ns
            self._report.host_clock_steps += 1
        self._latest_ns = max(latest_ns, host_ns + self._shift_ns)
        return host_ns + self._shift_ns

    def _is_repeat(self, event: RangeResult) -> bool:
        if not self._drop_repeats:
            return False
        if event in self._recent:
            self._report.duplicates += 1
            return True
        if len(self._recent) >= 2 * _REMEMBERED:
            self._recent = dict.fromkeys(list(self._recent)[_REMEMBERED:])
        self._recent[event] = None
        return False


class RangeRows:
    def __init__(self, venue: Venue, report: Report) -> None:
        self._report = report
        self._positions = venue.positions
        self._origins = Origins()

    def batch(self, measured: list[Measured]) -> tuple[Ranges, Ints]:
        """The next rows, and the time of each on the client's host."""
        times_ps = [self._origins.since_origin_ps(CLIENT, m.time_ns * 1000) for m in measured]
        stations = [m.station for m in measured]
        first = self._report.rows
        self._report.rows = self._report.client_rows = first + len(measured)
        return Ranges(
            row=np.arange(first, self._report.rows),
            time_ps=np.array(times_ps, dtype=np.int64),
            station=np.array(stations, dtype=np.int64),
            range_m=np.array([m.range_m for m in measured], dtype=np.float64),
            stations={i: self._positions[i] for i in stations},
            client_origin_s=self._origins.origins_s.get(CLIENT, 0),
        ), np.array([m.host_ns for m in measured], dtype=np.int64)


def _tidy(mac: str) -> str:
    try:
        return canonical_mac(mac)
    except ValueError:
        return mac
