"""From a client's events to its fixes, by the path that `ftm normalise` and `ftm locate` take."""

import contextlib
from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np

from ftm_capture.events import Event
from ftm_capture.normalise import Normaliser
from ftm_engine.errors import UnsuitableError
from ftm_engine.fixes import Fixes, State
from ftm_engine.formats.fixes_file import fixes_text
from ftm_engine.measurements import Broadcasts, Kind, Measurements
from ftm_engine.resolution import refuse_coarse_stamps
from ftm_engine.sim import Scenario, simulate_broadcast, simulate_two_way
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.registry import make_tracker
from ftm_engine.tracking import StationsSoFar, in_venue, locate
from ftm_engine.units import PS_PER_S
from ftm_engine.venue import Venue
from ftmd.messages import Fix

_JUDGED_ROWS = 2000
_JUDGED_STAMPS = 12
"""No fix is given out before so many of the client's own, since fewer cannot show a coarse grid."""
_MOST_HELD = 1000
_MOST_DRIFT = 200e-6
_HOST_STEP_S = 2.0
_LATEST_TIME_S = 9e9
_STATES: dict[int, Any] = {int(state): state.name.lower() for state in State}


def warm_up(kind: Kind, method: str, options: Options) -> None:
    """Compile or load every kernel now, on a few simulated seconds, so that no frame waits."""
    simulate = simulate_broadcast if kind == "broadcast" else simulate_two_way
    rows = simulate(Scenario(duration=8)).measurements
    # The node's own options may not suit the simulated venue, but some methods need them.
    for tried in (Options(lag_s=min(options.lag_s, 1.0)), options):
        with contextlib.suppress(UnsuitableError):
            fixes_text(locate(rows, method, tried))
            return


class LiveTracker:
    """One run. Its fixes depend on the sequence of events alone."""

    def __init__(self, kind: Kind, venue: Venue, method: str, options: Options) -> None:
        self.kind = kind
        self.refusal = ""
        """Why this run can give no fix, once that has shown."""
        self._venue = venue
        self._normaliser = Normaliser(venue, kind)
        self._tracker = make_tracker(kind, method, options)
        self._first_rows: Broadcasts | None = None
        self.stations = StationsSoFar()
        self._stamps = 0
        self._held: deque[Fixes] = deque(maxlen=_MOST_HELD)
        self._host_lead_s, self._newest_s = float("-inf"), 0.0

    @property
    def has_enough_stations(self) -> bool:
        return self.stations.shortcoming() is None

    def warnings(self) -> list[str]:
        """What the normaliser had to leave out, each with its cure."""
        return self._normaliser.report.warnings()

    def feed(self, events: Iterable[Event]) -> list[Fixes]:
        """The batches of fixes that are ready. One may hold notices alone."""
        return self._track(self._normaliser.feed(events))

    def finish(self) -> list[Fixes]:
        ready = self._track(self._normaliser.finish())
        if self.has_enough_stations and not self.refusal:
            ready += [*self._held, self._tracker.finish()]
        return ready

    def messages(self, fixes: Fixes, name: str) -> list[Fix]:
        """The fixes as the hub and the outputs take them: in the host's Unix time."""
        time_s = fixes.time_ps / PS_PER_S + (fixes.origin_s + self._host_lead_s)
        columns = np.column_stack([time_s, fixes.position_m, fixes.sigma_m, fixes.rho_xy])
        usable = np.isfinite(columns).all(axis=1) & (time_s >= 0) & (time_s <= _LATEST_TIME_S)
        rows = zip(columns[usable].tolist(), fixes.state[usable].tolist(), strict=True)
        return [
            Fix(name, time, x, y, z, sigma_x, sigma_y, sigma_z, rho_xy, _STATES[state])
            for (time, x, y, z, sigma_x, sigma_y, sigma_z, rho_xy), state in rows
        ]

    def _track(self, rows: Measurements) -> list[Fixes]:
        if not len(rows) or self._refuses(rows):
            return []
        by_client = rows.by_client
        self._stamps += int(by_client.sum())
        if by_client.any():
            time_ps = rows.toa_ps if isinstance(rows, Broadcasts) else rows.time_ps
            time_s = time_ps[by_client] / PS_PER_S + rows.client_origin_s
            self._follow_host(time_s.tolist(), self._normaliser.host_ns[by_client].tolist())
        rows = in_venue(rows, self._venue)
        if not self.has_enough_stations:
            self.stations.add(rows)
        fixes = self._tracker.update(rows)
        if len(fixes) or fixes.notices:
            self._held.append(fixes)
        is_judged = self.kind != "broadcast" or self._stamps >= _JUDGED_STAMPS
        if not (self.has_enough_stations and is_judged):
            return []
        return [self._held.popleft() for _ in range(len(self._held))]

    def _refuses(self, rows: Measurements) -> bool:
        """The normaliser drops stamps that say they are coarse. This finds those that do not."""
        first = self._first_rows
        is_judged = self.refusal or (first is not None and len(first) >= _JUDGED_ROWS)
        if isinstance(rows, Broadcasts) and not is_judged:
            self._first_rows = rows if first is None else Broadcasts.concatenate([first, rows])
            try:
                refuse_coarse_stamps(self._first_rows)
            except UnsuitableError as error:
                self.refusal = str(error)
        return bool(self.refusal)

    def _follow_host(self, times_s: list[float], hosts_ns: list[int]) -> None:
        """A host learns of a frame late and never early, so the least lead of its clock is true."""
        for time_s, host_ns in zip(times_s, hosts_ns, strict=True):
            lead_s = host_ns / 1e9 - time_s
            most_s = self._host_lead_s + _MOST_DRIFT * abs(time_s - self._newest_s)
            self._host_lead_s = lead_s if lead_s - most_s > _HOST_STEP_S else min(lead_s, most_s)
            self._newest_s = time_s
