"""Rows that wait for the smoother, whose knots their fixes are interpolated between."""

import math

import numpy as np

from ftm_engine.arrays import Floats, Ints
from ftm_engine.fixes import ESTIMATE_WIDTH
from ftm_engine.trackers.twoway.estimates import STATE, TIME


class LagQueue:
    """Holds each row until it is `lag_s` old by the tracker's time."""

    def __init__(self, lag_s: float) -> None:
        self._lag_s = lag_s
        self._rows: list[tuple[Ints, Ints, Floats]] = []
        self._knots: list[Floats] = []

    def hold(self, row: Ints, time_ps: Ints, at_s: Floats, knots: Floats) -> None:
        self._rows.append((row, time_ps, at_s.copy()))
        self._knots.append(knots.copy())

    def release(self, now_s: float) -> tuple[Ints, Ints, Floats]:
        """The rows that are due, their times and their estimates. Infinity makes all due."""
        if self._lag_s == math.inf and now_s < math.inf:
            return np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, ESTIMATE_WIDTH))
        knots = np.concatenate(self._knots)
        row, time_ps, at_s = (np.concatenate(part) for part in zip(*self._rows, strict=True))
        until_s = now_s - self._lag_s if now_s < math.inf else now_s
        due = np.searchsorted(at_s, min(until_s, knots[-1, TIME]), "right") if len(knots) else 0
        estimates = np.empty((due, ESTIMATE_WIDTH))
        if due:
            for column in range(STATE):
                estimates[:, column] = np.interp(at_s[:due], knots[:, TIME], knots[:, column])
            following = np.searchsorted(knots[:, TIME], at_s[:due])
            estimates[:, STATE] = knots[following, STATE]
            knots = knots[max(following[-1] - 1, 0) :]
        self._knots, self._rows = [knots], [(row[due:], time_ps[due:], at_s[due:])]
        return row[:due], time_ps[:due], estimates
