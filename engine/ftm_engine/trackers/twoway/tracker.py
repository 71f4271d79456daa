"""The tracker as its users see it: ranges in, fixes and notices out."""

import math

import numpy as np

from ftm_engine.arrays import Floats, Ints
from ftm_engine.fixes import ESTIMATE_WIDTH, Fixes, Notice
from ftm_engine.floorplan.plan import NO_PLAN
from ftm_engine.measurements import Ranges
from ftm_engine.survey.model import SurveyLookup
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.stations import StationIndex
from ftm_engine.trackers.twoway import health, state
from ftm_engine.trackers.twoway.estimates import TIME, give_knots, tie_knot
from ftm_engine.trackers.twoway.loop import track

_KNOT_SPACING_S = 1.0


class TwoWayEkf:
    """Tracks one client from its two-way ranges."""

    def __init__(self, options: Options) -> None:
        self._index = StationIndex()
        self._survey = SurveyLookup(options.survey, "two-way")
        self._plan = options.floor_plan or NO_PLAN
        self._lag_s = math.inf if options.smooth else options.lag_s
        self._bank = np.zeros(1, state.BANK)
        self._hypotheses = np.zeros(state.HYPOTHESES, state.HYPOTHESIS)
        self._links = np.zeros(state.LINKS, state.LINK)
        self._stations = np.zeros(0, state.STATION)
        self._links["station"] = self._bank["leader"] = -1
        self._bank["height_m"] = math.nan if options.height_m is None else options.height_m
        self._bank["start_m"] = math.nan if options.start_m is None else options.start_m
        if self._lag_s:
            spacing_s = min(self._lag_s / 4, _KNOT_SPACING_S)
            self._bank["knot_spacing_s"] = spacing_s
            self._bank["knots"] = min(2 * self._lag_s / spacing_s + 2, state.KNOTS)
            self._bank["lag_s"] = self._lag_s - spacing_s
        self._origin_s = 0
        self._held: list[tuple[Ints, Ints, Floats]] = []
        self._knots: list[Floats] = []

    def update(self, batch: Ranges) -> Fixes:
        self._origin_s = batch.client_origin_s
        (station,) = self._index.index(batch.stations, batch.station)
        if added := len(self._index) - len(self._stations):
            self._stations = np.append(self._stations, np.zeros(added, state.STATION))
        estimates = np.full((len(batch), ESTIMATE_WIDTH + 1), math.nan)
        events = np.zeros((len(batch), health.EVENTS))
        knots = np.empty((len(batch) + state.KNOTS, ESTIMATE_WIDTH + 1))
        given = track(
            self._bank, self._hypotheses, self._links, self._stations, self._index.positions_m,
            self._survey.maps(self._index), self._plan,
            batch.time_ps, station, batch.range_m, estimates, events, knots,
        )  # fmt: skip
        notices = tuple(
            Notice(
                int(batch.row[r]),
                ("silence", "time-step", "jump", "station-fault", "station-mended")[e],
                f"{events[r, e]:.1f}",
                int(batch.station[r]),
            )
            for r, e in zip(*events.nonzero(), strict=True)
        )
        fixed = np.isfinite(estimates[:, TIME])
        row, time_ps, estimates = batch.row[fixed], batch.time_ps[fixed], estimates[fixed]
        if not self._lag_s:
            return Fixes.from_estimates(row, time_ps, estimates, self._origin_s, notices)
        self._held.append((row, time_ps, estimates[:, TIME]))
        self._knots.append(knots[:given])
        return self._release(self._bank["now_s"][0] - self._lag_s, notices)

    def finish(self) -> Fixes:
        bank = self._bank.view(np.recarray)[0]
        if not self._lag_s or bank.leader < 0:
            return Fixes.empty(self._origin_s)
        knots = np.empty((state.KNOTS, ESTIMATE_WIDTH + 1))
        tie_knot(self._bank[0], self._hypotheses)
        self._knots.append(knots[: give_knots(self._bank[0], self._hypotheses, math.inf, knots, 0)])
        return self._release(math.inf, ())

    def _release(self, until_s: float, notices: tuple[Notice, ...]) -> Fixes:
        knots = np.concatenate(self._knots)
        row, time_ps, now_s = (np.concatenate(part) for part in zip(*self._held, strict=True))
        ready = np.searchsorted(now_s, min(until_s, knots[-1, TIME]), "right") if len(knots) else 0
        estimates = np.empty((ready, ESTIMATE_WIDTH))
        if ready:
            for column in range(ESTIMATE_WIDTH - 1):
                estimates[:, column] = np.interp(now_s[:ready], knots[:, TIME], knots[:, column])
            estimates[:, -1] = knots[np.searchsorted(knots[:, TIME], now_s[:ready]), 7]
            knots = knots[max(np.searchsorted(knots[:, TIME], now_s[ready - 1]) - 1, 0) :]
        self._knots, self._held = [knots], [(row[ready:], time_ps[ready:], now_s[ready:])]
        return Fixes.from_estimates(
            row[:ready], time_ps[:ready], estimates, self._origin_s, notices
        )
