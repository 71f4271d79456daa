"""`particle-graph`: particles that keep to the Voronoi graph of a floor plan (Liaison, II.B)."""

import numpy as np
from scipy import spatial

from ftm_engine._jit import kernel
from ftm_engine.arrays import Floats, Ints
from ftm_engine.errors import UnsuitableError
from ftm_engine.floorplan.graph import Graph, voronoi_graph
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.particles.cloud import Cloud, systematic_draw
from ftm_engine.trackers.particles.motion import SPEED_M_S, step_velocity
from ftm_engine.trackers.particles.ranging import RangeModel
from ftm_engine.trackers.particles.tracker import ParticleTracker

_ARC, _ALONG, _SPEED = 2, 3, 4
_DOOR_ODDS = 0.03
_TURN_BACK_ODDS = 0.001
_SLACK_PER_CLEARANCE = 0.55
_LEAST_SLACK_M = 0.3
_SHORTEST_ARC_M = 0.01


class GraphMotion:
    """The rows are x, y, the arc, the metres along it, and the speed.

    Segment k gives the arc 2k and its reverse 2k + 1, so that a particle always moves forwards.
    """

    rows = 5

    def __init__(self, graph: Graph, speed_m_s: float = SPEED_M_S) -> None:
        self._speed_m_s = speed_m_s
        tail, head = graph.segment.ravel(), graph.segment[:, ::-1].ravel()
        span_m = graph.node_m[head] - graph.node_m[tail]
        self._tail_m = np.ascontiguousarray(graph.node_m[tail].T)
        self._length_m = np.maximum(np.linalg.norm(span_m, axis=1), _SHORTEST_ARC_M)
        self._direction = np.ascontiguousarray(span_m.T / self._length_m)
        self._odds = np.where(graph.is_door.repeat(2), _DOOR_ODDS, 1.0)
        self._middles = spatial.KDTree(graph.node_m[tail] + span_m / 2)
        clearance_m = (graph.clearance_m[tail] + graph.clearance_m[head]) / 2
        self._slack_m2 = _LEAST_SLACK_M**2 + (_SLACK_PER_CLEARANCE * clearance_m) ** 2

        # Each arc's turns, with cumulative odds that favour going straight on.
        leaving = np.argsort(tail, kind="stable")
        counts = np.bincount(tail)[head]
        self._first_turn = np.append(0, counts.cumsum())
        arc = np.repeat(np.arange(len(tail)), counts)
        nth = np.arange(len(arc)) - self._first_turn[arc]
        self._turn = leaving[np.searchsorted(tail[leaving], head[arc]) + nth]
        cosine = (self._direction[:, arc] * self._direction[:, self._turn]).sum(axis=0)
        odds = (1 + cosine) ** 2 * self._odds[self._turn] + _TURN_BACK_ODDS
        self._turn_odds = np.append(0, odds.cumsum())

    def scatter(
        self, centre_m: Floats, radius_m: float, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        radius_m += self._middles.query(centre_m)[0] + _SHORTEST_ARC_M  # So that there are some.
        near = np.array(self._middles.query_ball_point(centre_m, radius_m, return_sorted=True))
        arc = near[systematic_draw((self._length_m * self._odds)[near], count, rng)]
        state = np.empty((self.rows, count))
        state[_ARC], state[_ALONG] = arc, rng.random(count) * self._length_m[arc]
        state[_SPEED] = np.abs(rng.normal(0, self._speed_m_s, count))
        self._place(state)
        return state, np.ones(count)

    def move(self, cloud: Cloud, dt_s: float) -> None:
        step_m = step_velocity(cloud.state[_SPEED], self._speed_m_s, dt_s, cloud.rng)
        turns = self._first_turn, self._turn, self._turn_odds
        _walk(cloud.state, step_m, cloud.rng.random(len(cloud)), self._length_m, *turns)
        self._place(cloud.state)

    def slack_m2(self, state: Floats) -> Floats:
        """Nobody keeps to the middle, and the wider the room, the less so."""
        slack_m2: Floats = self._slack_m2[state[_ARC].astype(np.intp)]
        return slack_m2

    def _place(self, state: Floats) -> None:
        arc = state[_ARC].astype(np.intp)
        state[:2] = self._tail_m.take(arc, 1) + state[_ALONG] * self._direction.take(arc, 1)


@kernel
def _walk(
    state: Floats,
    step_m: Floats,
    draws: Floats,
    length_m: Floats,
    first_turn: Ints,
    turn: Ints,
    turn_odds: Floats,
) -> None:
    for i in range(len(step_m)):
        arc, along_m, draw = int(state[_ARC, i]), state[_ALONG, i], draws[i]
        if step_m[i] < 0.0:
            arc, along_m, state[_SPEED, i] = arc ^ 1, length_m[arc] - along_m, -state[_SPEED, i]
        along_m += abs(step_m[i])
        while along_m > length_m[arc]:
            along_m -= length_m[arc]
            k, end = first_turn[arc], first_turn[arc + 1]
            mark = turn_odds[k] + draw * (turn_odds[end] - turn_odds[k])
            while k + 1 < end and turn_odds[k + 1] <= mark:
                k += 1
            # Where the mark lies within its turn is uniform again, and decides the next one.
            arc, draw = turn[k], (mark - turn_odds[k]) / (turn_odds[k + 1] - turn_odds[k])
        state[_ARC, i], state[_ALONG, i] = arc, along_m


class GraphParticles(ParticleTracker):
    """Tracks one client from its two-way ranges, along the middle of corridors and rooms."""

    def __init__(
        self,
        options: Options,
        *,
        particles: int = 400,
        speed_m_s: float = SPEED_M_S,
        ranges: RangeModel | None = None,
    ) -> None:
        if options.floor_plan is None:
            raise UnsuitableError(
                "the method particle-graph moves on the Voronoi graph of a floor plan, and there "
                "is none. Give a --venue with a [map], or use --method particle."
            )
        motion = GraphMotion(voronoi_graph(options.floor_plan), speed_m_s)
        super().__init__(options, motion, particles, ranges or RangeModel())
