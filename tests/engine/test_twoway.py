"""The default two-way tracker, on simulated walks and on the public ones."""

import functools
import itertools
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ftm_engine.fixes import Fixes, State
from ftm_engine.floorplan.extract import extract_floor_plan
from ftm_engine.floorplan.plan import FloorPlan
from ftm_engine.formats.database import read_database
from ftm_engine.measurements import Ranges
from ftm_engine.metrics import evaluate, position_errors
from ftm_engine.sim import Scenario, grid_venue, ideal_channel, simulate_two_way
from ftm_engine.survey.learn import learn_survey
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.twoway.tracker import TwoWayEkf
from ftm_engine.truth import Recording
from ftm_engine.units import COUNTER_WRAP_PS, PS_PER_S
from ftm_engine.venue import Map, Venue
from ftm_tools.benchmarks.accuracy_cases import MAP_SPANS_M

MODES = [{}, {"lag_s": 2.0}, {"smooth": True}]
REFERENCE_M = {1: (1.108, 2.292), 2: (1.397, 3.141), 4: (1.265, 2.303), 6: (2.089, 11.592)}
IN_A_LINE = Venue(station=[{"id": i, "position": (8.0 * i, 0, 2.2)} for i in range(4)])


def simulated(speed_m_s=1.0, route=(), **scenario):
    return simulate_two_way(Scenario(walk={"speed_m_s": speed_m_s, "route": route}, **scenario))


def track(ranges, cuts=(), **options):
    tracker = TwoWayEkf(Options(**{"height_m": 1.4} | options))
    edges = [0, *sorted(cuts), len(ranges)]
    parts = [tracker.update(ranges[a:b]) for a, b in itertools.pairwise(edges)]
    return Fixes.concatenate([*parts, tracker.finish()])


def score(walk, **options):
    return evaluate(track(walk.measurements, **options), walk)


def seconds(ranges):
    return (ranges.time_ps - ranges.time_ps[0]) / PS_PER_S


def errors_m(fixes, walk):
    return np.hypot(*position_errors(fixes, walk.truth)[:, :2].T)


def changed(walk, **columns):
    return Recording(replace(walk.measurements, **columns), walk.truth)


def kept(walk, rows):
    row = np.arange(len(walk.truth[rows]))
    return Recording(replace(walk.measurements[rows], row=row), replace(walk.truth[rows], row=row))


@pytest.fixture(scope="module")
def walk():
    return simulated(seed=1)


@pytest.fixture(scope="module")
def office(public_data):
    @functools.cache
    def read(number):
        width = "40MHz" if number == 6 else "80MHz"
        x, y = MAP_SPANS_M[f"map_{width}.png"]
        plan = extract_floor_plan(Map(image=public_data / f"ftm/map_{width}.png", x=x, y=y))
        return read_database(public_data / f"ftm/Office{number}_{width}.csv"), plan

    return read


@pytest.fixture(params=["simulated", "real"])
def either(request, walk):
    """Two minutes of a walk, for faults to be put into at 60 s."""
    if request.param == "simulated":
        return walk
    real = request.getfixturevalue("office")(4)[0]
    return kept(real, abs(seconds(real.measurements) - 160) < 60)


class TestPublicWalks:
    @pytest.mark.parametrize("with_plan", [False, True])
    @pytest.mark.parametrize("number", REFERENCE_M)
    def test_beat_the_reference_with_honest_ellipses(self, office, number, with_plan):
        walk, plan = office(number)
        live, lagged, smooth = (
            score(walk, floor_plan=plan if with_plan else None, **mode) for mode in MODES
        )
        assert live.horizontal.p67_m <= 0.95 * REFERENCE_M[number][0]
        assert live.horizontal.p95_m <= min(REFERENCE_M[number][1], 4)
        assert smooth.horizontal.p67_m < live.horizontal.p67_m
        # Office6's truth trails its ranges by about 2 s, which flatters the live fixes.
        assert lagged.horizontal.p67_m < (1.02 if number == 6 else 1) * live.horizontal.p67_m
        for later in (lagged, smooth):
            assert later.horizontal.p95_m < live.horizontal.p95_m
        for result in (live, lagged, smooth):
            assert result.coverage > 0.99
            assert 0.90 <= result.inside_ellipse_95 <= 0.99

    def test_with_a_survey_from_another_walk(self, office):
        survey = learn_survey([office(2)[0]])
        for number in (1, 4):
            for smooth, (p67_m, p95_m) in ((False, (0.70, 1.2)), (True, (0.50, 0.9))):
                result = score(office(number)[0], survey=survey, smooth=smooth)
                assert result.horizontal.p67_m <= p67_m
                assert result.horizontal.p95_m <= p95_m
                assert 0.90 <= result.inside_ellipse_95 <= 0.99

    @pytest.mark.parametrize("number", REFERENCE_M)
    def test_give_no_false_notice(self, office, number):
        assert not track(office(number)[0].measurements).notices

    def test_a_survey_does_no_harm_off_its_paths(self, office):
        learned, scored = office(2)[0], office(1)[0]
        survey = learn_survey([kept(learned, learned.truth.position_m[:, 0] < -25)])
        fixes = [track(scored.measurements, survey=s) for s in (None, survey)]
        off = scored.truth.position_m[fixes[0].row, 0] > -20
        plain_m, surveyed_m = (np.percentile(errors_m(f, scored)[off], (67, 95)) for f in fixes)
        assert (surveyed_m < 1.05 * plain_m).all()

    def test_office6_never_flips_to_the_mirror_image(self, office):
        walk, plan = office(6)
        fixes = track(walk.measurements, floor_plan=plan)
        assert errors_m(fixes, walk)[fixes.state == State.TRACKING].max() < 5


class TestStreaming:
    @pytest.mark.parametrize("mode", MODES)
    @settings(max_examples=8)
    @given(cuts=st.lists(st.integers(0, 300)) | st.just(range(300)))
    def test_batches_do_not_matter(self, walk, mode, cuts):
        whole, cut = (track(walk.measurements[:300], c, **mode) for c in ((), cuts))
        for column in ("row", "time_ps", "position_m", "sigma_m", "rho_xy", "state"):
            np.testing.assert_array_equal(getattr(cut, column), getattr(whole, column))
        assert cut.notices == whole.notices

    def test_a_lagged_fix_comes_as_soon_as_it_is_that_old(self, walk):
        ranges, tracker, given_out = walk.measurements[:200], TwoWayEkf(Options(lag_s=2.0)), []
        for row in range(len(ranges)):
            given_out += tracker.update(ranges[row : row + 1]).row.tolist()
            due = np.flatnonzero(ranges.time_ps <= ranges.time_ps[row] - 2 * PS_PER_S)
            assert abs(len(given_out) - len(due[2:])) <= 1
        assert given_out + tracker.finish().row.tolist() == list(range(2, 200))

    @pytest.mark.parametrize("lag_s", [0.0, 2.0])
    def test_memory_does_not_grow(self, walk, lag_s):
        tracker, sizes = TwoWayEkf(Options(lag_s=lag_s)), []
        for _ in range(4):
            tracker.update(walk.measurements)
            sizes.append(len(pickle.dumps(tracker)))
        assert max(sizes) - min(sizes) < 500

    @pytest.mark.parametrize("mode", MODES)
    @pytest.mark.parametrize("rows", [0, 2])
    def test_no_fix_before_three_stations(self, walk, mode, rows):
        assert len(track(walk.measurements[:rows], **mode)) == 0


class TestInputs:
    def test_a_start_gives_a_fix_from_the_first_row(self, walk):
        fixes = track(walk.measurements, start_m=tuple(walk.truth.position_m[0]))
        assert len(fixes) == len(walk.truth)
        assert errors_m(fixes, walk)[:10].max() < 2

    def test_a_wrong_start_is_given_up(self, walk):
        fixes = track(walk.measurements, start_m=(60.0, -40.0, 1.4))
        assert errors_m(fixes, walk)[seconds(fixes) > 5].max() < 3

    def test_the_height_is_taken_or_estimated(self):
        corners = [(x, y, z) for x in (0, 8) for y in (0, 8) for z in (0.2, 4.0)]
        stations = [{"id": i, "position": p} for i, p in enumerate(corners)]
        walk = simulated(
            venue=Venue(client_height=2.3, station=stations), channel=ideal_channel(0.2)
        )
        assert track(walk.measurements, height_m=None).position_m[-1, 2] == pytest.approx(
            2.3, abs=0.2
        )
        assert track(walk.measurements, height_m=2.0).position_m[:, 2] == pytest.approx(2.0)

    def test_ids_and_the_origin_of_coordinates_do_not_matter(self, walk):
        ranges, shift_m = walk.measurements, np.array([5e5, 4e6, 0])
        stations = {-(2**60) * i: tuple(p + shift_m) for i, p in ranges.stations.items()}
        moved = track(replace(ranges, station=-(2**60) * ranges.station, stations=stations))
        np.testing.assert_allclose(moved.position_m - shift_m, track(ranges).position_m, atol=0.01)

    @pytest.mark.parametrize("offset_m", [-8, -3, 3, 100])
    def test_a_common_offset_is_found(self, either, offset_m):
        walk = changed(either, range_m=either.measurements.range_m + offset_m)
        assert score(walk).horizontal.p67_m < score(either).horizontal.p67_m + 0.4

    @pytest.mark.parametrize("mode", MODES)
    def test_fixes_are_led_by_the_delay_that_a_survey_found(self, walk, mode):
        survey = learn_survey([simulated(seed=2)])
        survey.nodes[:, 0] = 0
        late = Recording(walk.measurements[:-7], replace(walk.truth[7:], row=walk.truth.row[:-7]))
        unled, led = (score(late, survey=replace(survey, delay_s=s), **mode) for s in (0.0, 1.0))
        assert led.horizontal.p67_m < (0.75 if mode else 0.95) * unled.horizontal.p67_m

    def test_repeated_and_slightly_disordered_times(self, walk):
        time_ps = walk.measurements.time_ps // (PS_PER_S // 2) * (PS_PER_S // 2)
        time_ps[::7] -= PS_PER_S // 10
        fixes = track(replace(walk.measurements, time_ps=time_ps), smooth=True)
        assert np.percentile(errors_m(fixes, walk), 67) < 1
        assert not fixes.notices

    def test_wild_ranges_get_a_fix_and_do_no_harm(self, walk):
        range_m = walk.measurements.range_m.copy()
        range_m[20::9] = np.resize([math.nan, math.inf, -1e30, 900, -40], len(range_m[20::9]))
        result = score(changed(walk, range_m=range_m))
        assert result.fixes == len(range_m) - 2
        assert result.horizontal.p95_m < 2.2

    @pytest.mark.parametrize("mode", MODES)
    @given(
        rows=st.lists(
            st.tuples(
                st.integers(0, 5 * PS_PER_S) | st.integers(-(2**63), 2**63 - 1),
                st.integers(0, 4),
                st.floats(-5, 30) | st.floats(),
            ),
            min_size=1,
        )
    )
    def test_any_rows_give_finite_fixes(self, mode, rows):
        time_ps, station, range_m = map(np.array, zip(*rows, strict=True))
        stations = {0: (0, 0, 1.4), 1: (0, 0, 1.4), 2: (9, 0, 2), 3: (0, 9, 2), 4: (1e6, 0, 0)}
        row = np.arange(len(rows))
        ranges = Ranges(
            row=row, time_ps=time_ps, station=station, range_m=range_m, stations=stations
        )
        fixes = track(ranges, start_m=(0, 0, 1.4), **mode)
        assert np.isfinite(fixes.position_m).all()
        assert (fixes.sigma_m[:, :2] > 0).all()


class TestVenues:
    @pytest.mark.parametrize("spacing_m", [6.0, 30.0])
    @pytest.mark.parametrize("speed_m_s", [0.0, 1.4, 3.0])
    def test_clean_ranges_give_fixes_about_as_good_as_a_range(self, speed_m_s, spacing_m):
        walk = simulated(speed_m_s, venue=grid_venue(6, spacing_m), channel=ideal_channel(0.5))
        live, smooth = score(walk), score(walk, smooth=True)
        assert smooth.horizontal.p67_m < live.horizontal.p67_m < 0.4 + 0.2 * speed_m_s
        assert live.inside_ellipse_95 > 0.9

    def test_a_walk_past_many_stations(self):
        walk = simulated(1.4, ((0, 5), (240, 200)), venue=grid_venue(600), duration=200)
        assert len(set(walk.measurements.station)) > 60
        assert score(walk).horizontal.p95_m < 2

    def test_outside_the_stations(self):
        walk = simulated(route=((-5, -4), (25, -4), (25, 15)), channel=ideal_channel(0.3))
        assert score(walk).horizontal.p95_m < 1

    @pytest.mark.parametrize("mode", MODES)
    @pytest.mark.parametrize("channel", [{}, ideal_channel(0.3)])
    def test_stations_in_a_line_never_give_tracking(self, channel, mode):
        walk = simulated(route=((2, 5), (22, 6)), venue=IN_A_LINE, channel=channel)
        fixes = track(walk.measurements, **mode)
        assert State.TRACKING not in fixes.state
        assert evaluate(fixes, walk).inside_ellipse_95 > 0.9

    @pytest.mark.parametrize("side", [-1, 1])
    def test_an_outline_decides_between_mirror_images(self, side):
        walk = simulated(route=((2, 5 * side), (22, 6 * side)), venue=IN_A_LINE)
        outside_m = np.tile(-side * np.arange(-19.5, 20, dtype=np.float32)[:, None] - 1, (1, 60))
        plan = FloorPlan(-20.0, -20.0, 1.0, np.full_like(outside_m, 9), outside_m)
        fixes = track(walk.measurements, floor_plan=plan)
        assert (side * fixes.position_m[30:, 1] > 0).all()
        assert np.mean(fixes.state == State.TRACKING) > 0.9


class TestRecovery:
    @staticmethod
    def check(walk, row, kind, within_s=5, station=None):
        """The notice comes in time, and from 5 s after the row the client is tracked again."""
        fixes = track(walk.measurements)
        steps_s = np.clip(np.diff(seconds(walk.measurements), prepend=0), 0, None)
        since_s = np.cumsum(steps_s) - steps_s[: row + 1].sum()
        told = [since_s[n.row] for n in fixes.notices if (n.kind, n.station) == (kind, station)]
        assert any(0 <= at_s <= within_s for at_s in told), fixes.notices
        soon = (since_s[fixes.row] > 5) & (since_s[fixes.row] < 10)
        assert errors_m(fixes, walk)[soon].mean() < 1.8
        assert np.mean(fixes.state[soon] == State.TRACKING) > 0.7
        return fixes

    @staticmethod
    def middle(walk):
        return np.searchsorted(seconds(walk.measurements), 60)

    def nearest_station(self, walk):
        ranges = walk.measurements[self.middle(walk) :][:40]
        return min(set(ranges.station), key=lambda i: ranges.range_m[ranges.station == i].mean())

    def test_a_sound_walk_has_no_notice(self, walk):
        fixes = track(walk.measurements)
        assert not fixes.notices
        assert np.mean(fixes.state == State.TRACKING) > 0.95

    def test_silence(self, either):
        walk = kept(either, abs(seconds(either.measurements) - 70) > 10)
        fixes = self.check(walk, self.middle(walk), "silence")
        assert fixes.state[fixes.row == self.middle(walk)] != State.TRACKING

    def test_one_station_alone_is_not_tracking(self, walk):
        time_s, station = seconds(walk.measurements), walk.measurements.station
        fixes = track(walk.measurements[(time_s < 60) | (station == 1)])
        assert set(fixes.state[seconds(fixes) > 70]) == {State.COASTING}

    def test_carried_elsewhere(self, either):
        row, position_m = self.middle(either), either.truth.position_m
        far = np.linalg.norm(position_m - position_m[row], axis=1)[:-100].argmax()
        walk = kept(either, np.r_[:row, far : far + 100])
        time_ps = walk.measurements.time_ps.copy()
        time_ps[row:] += time_ps[row - 1] - time_ps[row] + PS_PER_S // 10
        self.check(changed(walk, time_ps=time_ps), row, "relocated")

    @pytest.mark.parametrize(
        ("step_ps", "kind"),
        [
            (-COUNTER_WRAP_PS, "counter-wrap"),
            (-30 * PS_PER_S, "clock-step"),
            (86_400 * PS_PER_S, "silence"),
        ],
    )
    def test_a_step_in_time(self, either, step_ps, kind):
        row, ranges = self.middle(either), either.measurements
        self.check(
            changed(either, time_ps=ranges.time_ps + step_ps * (ranges.row >= row)), row, kind
        )

    @pytest.mark.parametrize("step_m", [-5, 5])
    def test_a_step_in_one_stations_offset_is_ridden_out(self, either, step_m):
        ranges = either.measurements
        stepped = (ranges.station == self.nearest_station(either)) & (seconds(ranges) > 60)
        walk = changed(either, range_m=ranges.range_m + step_m * stepped)
        assert score(walk).horizontal.p67_m < score(either).horizontal.p67_m + 0.4

    def test_a_station_that_is_put_back_counts_again(self):
        walk = simulated(0.0, ((8, 4),), seed=1, duration=240)
        ranges = walk.measurements
        short = (ranges.station == 2) & (abs(seconds(ranges) - 70) < 10)
        walk = changed(walk, range_m=ranges.range_m - 5 * short)
        fixes = self.check(walk, self.middle(walk), "misplaced-station", station=2)
        assert [notice.kind for notice in fixes.notices] == ["misplaced-station", "station-mended"]

    def test_a_station_stated_too_near_is_told_from_a_detour(self):
        walk = simulated(route=((2, 2), (18, 2), (18, 8), (2, 8)), duration=240)
        stations = {**walk.measurements.stations, 1: (3.0, 4.0, 2.2)}
        fixes = track(replace(walk.measurements, stations=stations))
        assert [(n.kind, n.station) for n in fixes.notices] == [("misplaced-station", 1)]

    def test_a_misplaced_station(self, either):
        station, stations = self.nearest_station(either), dict(either.measurements.stations)
        stations[station] = tuple(np.add(stations[station], (4, -4, 0)))
        walk = changed(either, stations=stations)
        fixes = track(walk.measurements)
        assert ("misplaced-station", station) in [(n.kind, n.station) for n in fixes.notices]
        assert evaluate(fixes, walk).horizontal.p67_m < score(either).horizontal.p67_m + 0.5
