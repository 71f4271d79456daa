"""The particle filters and the Voronoi graph."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from ftm_engine.errors import UnsuitableError
from ftm_engine.fixes import Fixes, State
from ftm_engine.floorplan.extract import extract_floor_plan
from ftm_engine.floorplan.graph import Graph, voronoi_graph
from ftm_engine.floorplan.plan import NO_PLAN, FloorPlan
from ftm_engine.formats.database import read_database, write_database
from ftm_engine.measurements import Ranges
from ftm_engine.metrics import evaluate
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.particles.cloud import Cloud, systematic_draw
from ftm_engine.trackers.particles.free import FreeMotion
from ftm_engine.trackers.particles.graph import GraphMotion
from ftm_engine.trackers.particles.ranging import RangeModel
from ftm_engine.trackers.particles.tracker import ParticleTracker
from ftm_engine.trackers.registry import make_tracker
from ftm_engine.tracking import locate
from ftm_engine.venue import Map
from ftm_tools.benchmarks.accuracy_cases import MAP_SPANS_M

CORNERS = {1: (0, 0, 2.2), 2: (20, 0, 2.2), 3: (20, 12, 2.2), 4: (0, 12, 2.2)}
IN_A_LINE = {i: (6.0 * i, 0, 2.2) for i in range(4)}
METHODS = ["particle", "particle-graph"]


def plan_of(*rooms):
    """Rooms as (left, right, bottom, top), in a building that spans 0..20 by 0..12."""
    y, x = (np.mgrid[:260, :260] + 0.5) / 10 - np.array([13, 3])[:, None, None]
    free = np.any([(x > a) & (x < b) & (y > c) & (y < d) for a, b, c, d in rooms], axis=0)
    outside_m = np.maximum(np.abs(x - 10) - 10, np.abs(y - 6) - 6)
    clearance_m = ndimage.distance_transform_edt(free | (outside_m > 0.3)) / 10
    return FloorPlan(-3.0, -13.0, 0.1, clearance_m.astype("f4"), outside_m.astype("f4"))


CORRIDOR = plan_of((0, 20, 3, 5))


def ranges_along(path_m, stations=CORNERS, sigma_m=0.5):
    """A round of ranges at each point, two rounds a second."""
    places = np.array(list(stations.values()), float)
    client_m = np.c_[path_m, np.full(len(path_m), 1.4)]
    range_m = np.linalg.norm(client_m[:, None] - places, axis=2).ravel()
    return Ranges(
        row=np.arange(len(range_m)),
        time_ps=np.arange(len(path_m)).repeat(len(stations)) * 500_000_000_000,
        station=np.tile(list(stations), len(path_m)),
        range_m=range_m + np.random.default_rng(1).normal(0, sigma_m, len(range_m)),
        stations=stations,
    )


def errors_m(fixes, path_m):
    return np.hypot(*(fixes.position_m[:, :2] - np.asarray(path_m)[fixes.row // 4]).T)


def options(**changes):
    return Options(**{"height_m": 1.4, "floor_plan": CORRIDOR} | changes)


def kalman(measured_m, variance_m2, dt_s=0.5, speed_m_s=0.6):
    """Means and sigmas along one axis, for the motion that docs/particles.md describes."""
    keep = math.exp(-dt_s / 5)
    step, kick = np.array([[1, dt_s * (1 + keep) / 2], [0, keep]]), np.array([dt_s / 2, 1])
    noise = speed_m_s**2 * (np.outer(kick, kick) * (1 - keep**2) + np.diag([0.1 * dt_s, 0]))
    mean, covariance = np.zeros(2), np.diag([1e4, speed_m_s**2])
    for z in measured_m:
        mean, covariance = step @ mean, step @ covariance @ step.T + noise
        gain = covariance[0] / (covariance[0, 0] + variance_m2)
        mean, covariance = mean + gain * (z - mean[0]), covariance - np.outer(gain, covariance[0])
        yield mean[0], math.sqrt(covariance[0, 0])


@pytest.mark.parametrize("on_graph", [False, True])
def test_with_distant_stations_it_is_the_kalman_filter(on_graph):
    far = {1: (-5000, 0, 1.4), 2: (5000, 0, 1.4), 3: (0, 5000, 1.4), 4: (0, -5000, 1.4)}
    ranges = ranges_along(np.c_[4 * np.sin(np.arange(70) / 14), np.zeros(70)], far, 1.0)
    line = np.c_[np.arange(-30.0, 31), np.zeros(61)], np.zeros(61), np.c_[0:60, 1:61]
    motion = GraphMotion(Graph(*line, np.zeros(60, bool))) if on_graph else FreeMotion()
    slack_m2 = 0.3**2 * on_graph
    model = RangeModel(sigma_m=1.0, detour_onset_m=math.inf, memory_s=0)
    start = Options(height_m=1.4, start_m=(0, 0, 1.4))
    fixes = ParticleTracker(start, motion, 5000, model).update(ranges)[3::4][10:]

    x_m = (ranges.range_m[0::4] - ranges.range_m[1::4]) / 2
    mean_m, sigma_m = np.array(list(kalman(x_m, (1 + slack_m2) / 2)))[10:].T
    assert np.abs(fixes.position_m[:, 0] - mean_m).mean() < 0.03
    assert np.abs(np.sqrt(fixes.sigma_m[:, 0] ** 2 - slack_m2) / sigma_m - 1).mean() < 0.04


@pytest.mark.parametrize("distance_m", [3.0, 12.0, 40.0])
def test_a_ranges_density_sums_to_one(distance_m):
    at = np.array([[distance_m], [0.0]]), np.zeros(1), np.zeros(1), np.zeros(3)
    density = [RangeModel().density(*at, r)[0] for r in np.arange(-5, 100, 0.1)]
    assert sum(density) * 0.1 == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("method", METHODS)
def test_fixes_depend_on_the_seed_but_not_on_batches(method):
    ranges, chosen = ranges_along(np.linspace((2, 4), (12, 4), 30)), options(height_m=None)
    whole, tracker = locate(ranges, method, chosen), make_tracker("two-way", method, chosen)
    edges = itertools.pairwise([0, 0, 1, 2, 3, 50, 51, 120])
    pieces = Fixes.concatenate([tracker.update(ranges[a:b]) for a, b in edges])
    assert whole.row.tolist() == list(range(2, 120))
    for name, value in vars(whole).items():
        assert np.array_equal(value, getattr(pieces, name)), name
    other = locate(ranges, method, replace(chosen, seed=1))
    assert not np.array_equal(whole.position_m, other.position_m)


@pytest.mark.parametrize("method", METHODS)
def test_it_recovers_when_no_particle_is_near_the_client(method):
    path_m = [(2, 4)] * 20 + [(18, 4)] * 20
    fixes = locate(ranges_along(path_m), method, options())
    assert errors_m(fixes, path_m)[fixes.row > 4 * 29].max() < 1.5
    assert "relocated" in {notice.kind for notice in fixes.notices}
    assert (fixes.state[errors_m(fixes, path_m) > 5] == State.SEARCHING).mean() > 0.5


@pytest.mark.parametrize("method", METHODS)
def test_a_wrong_start_wild_ranges_and_a_wild_clock_do_no_lasting_harm(method):
    path_m = [(15, 4)] * 60
    ranges = ranges_along(path_m)
    ranges.range_m[40:100:10] = math.nan, math.inf, -900, 9000, 1e300, 0
    ranges.time_ps[100:] -= 2**48
    ranges.time_ps[160:] += 2**60
    fixes = locate(ranges, method, options(start_m=(-500, 70, 1.4)))
    assert len(fixes) == len(ranges)
    assert np.isfinite(fixes.sigma_m).all()
    assert np.percentile(errors_m(fixes, path_m)[30:], 95) < 1.5
    assert fixes.state[160] != State.TRACKING
    assert fixes.state[-1] == State.TRACKING


def test_stations_in_a_line_leave_it_searching_unless_the_outline_decides():
    path_m = np.linspace((3, 4), (15, 4), 120)
    ranges = ranges_along(path_m, IN_A_LINE)
    fixes = locate(ranges, "particle", options(floor_plan=None))
    assert (fixes.state == State.SEARCHING).all()
    assert "two-places" in {notice.kind for notice in fixes.notices}
    assert np.median(np.abs(fixes.position_m[:, 1])) > 3  # At one of them, not between.
    assert (errors_m(fixes, path_m) < 3 * fixes.sigma_m[:, 1]).mean() > 0.9
    fixes = locate(ranges, "particle", options())
    assert (fixes.state == State.TRACKING).mean() > 0.95
    assert errors_m(fixes, path_m)[20:].max() < 1.5


def test_a_wall_holds_most_particles_back():
    def share_beyond(plan):
        motion, rng = FreeMotion(plan), np.random.default_rng(0)
        cloud = Cloud(motion.scatter(np.array([9.0, 6.0]), 0.5, 2000, rng)[0], rng)
        for _ in range(12):
            motion.move(cloud, 0.25)
        return cloud.weight @ (cloud.xy_m[0] > 10.1)

    assert 0 < share_beyond(plan_of((0, 9.9, 0, 12), (10.1, 20, 0, 12))) < share_beyond(None) / 8


def test_a_cloud_tells_two_places_from_one_long_one():
    rng = np.random.default_rng(0)
    assert Cloud(rng.uniform(0, 1, (2, 2000)) * [[30], [1]], rng).summary().rival_m is None
    cloud = Cloud(rng.normal(5e6, 0.5, (2, 2000)) + 6 * (np.arange(2000) < 500), rng)
    mean_m, covariance_m2, rival_m = cloud.summary()
    assert [*mean_m - 5e6, *rival_m - 5e6] == pytest.approx([0, 0, 6, 6], abs=0.1)
    assert covariance_m2.ravel() == pytest.approx([9.25, 9, 9, 9.25], abs=0.3)
    assert cloud.weigh(np.zeros(2000)) == 0
    assert cloud.weight.sum() == pytest.approx(1)


def test_resampling_is_right_to_one_copy():
    rng = np.random.default_rng(0)
    weight = rng.dirichlet(np.ones(50))
    copies = np.bincount(systematic_draw(weight, 400, rng), minlength=50)
    assert np.abs(copies - 400 * weight).max() < 1


def test_the_graph_runs_along_the_middle_and_through_a_shut_door():
    graph = voronoi_graph(plan_of((0, 9.9, 3, 5), (10.1, 20, 3, 5)))
    x_m, y_m = graph.node_m.T
    between_spurs = np.abs(np.abs(x_m - 10) - 5) < 3.5
    assert between_spurs.sum() >= 26
    assert y_m[between_spurs] == pytest.approx(4, abs=0.02)
    assert graph.clearance_m[between_spurs] == pytest.approx(1, abs=0.06)
    for segment, pieces in ((graph.segment, 1), (graph.segment[~graph.is_door], 2)):
        matrix = sparse.coo_matrix((np.ones(len(segment)), segment.T), (len(x_m),) * 2)
        assert csgraph.connected_components(matrix, directed=False)[0] == pieces


def test_at_a_crossing_most_go_straight_on():
    nodes_m = np.array([(0, 0), (-9, 0), (9, 0), (0, 9), (0, -9)], float)
    graph = Graph(nodes_m, np.ones(5), np.c_[[0] * 4, 1:5], np.zeros(4, bool))
    towards_it = np.tile([[-0.1], [0], [1], [8.9], [5]], 3000).astype(float)
    cloud = Cloud(towards_it, np.random.default_rng(0))
    GraphMotion(graph).move(cloud, 0.5)
    x_m, y_m = cloud.xy_m
    shares = [np.mean(way) for way in (x_m > 0, y_m > 0, y_m < 0)]
    assert shares == pytest.approx([4 / 6, 1 / 6, 1 / 6], abs=0.03)


@pytest.mark.parametrize(("plan", "cause"), [(None, "--venue"), (NO_PLAN, "shows no walls")])
def test_the_graph_method_needs_a_plan_with_walls(plan, cause):
    with pytest.raises(UnsuitableError, match=cause):
        make_tracker("two-way", "particle-graph", Options(floor_plan=plan))


def test_the_commands_use_and_draw_the_graph(ftm, tmp_path):
    Image.fromarray(
        ~CORRIDOR.walls[::-1] | ndimage.binary_erosion(CORRIDOR.walls[::-1], None, 2)
    ).save(tmp_path / "plan.png")
    venue, walk = tmp_path / "venue.toml", tmp_path / "walk.csv"
    venue.write_text('[map]\nimage = "plan.png"\nx = [-3, 23]\ny = [-13, 13]\n')
    write_database(walk, ranges_along([(10, 4.4)] * 20))
    result = ftm("locate", walk, "--method", "particle-graph", "--venue", venue)
    assert float(result.stdout.splitlines()[-1].split(",")[3]) == pytest.approx(4, abs=0.1)
    assert ftm("floorplan", venue, "--graph", "-o", tmp_path / "graph.svg").exit_code == 0
    assert "possible door" in (tmp_path / "graph.svg").read_text()


def test_on_a_public_walk_both_beat_the_reference_with_honest_ellipses(public_data):
    x_m, y_m = MAP_SPANS_M["map_40MHz.png"]
    plan = extract_floor_plan(Map(image=public_data / "ftm/map_40MHz.png", x=x_m, y=y_m))
    walk = read_database(public_data / "ftm/Office6_40MHz.csv")
    for method in METHODS:
        score = evaluate(locate(walk.measurements, method, options(floor_plan=plan)), walk)
        assert score.horizontal.p67_m < 1.5  # The reference has 2.09 and 11.6.
        assert score.horizontal.p95_m < 3.5
        assert score.inside_ellipse_95 > 0.85
        assert score.coverage > 0.999
