"""Gathers the stamps of each packet, and lets packets go in the order in which they were sent.

All clocks are tied to one time line through the packets that they share. Nothing here reads a
wall clock: time passes only as stamps come.
"""

import heapq
import itertools
from collections import deque
from dataclasses import dataclass, field

from ftm_capture.normalise.intake import Sighting, nearest
from ftm_capture.normalise.report import Reason, Report, node_name
from ftm_engine.units import CLIENT, PS_PER_S

SLACK_PS = 5 * PS_PER_S // 2
"""How far a stamp may lie from where its clock should stand, before the clock has jumped."""

_USUAL_PERIOD_PS = PS_PER_S // 2
_HOLD_PERIODS = 2.2  # Every station has two beacons in which to report a packet.
_OLDEST_REPORT_PS = 15 * PS_PER_S
_MOST_PACKETS = 20_000
_MOST_CLOCKS = 10_000


@dataclass(slots=True, eq=False)
class Gathered:
    """A packet, and what has been reported of it."""

    name: tuple[int, int, int]
    """Its station, boot and number."""
    time_ps: int
    guessed: bool
    """Its time is only when it was first reported."""
    reported_ps: int
    since_ps: int
    """Its first report, on the time line and in listening time."""
    stamps: dict[int, Sighting] = field(default_factory=dict)
    """By node. The sender's is the ToD."""
    gone: bool = False


@dataclass(slots=True)
class _Tie:
    """A clock reads the time line plus `shift_ps`, apart from wraps."""

    shift_ps: int
    guessed: bool


class Gatherer:
    def __init__(self, report: Report, least_hold_ps: int = 0) -> None:
        self._report, self._least_hold_ps = report, least_hold_ps
        self._packets: dict[tuple[int, int, int], Gathered] = {}
        self._queue: list[tuple[int, int, Gathered]] = []
        self._gone: deque[Gathered] = deque()
        self._ties: dict[tuple[int, int], _Tie] = {}
        self._turns = itertools.count()
        self._latest_ps: int | None = None
        self._passed_ps: int | None = None
        self._listened_ps = self._skew_ps = 0
        self.set_period(_USUAL_PERIOD_PS)

    def set_period(self, period_ps: int) -> None:
        """Say how often the slowest station sends, which decides how long packets are held."""
        self._period_ps = period_ps
        self._hold_ps = max(self._least_hold_ps, round(_HOLD_PERIODS * period_ps))

    def add(self, sighting: Sighting, ready: list[Gathered]) -> None:
        """Take a stamp, and append to `ready` the packets that have waited long enough."""
        steady_ps = sighting[0]
        self._place(sighting)
        if self._latest_ps is None:
            self._latest_ps = steady_ps
        elif steady_ps > self._latest_ps:
            # A silence counts as one period, so that a client that sleeps still gets its ToDs.
            self._listened_ps += min(steady_ps - self._latest_ps, self._period_ps)
            self._latest_ps = steady_ps
        queue = self._queue
        while queue:
            packet = queue[0][2]
            overdue_ps = self._listened_ps - packet.since_ps - self._hold_ps
            if overdue_ps < self._period_ps and len(queue) < _MOST_PACKETS:
                stamps = packet.stamps
                if overdue_ps < 0 or (CLIENT in stamps and packet.name[0] not in stamps):
                    break
            self._release(ready)

    def finish(self, ready: list[Gathered]) -> None:
        while self._queue:
            self._release(ready)

    def _place(self, sighting: Sighting) -> None:
        steady_ps, _, name, node, boot, ps, wrap_ps = sighting
        now_ps = steady_ps + self._skew_ps
        tie = self._ties.get((node, boot)) or self._new_tie(node, boot, ps - now_ps)
        time_ps = nearest(ps - tie.shift_ps, wrap_ps, now_ps - (wrap_ps or 0) // 4)
        oldest_ps = SLACK_PS if node == CLIENT else _OLDEST_REPORT_PS
        if not -oldest_ps <= time_ps - now_ps <= SLACK_PS:  # The clock has jumped.
            time_ps, tie.shift_ps, tie.guessed = now_ps, ps - now_ps, node != CLIENT

        packet = self._packets.get(name)
        if packet is not None and node in packet.stamps and packet.stamps[node][5] == ps:
            self._report.duplicates += 1
            return
        if packet is None or (name[1] == 0 and _is_namesake(packet, node, time_ps, tie, now_ps)):
            packet = Gathered(name, time_ps, tie.guessed, now_ps, self._listened_ps)
            self._packets[name] = packet
            self._enqueue(packet, time_ps)
            self._follow(time_ps - now_ps)
        elif node in packet.stamps:
            self._report.leave_out(Reason.CONFLICT, node_name(node))
            return
        elif not (tie.guessed or packet.guessed) and time_ps - packet.time_ps > SLACK_PS:
            self._enqueue(packet, time_ps)  # The clocks that dated it have been set back.
            for _, _, _, other, other_boot, other_ps, _ in packet.stamps.values():
                if other_tie := self._ties.get((other, other_boot)):
                    other_tie.shift_ps = other_ps - packet.time_ps
        elif not tie.guessed and (packet.guessed or node == CLIENT):
            packet.guessed = False
            self._enqueue(packet, time_ps)
        elif not packet.guessed:
            tie.shift_ps = ps - packet.time_ps
            if tie.guessed:
                self._confirm(tie, node, boot)
        packet.stamps[node] = sighting
        if packet.gone:
            self._report.leave_out(Reason.LATE, node_name(node))

    def _new_tie(self, node: int, boot: int, shift_ps: int) -> _Tie:
        if len(self._ties) >= _MOST_CLOCKS:
            del self._ties[next(iter(self._ties))]
        # A relayed stamp is of unknown age. Logs that are merged hold each node's own.
        guessed = node != CLIENT and (bool(self._ties) or not self._least_hold_ps)
        return self._ties.setdefault((node, boot), _Tie(shift_ps, guessed))

    def _confirm(self, tie: _Tie, node: int, boot: int) -> None:
        """Give their true place to the waiting packets that this clock stamped."""
        tie.guessed = False
        for _, _, packet in list(self._queue):
            stamp = packet.stamps.get(node)
            if packet.guessed and stamp is not None and stamp[4] == boot:
                time_ps = nearest(stamp[5] - tie.shift_ps, stamp[6], packet.time_ps)
                if abs(time_ps - packet.time_ps) <= _OLDEST_REPORT_PS:
                    packet.guessed = False
                    self._enqueue(packet, time_ps)

    def _follow(self, lead_ps: int) -> None:
        """Keep steady time level with the time line as they drift. Reports are never early."""
        self._skew_ps += lead_ps >> 4 if lead_ps > 0 else max(lead_ps, -PS_PER_S // 10) >> 8

    def _enqueue(self, packet: Gathered, time_ps: int) -> None:
        if not packet.gone:
            packet.time_ps = time_ps
            heapq.heappush(self._queue, (time_ps, next(self._turns), packet))

    def _release(self, ready: list[Gathered]) -> None:
        time_ps, _, packet = heapq.heappop(self._queue)
        if packet.gone or time_ps != packet.time_ps:  # It was given another place.
            return
        packet.gone = True
        if self._passed_ps is None or time_ps >= self._passed_ps:
            self._passed_ps = time_ps
            ready.append(packet)
        else:
            for node in packet.stamps:
                self._report.leave_out(Reason.LATE, node_name(node))
        gone = self._gone
        gone.append(packet)
        forgotten_ps = self._listened_ps - self._hold_ps - _OLDEST_REPORT_PS
        while gone and (gone[0].since_ps < forgotten_ps or len(gone) > _MOST_PACKETS):
            old = gone.popleft()
            if self._packets.get(old.name) is old:
                del self._packets[old.name]


def _is_namesake(packet: Gathered, node: int, time_ps: int, tie: _Tie, now_ps: int) -> bool:
    """Whether a sender whose boot is unknown has restarted and used the packet's number again."""
    age_ps = now_ps - packet.reported_ps
    if age_ps <= PS_PER_S:
        return False
    if age_ps > _OLDEST_REPORT_PS or node in packet.stamps:
        return True
    return not (tie.guessed or packet.guessed) and time_ps - packet.time_ps > SLACK_PS
