"""`fusion`: steps, Wi-Fi scans, the map and GNSS in one particle filter.

As the Liaison paper proposes (section IV.B), the absolute positions also calibrate the stride
and the heading on the way.
"""

import math
from dataclasses import replace

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.errors import UnsuitableError
from ftm_engine.fixes import ESTIMATE_WIDTH, Fixes, State
from ftm_engine.signals import PhoneWalk
from ftm_engine.trackers.inertial import ancestry, walkers
from ftm_engine.trackers.inertial.dead_reckoning import START_SIGMA_M
from ftm_engine.trackers.inertial.pedometer import Moment, Pedometer, surveyed_gain
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.learned.fingerprint import NOTHING_SURVEYED
from ftm_engine.trackers.learned.looks import Looks
from ftm_engine.trackers.learned.scan_map import ScanMap, scan_map_of
from ftm_engine.trackers.particles.cloud import Cloud
from ftm_engine.trackers.planar import floor_height_m
from ftm_engine.units import PS_PER_S

_FIRST_SHARPNESS = 10.0
_SHARPNESS_A_METRE, _SHARPNESS_A_SCAN = 0.5, 0.25
"""Scans at one place share their error, so a scan counts by the distance walked since the last."""
_KIDNAP = 1e-4
"""The chance, at each scan or GNSS fix, that the walker is nowhere near the cloud."""
_GNSS_SHARED_S = 5.0
"""A receiver's errors last about this long, so fixes within it count as one."""
_GNSS_DOF = 4.0
_STALE_GNSS_S = 3.0
_COASTING_S = 10.0
_SEARCHING_M = 15.0
_WIDENING, _LEAST_SIGMA_M = 1.5, 2.5
"""The cloud does not know of the errors that all scans of a walk share."""
_SMOOTHED_OVER = 150
"""Fixes, about a minute. Further back, all survivors have one ancestor."""
_DAY_S = 86_400


class Fusion:
    """Any of a survey, GNSS fixes and a start ties the steps to the venue."""

    def __init__(self, options: Options) -> None:
        survey, gnss = options.survey, options.gnss
        tied = gnss is not None or options.start_m is not None
        if survey is None and not tied:
            raise UnsuitableError(
                "a phone walk needs a survey, GNSS fixes or a start. Make a survey of other walks "
                "with `ftm survey WALK... -o FILE` and pass --survey, or give --gnss or --start."
            )
        self._pedometer, self._looks = Pedometer(surveyed_gain(survey)), Looks()
        only_gait = tied and survey is not None and "fingerprint-scans" not in survey.models
        self._map = None if survey is None or only_gait else scan_map_of(survey)
        self._gnss, self._next_gnss, self._gnss_s = gnss, 0, -math.inf
        self._plan, self._smooth = options.floor_plan, options.smooth
        self._rng, self._height_m = np.random.default_rng(options.seed), floor_height_m(options)
        self._cloud: Cloud | None = None
        self._reckoned_m, self._since_scan_m, self._checked_s = 0j, 0.0, -math.inf
        self._origin_s = 0
        self._due: list[tuple[int, int, bool]] = []
        """The row and time of each fix still to give, and whether it is coasting."""
        self._past: list[ancestry.Generation] = []
        self._ready: list[tuple[int, int, list[float]]] = []
        if options.start_m is not None:
            self._begin(np.array(options.start_m[:2])[:, None], np.ones(1), START_SIGMA_M)

    def update(self, batch: PhoneWalk) -> Fixes:
        self._origin_s = batch.client_origin_s
        scans = self._looks.update(batch) if self._map else iter(())
        scan = (seen[k : k + 1] for seen in scans for k in range(len(seen)))
        for moment in self._pedometer.update(batch):
            row, time_ps = int(batch.row[moment.at]), int(batch.time_ps[moment.at])
            time_s = self._origin_s + time_ps / PS_PER_S
            self._walk(moment)
            self._take_gnss(time_s)
            if self._map and batch.ends_scan[moment.at]:
                for misfit in self._map.misfits(next(scan))[1]:
                    self._take_scan(self._map, misfit)
                    self._checked_s = time_s
            if moment.due:
                self._note(row, time_ps, time_s - self._checked_s > _COASTING_S)
            if self._cloud:
                self._cloud.resample_if_thin()
        next(scan, None)  # Lets the readings of an unfinished scan be kept.
        return self._given()

    def finish(self) -> Fixes:
        self._pedometer.refuse_if_blind()
        if self._gnss is not None and self._gnss_s == -math.inf:
            raise UnsuitableError(
                "no GNSS fix falls within the walk's time. Use the log of the same walk; "
                "NMEA times are UTC."
            )
        if self._cloud is None:
            raise UnsuitableError(NOTHING_SURVEYED)
        self._smooth_oldest(len(self._past))
        return self._given()

    def _walk(self, moment: Moment) -> None:
        self._reckoned_m += moment.step_m
        self._since_scan_m += abs(moment.step_m)
        if self._cloud and moment.step_m:
            walkers.take_step(self._cloud, moment.step_m, moment.held, self._plan)

    def _begin(self, xy_m: Floats, weight: Floats, sigma_m: float) -> None:
        self._cloud = Cloud(walkers.drawn(xy_m, weight, sigma_m, self._plan, self._rng), self._rng)

    def _take_scan(self, scan_map: ScanMap, misfit: Floats) -> None:
        sharpness = min(
            _SHARPNESS_A_SCAN + _SHARPNESS_A_METRE * self._since_scan_m, _FIRST_SHARPNESS
        )
        self._since_scan_m = 0.0
        evidence = (
            self._cloud.weigh(np.exp(-sharpness * scan_map.at(misfit, self._cloud.xy_m)))
            if self._cloud
            else 0.0
        )
        alone = np.exp(-_FIRST_SHARPNESS * misfit)
        self._doubt(evidence, scan_map.nodes_m.T, alone, scan_map.step_m / 2)

    def _take_gnss(self, time_s: float) -> None:
        """All fixes up to this time. Without a date, they are of the day nearest to the walk."""
        if (gnss := self._gnss) is None:
            return
        if not gnss.dated and len(gnss):
            days = round((time_s - gnss.time_s[[0, -1]].mean()) / _DAY_S)
            gnss = self._gnss = replace(gnss, time_s=gnss.time_s + days * _DAY_S, dated=True)
        while self._next_gnss < len(gnss) and gnss.time_s[self._next_gnss] <= time_s:
            k, self._next_gnss = self._next_gnss, self._next_gnss + 1
            if time_s - gnss.time_s[k] < _STALE_GNSS_S:
                share = min((gnss.time_s[k] - self._gnss_s) / _GNSS_SHARED_S, 1.0)
                self._gnss_s = self._checked_s = gnss.time_s[k]
                at_m, sigma_m, evidence = gnss.position_m[k, :, None], gnss.sigma_m[k], 0.0
                if self._cloud:
                    squared = ((self._cloud.xy_m - at_m) ** 2).sum(axis=0) / max(sigma_m, 0.5) ** 2
                    student = (1 + squared / _GNSS_DOF) ** -(_GNSS_DOF / 2 + 1)
                    evidence = self._cloud.weigh(student**share)
                self._doubt(evidence, at_m, np.ones(1), sigma_m)

    def _doubt(self, evidence: float, xy_m: Floats, weight: Floats, sigma_m: float) -> None:
        """Start where a measurement alone points, or admit that as far as the cloud misses it."""
        if self._cloud is None:
            self._begin(xy_m, weight, sigma_m)
        elif (share := _KIDNAP / (_KIDNAP + evidence)) * walkers.COUNT > 4:
            newcomers = walkers.drawn(xy_m, weight, sigma_m, self._plan, self._rng)
            self._cloud.admit(newcomers, np.ones(walkers.COUNT), min(share, 0.05))

    def _note(self, row: int, time_ps: int, coasting: bool) -> None:
        if self._smooth:
            self._due.append((row, time_ps, coasting))
            self._past.append(ancestry.record(self._cloud, self._reckoned_m))
            if self._cloud and len(self._past) >= 2 * _SMOOTHED_OVER:
                self._smooth_oldest(len(self._past) - _SMOOTHED_OVER)
        elif self._cloud:
            self._ready.append((row, time_ps, self._estimate(self._cloud.xy_m, coasting)))

    def _smooth_oldest(self, count: int) -> None:
        assert self._cloud is not None
        places = ancestry.backwards(self._cloud, self._reckoned_m, self._past)
        smoothed = [
            (row, time_ps, self._estimate(xy_m, coasting))
            for k, ((row, time_ps, coasting), xy_m) in enumerate(
                zip(reversed(self._due), places, strict=True)
            )
            if k >= len(self._due) - count
        ]
        self._ready += reversed(smoothed)
        del self._due[:count], self._past[:count]

    def _estimate(self, xy_m: Floats, coasting: bool) -> list[float]:
        """A row for `Fixes.from_estimates`, from places with the cloud's present weights."""
        assert self._cloud is not None
        view = Cloud(xy_m, self._rng)
        view.weight = self._cloud.weight
        mean_m, covariance_m2, rival_m = view.summary()
        doubt_m2 = _LEAST_SIGMA_M**2
        if self._map and self._gnss is None:
            doubt_m2 += self._map.unsurveyed_m2(mean_m[None])[0]
        (xx, xy), (_, yy) = _WIDENING * covariance_m2 + doubt_m2 * np.eye(2)
        lost = rival_m is not None or xx + yy > _SEARCHING_M**2
        state = State.SEARCHING if lost else State.COASTING if coasting else State.TRACKING
        return [*mean_m, self._height_m, xx, yy, 0.0, xy, state]

    def _given(self) -> Fixes:
        ready, self._ready = self._ready, []
        row, time_ps = np.array([fix[:2] for fix in ready], dtype=np.int64).reshape(-1, 2).T
        estimates = np.reshape([fix[2] for fix in ready], (-1, ESTIMATE_WIDTH))
        notices = self._pedometer.notices()
        return Fixes.from_estimates(row.copy(), time_ps.copy(), estimates, self._origin_s, notices)
