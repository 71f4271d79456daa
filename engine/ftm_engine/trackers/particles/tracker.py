"""A particle filter on two-way ranges, for any `Motion`."""

import math

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.errors import UnsuitableError
from ftm_engine.fixes import ESTIMATE_WIDTH, Fixes, Notice, State
from ftm_engine.measurements import MIN_STATIONS, Ranges
from ftm_engine.trackers.geometry import GeometryFlag, doubt_m
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.particles.cloud import Cloud, Summary
from ftm_engine.trackers.particles.links import Link, Links
from ftm_engine.trackers.particles.motion import Motion
from ftm_engine.trackers.particles.ranging import RangeModel
from ftm_engine.trackers.particles.walls import outside_m

MAX_PARTICLES = 1_000_000

_LONGEST_RANGE_M = 1e4
"""Longer ranges, and NaN, are passed over."""
_MOVE_S = 0.25
_MOST_MOVES = 20
_START_M = 3.0
_BELOW_STATIONS_M = 0.8
_HEIGHT_SIGMA_M = 0.5
_HEIGHT_LASTS_S = 60.0

_SEARCH_S = 2.0
_CANDIDATES = 500
_MORE_WHEN_LOST = 10
_JUMP_ODDS = 1e-4
"""That the client is somewhere else altogether, at each search. After a silence they are even."""
_SILENCE_S = 10.0

_SURPRISING_PER_M = 0.004
_MISFIT_ROWS = 7
_LOST_MISFIT = 0.45
"""The share of recent ranges that may be surprising."""
_VAGUE_M = 4.0
_JUMP_M = 4.0
_NOTICE_S = 60.0
_SETTLING_S = 5.0
"""The first few ranges often fit two places, which is not worth a notice."""


class ParticleTracker:
    """The state is the motion's rows and then the height."""

    def __init__(
        self, options: Options, motion: Motion, particles: int, ranges: RangeModel
    ) -> None:
        if not 1 <= particles <= MAX_PARTICLES:
            raise UnsuitableError(
                f"particles must be from 1 to {MAX_PARTICLES:,}, not {particles}."
            )
        self._options, self._motion, self._model, self._count = options, motion, ranges, particles
        self._rng = np.random.default_rng(options.seed)
        self._links, self._geometry = Links(), GeometryFlag()
        self._cloud: Cloud | None = None
        self._origin_s = 0
        self._moved_s, self._searched_s = 0.0, -math.inf
        self._jump_odds, self._misfit, self._doubt_m = _JUMP_ODDS, 0.0, np.zeros(2)
        self._height_m = options.height_m or 0.0
        self._height_sigma_m = _HEIGHT_SIGMA_M if options.height_m is None else 0.0
        self._notices: list[Notice] = []
        self._told_s: dict[str, float] = {}

    def update(self, batch: Ranges) -> Fixes:
        """Take the next rows, any number of them, and give their fixes."""
        self._origin_s, self._notices = batch.client_origin_s, []
        if unplaced := set(batch.station.tolist()) - batch.stations.keys():
            raise UnsuitableError(f"station {min(unplaced)} has no position.")
        estimates = np.full((len(batch), ESTIMATE_WIDTH + 2), math.nan)
        columns = (c.tolist() for c in (batch.row, batch.time_ps, batch.station, batch.range_m))
        for at, (row, time_ps, station, range_m) in enumerate(zip(*columns, strict=True)):
            self._links.advance(time_ps)
            self._predict()
            if abs(range_m) < _LONGEST_RANGE_M:
                self._observe(station, np.array(batch.stations[station], float), float(range_m))
            fresh = self._links.fresh()
            if len(fresh) >= MIN_STATIONS and self._links.now_s - self._searched_s >= _SEARCH_S:
                self._search(fresh, row)
            if self._cloud:
                estimates[at] = self._estimate(self._cloud, len(fresh), row)
                self._cloud.resample_if_thin()
        fixed = np.isfinite(estimates[:, 0])
        rows = batch.row[fixed], batch.time_ps[fixed], estimates[fixed]
        fixes = Fixes.from_estimates(*rows, self._origin_s, tuple(self._notices))
        return self._geometry.apply(fixes, estimates[fixed, ESTIMATE_WIDTH:])

    def finish(self) -> Fixes:
        """End the stream. No fix is held back."""
        return Fixes.empty(self._origin_s)

    def _predict(self) -> None:
        dt_s = self._links.now_s - self._moved_s
        if dt_s < _MOVE_S:
            return
        self._moved_s = self._links.now_s
        if cloud := self._cloud:
            moves = min(math.ceil(dt_s), _MOST_MOVES)
            for _ in range(moves):
                self._motion.move(cloud, dt_s / moves)
                cloud.resample_if_thin()
            if self._height_sigma_m:
                keep = math.exp(-dt_s / _HEIGHT_LASTS_S)
                drift_m = math.sqrt(1 - keep**2) * (self._heights_m(len(cloud)) - self._height_m)
                cloud.state[-1] += drift_m - (1 - keep) * (cloud.state[-1] - self._height_m)
            if dt_s > _SILENCE_S:
                self._jump_odds = 1.0

    def _observe(self, station: int, station_m: Floats, range_m: float) -> None:
        waited_s = self._links.hear(station, station_m, range_m)
        if self._cloud is None and (start_m := self._options.start_m):
            if self._height_sigma_m:
                self._height_m = start_m[2]
            self._begin(*self._scatter(np.array(start_m[:2], float), _START_M, self._count))
        if cloud := self._cloud:
            density = self._density(cloud.state, [Link(station_m, range_m, 0.0)])
            surprising = float(cloud.weight @ density) < _SURPRISING_PER_M
            self._misfit += (surprising - self._misfit) / _MISFIT_ROWS
            cloud.weigh(density ** self._model.novelty(waited_s))

    def _search(self, fresh: list[Link], row: int) -> None:
        """Let new particles compete with the cloud for the newest range of each station.

        That gives the first fix, and a way back when no particle is near the client.
        """
        lost = self._cloud is None or self._misfit > _LOST_MISFIT or self._jump_odds > _JUMP_ODDS
        if self._cloud is None and self._height_sigma_m:
            heights_m = [link.station_m[2] for link in fresh]
            self._height_m = float(np.median(heights_m)) - _BELOW_STATIONS_M
        # The shortest range bounds the client best, but it may be a wild one.
        near = sorted(fresh, key=lambda link: link.range_m)[self._rng.integers(2)]
        radius_m = max(near.range_m, 0.0) + 3 * self._model.sigma_m
        count = max(_MORE_WHEN_LOST * _CANDIDATES, self._count) if lost else _CANDIDATES
        state, weight = self._scatter(near.station_m[:2], radius_m, count)
        weight *= self._density(state, fresh)
        cloud = self._cloud or self._begin(state, weight)
        if self._searched_s > -math.inf or self._options.start_m:
            rivals = self._jump_odds * float(weight.mean())
            share = rivals / (rivals + float(cloud.weight @ self._density(cloud.state, fresh)))
            if share * len(cloud) > 1:
                before_m = cloud.summary().mean_m
                cloud.admit(state, weight, share)
                if (apart_m := math.dist(before_m, cloud.summary().mean_m)) > _JUMP_M:
                    found = f"The client was found {apart_m:.1f} m from where it was expected."
                    self._tell(row, "relocated", found)
        self._searched_s, self._jump_odds = self._links.now_s, _JUMP_ODDS
        self._doubt_m = self._mirror_m(cloud, fresh)

    def _mirror_m(self, cloud: Cloud, fresh: list[Link]) -> Floats:
        """Resampling loses one of two equal clouds in time, so the geometry is asked as well."""
        xy_m, plan = cloud.summary().mean_m, self._options.floor_plan
        stations_m = np.array([link.station_m for link in fresh])
        step_m: Floats = doubt_m(
            stations_m, np.array([[*xy_m, self._height_m]]), self._model.sigma_m
        )[0]
        outdoors = plan and outside_m(plan, (xy_m + step_m)[:, None].copy()) > 0
        return np.zeros(2) if outdoors else step_m

    def _begin(self, state: Floats, weight: Floats) -> Cloud:
        self._cloud = Cloud(state[:, : self._count], self._rng)
        self._cloud.admit(state, weight, 1.0)
        return self._cloud

    def _scatter(self, centre_m: Floats, radius_m: float, count: int) -> tuple[Floats, Floats]:
        state, prior = self._motion.scatter(centre_m, radius_m, count, self._rng)
        return np.vstack([state, self._heights_m(count)]), prior

    def _heights_m(self, count: int) -> Floats:
        return self._rng.normal(self._height_m, self._height_sigma_m, count)

    def _density(self, state: Floats, links: list[Link]) -> Floats:
        places = state[:2], state[-1], self._motion.slack_m2(state)
        density = self._model.density(*places, links[0].station_m, links[0].range_m)
        for link in links[1:]:
            density *= self._model.density(*places, link.station_m, link.range_m)
        return density

    def _estimate(self, cloud: Cloud, fresh: int, row: int) -> tuple[float, ...]:
        """A row for `Fixes.from_estimates`, and the step to a mirror image."""
        summary = cloud.summary()
        (xx, xy), (_, yy) = summary.covariance_m2.tolist()
        slack_m2 = cloud.weight @ self._motion.slack_m2(cloud.state) + self._model.lasting_m2
        z_m, zz = self._height_m, 0.0
        if self._height_sigma_m:
            z_m = float(cloud.weight @ cloud.state[-1])
            zz = float(cloud.weight @ (cloud.state[-1] - z_m) ** 2)
        state = self._state(summary, fresh, row)
        # A rival cloud is in the covariance already.
        mirror_m = self._doubt_m if summary.rival_m is None else (0.0, 0.0)
        return *summary.mean_m, z_m, xx + slack_m2, yy + slack_m2, zz, xy, state, *mirror_m

    def _state(self, summary: Summary, fresh: int, row: int) -> State:
        if summary.rival_m is not None:
            apart_m = math.dist(summary.mean_m, summary.rival_m)
            message = (
                f"The ranges fit two places {apart_m:.1f} m apart, as they do where stations stand "
                "in a line. The fixes give the likelier one, and say searching."
            )
            if self._links.now_s > _SETTLING_S:
                self._tell(row, "two-places", message)
            return State.SEARCHING
        if fresh < MIN_STATIONS:
            return State.COASTING
        vague = summary.covariance_m2.trace() > _VAGUE_M**2
        return State.SEARCHING if vague or self._misfit > _LOST_MISFIT else State.TRACKING

    def _tell(self, row: int, kind: str, message: str) -> None:
        """One notice of a kind, until it has stayed away for a while."""
        if self._links.now_s - self._told_s.get(kind, -math.inf) > _NOTICE_S:
            self._notices.append(Notice(row, kind, message))
        self._told_s[kind] = self._links.now_s
