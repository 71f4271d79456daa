"""The live filter: owns the kernels' memory, and runs batches through them."""

from dataclasses import dataclass

import numpy as np

from ftm_engine.arrays import Floats, Ints, Table
from ftm_engine.fixes import ESTIMATE_WIDTH, Notice
from ftm_engine.floorplan.plan import NO_PLAN
from ftm_engine.heights import usual_height_m
from ftm_engine.measurements import Broadcasts
from ftm_engine.survey.model import SurveyLookup
from ftm_engine.trackers.broadcast import state
from ftm_engine.trackers.broadcast.events import LOG, drain
from ftm_engine.trackers.broadcast.noise import FIRST_BIAS_M2, FIRST_NOISE_M2, FIRST_OUTLIERS
from ftm_engine.trackers.broadcast.rows import track_rows
from ftm_engine.trackers.broadcast.state import LONG_AGO_S, MODES, NONE, SLOTS, Record, X, Y, Z
from ftm_engine.trackers.interface import ClockEstimate, Options
from ftm_engine.trackers.stations import StationIndex
from ftm_engine.units import PS_PER_S, SPEED_OF_LIGHT_M_S

ROWS_AT_ONCE = 2**15
"""Longer batches should be cut, which bounds the working memory."""
_START_M2 = 2.0**2
_HEIGHT_M2 = 0.5**2


@dataclass(frozen=True, eq=False, kw_only=True)
class Track(Table):
    """Fixes as the kernels write them."""

    time_ps: Ints
    estimates: Floats
    steps: Record
    """For the smoother. Items of `state.STEP`, or zeros if they were not asked for."""


class LiveFilter:
    def __init__(self, options: Options, keep_steps: bool) -> None:
        self._keep_steps = keep_steps
        self._last_row: int | None = None
        self._plan = options.floor_plan or NO_PLAN
        self._survey = SurveyLookup(options.survey, "broadcast")
        self._index = StationIndex()
        self._tracker: Record = np.zeros(1, state.TRACKER)
        self._stations: Record = np.zeros(0, state.STATION)
        self._members: Record = np.zeros(SLOTS, state.MEMBER)
        self._links: Record = np.zeros((SLOTS, SLOTS), state.LINK)
        self._modes: Record = np.zeros(MODES, state.MODE)
        self._log: Record = np.zeros(1, LOG)
        self._members["station"], self._members["heard_s"] = NONE, LONG_AGO_S
        self._tracker["search"]["nearness_m"] = np.inf
        self.height_m2 = _HEIGHT_M2 if options.height_m is None else 0.0
        """The variance of the client's height before any measurement."""

        client, start_m = self._tracker["client"], options.start_m
        client["noise_m2"], client["bias_m2"] = FIRST_NOISE_M2, FIRST_BIAS_M2
        client["outliers"] = FIRST_OUTLIERS
        self._height_m = start_m[2] if options.height_m is None and start_m else options.height_m
        client["height_m"], client["height_m2"] = self._height_m or 0.0, self.height_m2
        if start_m is not None:
            client["placed"], self._modes["chance"] = True, 1 / MODES
            for belief in (client, self._modes):
                belief["x"][:, [X, Y, Z]] = start_m[0], start_m[1], self._height_m
                belief["p"][:, [X, Y, Z], [X, Y, Z]] = _START_M2, _START_M2, self.height_m2

    def run(self, batch: Broadcasts) -> tuple[Track, list[Notice]]:
        """Track a batch of at least one row."""
        tx, rx = self._index.index(batch.stations, batch.tx, batch.rx)
        if len(self._index) > len(self._stations):
            self._add_stations()
        self._last_row = int(batch.row[-1])
        room = int(np.count_nonzero(batch.by_client))
        fixed, estimates = np.empty((2, room), np.int64), np.empty((room, ESTIMATE_WIDTH))
        steps = np.zeros(max(room, 1) if self._keep_steps else 1, state.STEP)
        notices: list[Notice] = []
        memory = self._tracker, self._stations, self._members, self._links, self._modes, self._log
        venue = self._survey.maps(self._index), self._plan
        rows = tx, rx, np.ascontiguousarray(batch.tod_ps), np.ascontiguousarray(batch.toa_ps)
        done = count = 0
        while done < len(batch):
            done, count = track_rows(*memory, *venue, *rows, done, count, fixed, estimates, steps)
            if self._log["count"][0]:
                notices += drain(self._log[0], batch.row, self._index.ids)
        track = Track(
            row=batch.row[fixed[0, :count]],
            time_ps=fixed[1, :count],
            estimates=estimates[:count],
            steps=steps[:count] if self._keep_steps else np.zeros(count),
        )
        return track, notices

    def clocks(self) -> dict[int, ClockEstimate]:
        """Each member's clock against the client's, at the time of the client's last beacon."""
        net, line, client, ranges = (
            self._tracker[0][part] for part in ("network", "timeline", "client", "ranges")
        )
        if not ranges["started"]:
            return {}
        own = client if client["locked"] else ranges
        own_m, own_m_s = own["x"][:2]
        dt = own["time_s"] - own_m / SPEED_OF_LIGHT_M_S - net["time_s"]
        clocks = {}
        for member, (offset, drift, rate) in zip(
            self._members, net["x"].reshape(-1, 3), strict=True
        ):
            if member["synced"]:
                epochs_s = (int(member["epoch_ps"]) - int(line["epoch_ps"])) / PS_PER_S
                offset_m = offset + dt * (drift + dt * rate / 2) - own_m
                clocks[self._index.ids[member["station"]]] = ClockEstimate(
                    offset_s=float(epochs_s + offset_m / SPEED_OF_LIGHT_M_S),
                    drift_ppm=float((drift + dt * rate - own_m_s) / SPEED_OF_LIGHT_M_S * 1e6),
                )
        return clocks

    def why_no_fix(self) -> list[Notice]:
        """A notice if there have been rows, but the client was never found."""
        if self._last_row is None or self._tracker["client"]["locks"][0]:
            return []
        message = (
            "The client was never found. For a few seconds it must hear at least 3 stations that "
            "also hear each other, directly or through other stations."
        )
        return [Notice(self._last_row, "no-fix", message)]

    def _add_stations(self) -> None:
        positions_m = self._index.positions_m[len(self._stations) :]
        new: Record = np.zeros(len(positions_m), state.STATION)
        new["slot"], new["heard_s"] = NONE, LONG_AGO_S
        new["stated_m"] = new["place_m"] = positions_m
        self._stations = np.concatenate([self._stations, new], dtype=state.STATION)
        if self._height_m is None:
            self._height_m = float(usual_height_m(positions_m[0, 2]))
            self._tracker["client"]["height_m"] = self._height_m
