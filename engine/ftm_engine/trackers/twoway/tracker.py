"""The tracker as its users see it: ranges in, fixes and notices out."""

import math

import numpy as np

from ftm_engine.fixes import Fixes
from ftm_engine.floorplan.plan import NO_PLAN
from ftm_engine.measurements import Ranges
from ftm_engine.survey.model import SurveyLookup
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.stations import StationIndex
from ftm_engine.trackers.twoway import state
from ftm_engine.trackers.twoway.estimates import TIME
from ftm_engine.trackers.twoway.events import EVENTS, notices_of
from ftm_engine.trackers.twoway.lag import LagQueue
from ftm_engine.trackers.twoway.rows import track_rows

_KNOT_SPACING_S = 0.6
_LEAST_SPACINGS = 4
"""In a lag. A short one gets closer knots."""


class TwoWayEkf:
    """Tracks one client from its two-way ranges. It draws no random numbers."""

    def __init__(self, options: Options) -> None:
        lag_s = math.inf if options.smooth else options.lag_s
        self._index = StationIndex()
        self._survey = SurveyLookup(options.survey, "two-way")
        self._plan = options.floor_plan or NO_PLAN
        self._waiting = LagQueue(lag_s) if lag_s > 0 else None
        self._origin_s = 0
        self._bank = np.zeros(1, state.BANK)
        self._hypotheses = np.zeros(state.HYPOTHESES, state.HYPOTHESIS)
        self._links = np.zeros(state.LINKS, state.LINK)
        self._stations = np.zeros(0, state.STATION)
        self._links["station"] = self._bank["leader"] = -1
        self._bank["height_m"] = math.nan if options.height_m is None else options.height_m
        self._bank["start_m"] = math.nan if options.start_m is None else options.start_m
        if lag_s > 0:
            spacing_s = min(lag_s / _LEAST_SPACINGS, _KNOT_SPACING_S)
            self._bank["knot_spacing_s"] = spacing_s
            self._bank["knot_lag_s"] = lag_s - spacing_s
            # A pause gets a knot at each end, so there are up to two in a spacing.
            spacings = max(lag_s / _KNOT_SPACING_S, _LEAST_SPACINGS)
            self._bank["knots"] = min(2 * spacings + 2, state.KNOTS)

    def update(self, batch: Ranges) -> Fixes:
        """Take the next rows, any number of them, and give the fixes that are ready."""
        self._origin_s = batch.client_origin_s
        return self._track(batch, last=False)

    def finish(self) -> Fixes:
        """End the stream, and give the fixes that were held back."""
        none = np.empty(0, np.int64)
        no_rows = Ranges(row=none, time_ps=none, station=none, range_m=np.empty(0), stations={})
        return self._track(no_rows, last=True)

    def _track(self, batch: Ranges, last: bool) -> Fixes:
        (station,) = self._index.index(batch.stations, batch.station)
        if added := len(self._index) - len(self._stations):
            self._stations = np.append(self._stations, np.zeros(added, state.STATION))
        estimates = np.full((len(batch), TIME + 1), math.nan)
        events = np.zeros((len(batch), EVENTS))
        knots = np.empty((len(batch) + state.KNOTS, TIME + 1))
        maps = self._survey.maps(self._index)
        given = track_rows(
            self._bank,
            self._hypotheses,
            self._links,
            self._stations,
            self._index.positions_m,
            maps,
            self._plan,
            # Copies, since a strided or read-only array would be compiled for anew.
            np.array(batch.time_ps, np.int64),
            station,
            np.array(batch.range_m, np.float64),
            self._survey.delays_s(station),
            estimates,
            events,
            knots,
            last,
        )
        fixed = np.isfinite(estimates[:, TIME])
        row, time_ps, estimates = batch.row[fixed], batch.time_ps[fixed], estimates[fixed]
        if self._waiting is not None:
            self._waiting.hold(row, time_ps, estimates[:, TIME], knots[:given])
            now_s = math.inf if last else self._bank["now_s"][0]
            row, time_ps, estimates = self._waiting.release(now_s)
        notices = notices_of(batch, events)
        return Fixes.from_estimates(row, time_ps, estimates, self._origin_s, notices)
