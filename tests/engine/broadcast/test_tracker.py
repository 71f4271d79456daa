import tracemalloc
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ftm_engine.errors import UnsuitableError
from ftm_engine.fixes import Fixes, State
from ftm_engine.floorplan.plan import NO_PLAN
from ftm_engine.metrics import evaluate
from ftm_engine.sim import Scenario, World, grid_venue, ideal_channel, stream_broadcast
from ftm_engine.trackers.broadcast.tracker import BroadcastEkf
from ftm_engine.trackers.interface import Options, TracksClocks
from ftm_engine.units import CLIENT, PS_PER_S
from tests.engine.broadcast import faults
from tests.engine.broadcast.faults import errors_m, run, seconds, simulated, venue_of

CLEAR = ideal_channel(noise_m=0.5)
MODES = [{}, {"lag_s": 2.0}, {"smooth": True}]


@pytest.fixture(scope="module")
def walk():
    return simulated(channel=CLEAR)


def p95_m(fixes, recording):
    return np.percentile(errors_m(fixes, recording), 95)


@pytest.mark.parametrize("seed", range(12))
def test_finds_the_client_whatever_the_clocks(seed):
    recording = simulated(seed=seed, duration=20)
    fixes = run(recording.measurements)
    assert seconds(recording.measurements)[fixes.row[0]] < 2
    assert np.median(errors_m(fixes, recording)) < 2.5
    assert np.array_equal(fixes.time_ps, recording.measurements.toa_ps[fixes.row])
    assert fixes.notices == ()


@pytest.mark.parametrize("options", MODES)
@settings(max_examples=8)
@given(cuts=st.lists(st.integers(0, 9000), max_size=40))
def test_batches_do_not_matter(walk, options, cuts):
    rows = faults.stepped(faults.stepped(walk.measurements, 3, 20, 7), CLIENT, 40, -3)
    tracker, bounds = BroadcastEkf(Options(**options)), sorted([*range(50), *cuts, len(rows)])
    parts = [tracker.update(rows[a:b]) for a, b in pairwise(bounds)]
    cut, whole = Fixes.concatenate([*parts, tracker.finish()]), run(rows, **options)
    assert len(whole.notices) == 2
    for name, value in vars(whole).items():
        assert np.array_equal(getattr(cut, name), value), name


def test_later_measurements_help_and_the_ellipses_stay_honest(walk):
    scores = [evaluate(run(walk.measurements, height_m=1.4, **o), walk) for o in MODES]
    live, lagged, smooth = (score.horizontal.rmse_m for score in scores)
    assert smooth <= 1.05 * lagged < 0.85 * live < 0.4
    assert all(score.inside_ellipse_95 > 0.88 for score in scores)
    assert len({score.fixes for score in scores}) == 1


def test_a_fix_is_held_back_for_the_lag_and_no_longer(walk):
    rows, tracker, ages_s = walk.measurements, BroadcastEkf(Options(lag_s=2.0)), []
    time_s = seconds(rows)
    for end in range(6, 3000, 6):
        ages_s += list(time_s[end - 1] - time_s[tracker.update(rows[end - 6 : end]).row])
    assert len(ages_s) > 400
    assert min(ages_s) > 1.49
    assert max(ages_s) < 2.3


@pytest.mark.parametrize(("options", "most_mb"), [({}, 5), ({"smooth": True}, 40)])
def test_an_hour_needs_little_memory(walk, options, most_mb):
    run(walk.measurements, **options)
    batches = [part.measurements for part in stream_broadcast(Scenario(duration=3600))]
    tracker = BroadcastEkf(Options(**options))
    tracemalloc.start()
    count = sum(len(tracker.update(batch)) for batch in batches) + len(tracker.finish())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count > 80_000
    assert peak < most_mb * 2**20


def test_ids_and_clock_origins_do_not_matter(walk):
    rows = walk.measurements
    ids = np.array([0, 2**62, -7, 0, 99, 10**9, -(2**63), CLIENT])
    for node in (1, 4, CLIENT):
        rows = faults.changed(rows, node, lambda ps, node=node: ps + node * 10**6 * PS_PER_S)
    stations = {int(ids[station]): place for station, place in rows.stations.items()}
    rows = replace(rows, tx=ids[rows.tx], rx=ids[rows.rx], stations=stations)
    assert np.array_equal(run(rows).position_m, run(walk.measurements).position_m)


def test_rows_may_come_out_of_order(walk):
    rows = walk.measurements
    delay_s = np.where(rows.by_client, 0.1, 0.5) * np.random.default_rng(0).random(len(rows))
    fixes = run(rows[np.argsort(seconds(rows) + delay_s)])
    assert p95_m(fixes, walk) < 1.0
    assert fixes.notices == ()


def test_height_is_estimated_or_taken():
    places = [(0, 0, 0.3), (10, 0, 4), (10, 10, 0.3), (0, 10, 4), (5, 4, 4), (4, 6, 0.2)]
    stations = [{"id": i, "position": place} for i, place in enumerate(places)]
    rows = simulated(channel=CLEAR, venue={"station": stations, "client_height": 2.4}).measurements
    assert run(rows).position_m[-200:, 2] == pytest.approx(2.4, abs=0.3)
    assert run(rows, height_m=2.0, smooth=True).position_m[:, 2] == pytest.approx(2.0)


def test_a_start_gives_fixes_from_the_first_row(walk):
    start_m = tuple(walk.truth.position_m[0])
    fixes = run(walk.measurements, start_m=start_m)
    assert len(fixes) == np.count_nonzero(walk.measurements.by_client)
    assert fixes.state[0] == State.SEARCHING
    assert fixes.position_m[0] == pytest.approx(start_m)
    assert p95_m(run(walk.measurements, start_m=(90, -40, 1.4))[100:], walk) < 1.0


def test_late_stations_are_used():
    """In the end the client hears only the three that came late, and walks among them."""
    walk = simulated(channel=CLEAR, walk={"route": [(6, 3), (14, 3), (10, 7)]})
    rows, time_s = walk.measurements, seconds(walk.measurements)
    late = np.isin(rows.rx, [1, 3, 5]) | np.isin(rows.tx, [1, 3, 5])
    fixes = run(rows[np.where(time_s < 20, ~late, late | ~rows.by_client | (time_s < 25))])
    after = fixes[time_s[fixes.row] > 30]
    assert np.median(errors_m(after, walk)) < 0.6
    assert len(after) > 300


def test_stations_may_be_linked_only_through_one_that_the_client_never_hears(walk):
    rows = walk.measurements
    fixes = run(rows[((rows.tx == 2) | (rows.rx == 2)) ^ rows.by_client])
    assert p95_m(fixes, walk) < 1.2
    assert len(fixes) > 1100


def test_an_isolated_station_does_no_harm(walk):
    rows = walk.measurements
    first = rows.tx[rows.by_client][0]
    assert p95_m(run(rows[rows.by_client | ((rows.tx != first) & (rows.rx != first))]), walk) < 1.2


@pytest.mark.parametrize("links_too", [False, True])
def test_a_client_may_listen_only_once_a_second(walk, links_too):
    rows = walk.measurements
    listening = seconds(rows) % 1 < 0.25
    kept = rows[listening if links_too else listening | ~rows.by_client]
    fixes = run(kept)
    assert len(fixes) > 0.93 * np.count_nonzero(kept.by_client)
    assert p95_m(fixes, walk) < 2.0
    assert np.mean(fixes.state == State.TRACKING) > 0.9
    assert fixes.notices == ()


def test_two_stations_mean_coasting(walk):
    rows, time_s = walk.measurements, seconds(walk.measurements)
    fixes = run(rows[~(rows.by_client & (rows.tx > 2) & (time_s > 20) & (time_s < 40))])
    at_s = time_s[fixes.row]
    assert set(fixes.state[(at_s > 24) & (at_s < 40)]) == {State.COASTING}
    assert set(fixes.state[at_s > 45]) == {State.TRACKING}


@pytest.mark.parametrize("keep", [lambda r: r.by_client, lambda r: ~r.by_client | (r.tx < 3)])
def test_says_why_there_is_no_fix(walk, keep):
    fixes = run(walk.measurements[keep(walk.measurements)])
    assert len(fixes) == 0
    assert [notice.kind for notice in fixes.notices] == ["no-fix"]


@pytest.fixture(scope="module")
def along_a_wall():
    venue = venue_of([(0, 0), (6, 0.2), (12, -0.1), (18, 0), (24, 0.1)])
    return simulated(channel=CLEAR, venue=venue, walk={"route": [(5, 4), (19, 7)]})


def test_stations_in_a_line_never_mean_tracking(along_a_wall):
    fixes = run(along_a_wall.measurements)
    assert set(fixes.state) == {State.SEARCHING}
    assert evaluate(fixes, along_a_wall).inside_ellipse_95 > 0.9


@pytest.mark.parametrize("side", [1, -1])
def test_a_start_or_an_outline_chooses_the_side(along_a_wall, side):
    assert np.all(
        side * run(along_a_wall.measurements, start_m=(5, 4 * side, 1.4)).position_m[:, 1] > 0
    )
    y_m = np.arange(-19.5, 20, dtype=np.float32)[:, None] + np.zeros(60, np.float32)
    plan = NO_PLAN._replace(x_m=-20.0, y_m=-20.0, outside_m=-side * y_m)
    fixes = run(along_a_wall.measurements, floor_plan=plan)
    assert np.all(side * fixes.position_m[:, 1] > 0)
    assert np.mean(fixes.state == State.TRACKING) > 0.9


@pytest.mark.parametrize("reach_m", [25, 200])
def test_walks_through_a_venue_with_more_stations_than_slots(reach_m):
    route = {"route": [(5, 5), (55, 45)], "speed_m_s": 1.3}
    recording = simulated(venue=grid_venue(49, 10.0), walk=route, channel={"reach_m": reach_m})
    tracker = BroadcastEkf(Options())
    fixes = tracker.update(recording.measurements)
    assert p95_m(fixes, recording) < 2.5
    assert len(tracker.clocks()) <= 12
    assert np.mean(fixes.state == State.TRACKING) > 0.95


def test_clocks_are_the_true_ones(walk):
    tracker = BroadcastEkf(Options())
    assert isinstance(tracker, TracksClocks)
    assert tracker.clocks() == {}
    last_ps = tracker.update(walk.measurements).time_ps[-1]
    clocks, nodes, time_ps = World(Scenario(seed=1)).clocks, np.arange(7), np.full(7, 60 * PS_PER_S)
    for _ in range(3):
        time_ps += last_ps - clocks.reading_ps(nodes, time_ps)[6]
    reading_ps, drift_ppm = clocks.reading_ps(nodes, time_ps), clocks.drift_ppm(nodes, time_ps)
    assert sorted(tracker.clocks()) == [1, 2, 3, 4, 5, 6]
    for station, clock in tracker.clocks().items():
        offset_s = (reading_ps[station - 1] - reading_ps[6]) / PS_PER_S
        assert clock.offset_s == pytest.approx(offset_s, abs=5e-9)
        assert clock.drift_ppm == pytest.approx(drift_ppm[station - 1] - drift_ppm[6], abs=0.02)


@pytest.mark.parametrize("options", MODES)
@settings(max_examples=15)
@given(seed=st.integers(0, 999), bits=st.integers(12, 62), share=st.sampled_from([0.01, 0.2, 1]))
@example(seed=113, bits=32, share=0.2)
def test_recovers_from_any_garbage(walk, options, seed, bits, share):
    rows, rng, time_s = walk.measurements, np.random.default_rng(seed), seconds(walk.measurements)

    def garbled(stamps_ps):
        hit = (time_s < 30) & (time_s > seed % 2 * 20) & (rng.random(len(rows)) < share)
        return stamps_ps + hit * rng.integers(-(2**bits), 2**bits, len(rows))

    fixes = run(replace(rows, tod_ps=garbled(rows.tod_ps), toa_ps=garbled(rows.toa_ps)), **options)
    assert np.isfinite(np.column_stack([fixes.position_m, fixes.sigma_m, fixes.rho_xy])).all()
    # Garbage of a few hundred metres is learned as noise, which takes longer to forget.
    assert np.median(errors_m(fixes[time_s[fixes.row] > 45], walk)) < 3.5


def test_refuses_to_go_without_clocks():
    with pytest.raises(UnsuitableError, match="reference"):
        BroadcastEkf(Options(clock_tracking=False))
