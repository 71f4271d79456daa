import dataclasses
import random

import numpy as np
import pytest

from ftm_engine.errors import UnsuitableError
from ftm_engine.sim import Scenario, grid_venue, ideal_channel
from ftm_engine.sim.crowd import Crowd
from ftm_engine.tags import packing
from ftm_engine.tags.clocks import Solution
from ftm_engine.tags.layout import Layout
from ftm_engine.tags.pipeline import Pipeline
from ftm_engine.tags.reports import COASTING, TRACKING, Report, partition_of, tag_keys
from ftm_engine.units import COUNTER_WRAP_PS, M_PER_PS
from ftm_engine.venue import Venue
from ftm_tools.benchmarks.tag_errors import errors_of

WEST = {"name": "west", "corners": [(-5, -5), (10, -5), (10, 15), (-5, 15)], "margin": 2}
VENUE = Venue.model_validate({**dict(grid_venue()), "zones": [WEST]})
CLEAN = {"channel": ideal_channel(0.1)}


def simulate(tags=20, seconds=20, venue=VENUE, **settings):
    crowd = Crowd(Scenario(venue=venue, **settings), tags)
    return crowd, [report for second in range(seconds) for report in crowd.reports(second)]


def track(reports, venue=VENUE, **settings):
    pipeline = Pipeline(Layout([venue]), **settings)
    return pipeline, *pipeline.feed(reports, finish=True)


def errors(crowd, fixes, after_s=5):
    fixes = fixes[fixes["number"] >= after_s]
    return errors_of(fixes, crowd.true_position_m(crowd.index_of(fixes["tag"]), fixes["number"]))


def same(a, b):
    return sorted(a.tolist()) == sorted(b.tolist())


@pytest.fixture(scope="module")
def usual():
    crowd, reports = simulate(tags=40)
    return crowd, reports, *track(reports)[1:]


def test_tags_are_tracked_and_their_ellipses_are_honest(usual):
    crowd, _, fixes, _ = usual
    errors_m, inside = errors(crowd, fixes)
    assert len(errors_m) == 40 * 15
    assert np.percentile(errors_m, 95) < 3.2
    assert inside.mean() > 0.93
    assert np.median(np.hypot(fixes["sigma_x_m"], fixes["sigma_y_m"])) < 2 * np.median(errors_m)


def test_every_counter_may_wrap():
    crowd, reports = simulate(clocks={"wrap_within_s": 15}, **CLEAN)
    for station in VENUE.positions:
        stamps = np.concatenate([r.beacons["stamp_ps"] for r in reports if r.station == station])
        assert np.diff(stamps).min() < -COUNTER_WRAP_PS / 2
    _, fixes, _ = track(reports)
    assert errors(crowd, fixes)[0].max() < 0.6
    assert (fixes["stations"][fixes["number"] >= 5] == 6).all()


def test_fixes_depend_on_no_order_cut_or_repeat(usual):
    _, reports, fixes, crossings = usual
    luck, logs = random.Random(1), {station: [] for station in VENUE.positions}
    for r in reports:
        cut_ns = r.until_ns - luck.randrange(10**9)
        early = [rows["time_ns"] < cut_ns for rows in (r.beacons, r.receptions)]
        logs[r.station] += [
            Report(r.station, cut_ns, r.beacons[early[0]], r.receptions[early[1]]),
            Report(r.station, r.until_ns, r.beacons[~early[0]], r.receptions[~early[1]]),
            *luck.sample(logs[r.station], luck.random() < 0.3 and bool(logs[r.station])),
        ]
    turns = [station for station, log in logs.items() for _ in log]
    luck.shuffle(turns)
    pipeline, again, crossed = track([logs[station].pop(0) for station in turns])
    assert again.tolist() == fixes.tolist()
    assert crossed.tolist() == crossings.tolist() != []
    assert pipeline.left_out["duplicate"] > 0 < pipeline.left_out["late"]


def test_partitions_that_restart_from_bytes_give_the_same_fixes(usual):
    _, reports, fixes, crossings = usual
    layout, found = Layout([VENUE]), []
    for partition in range(3):
        pipeline = Pipeline(layout)
        for at in range(0, len(reports), 17):
            sent = [report.split(3)[partition].to_bytes() for report in reports[at : at + 17]]
            found.append(pipeline.feed(map(Report.from_bytes, sent)))
            pipeline = Pipeline.from_bytes(pipeline.to_bytes(), layout)
        found.append(pipeline.feed([], finish=True))
        assert set(partition_of(found[-1].fixes["tag"], 3)) == {partition}
    assert same(np.concatenate([part.fixes for part in found]), fixes)
    assert same(np.concatenate([part.crossings for part in found]), crossings)
    assert len(np.unique(fixes[["tag", "boot", "number"]])) == len(fixes)
    solution = pipeline.clocks.solution(pipeline.windows.closed_ns)
    assert (Solution.from_bytes(solution.to_bytes()).covariance_m2 == solution.covariance_m2).all()


def test_stored_partitions_keep_their_meaning():
    assert tag_keys(np.array([b"pallet-17"])).tolist() == [3935452408483186153]


def test_foreign_and_newer_bytes_are_refused(monkeypatch):
    data = Report(1, 2).to_bytes()
    tables = {"beacons": Report(1, 2).beacons, "receptions": Report(1, 2).receptions}
    damaged = [data.replace(b"head", b"heal"), data.replace(b"<i8", b"<,,")]
    damaged.append(packing.pack("tag-report", tables, head=["one", 2]))
    for bad in (b"", data[:-3], Pipeline(Layout([VENUE])).to_bytes(), *damaged):
        with pytest.raises(packing.FormatError):
            Report.from_bytes(bad)
    monkeypatch.setattr(packing, "VERSION", 0)
    with pytest.raises(packing.FormatError, match="Upgrade"):
        Report.from_bytes(data)


@pytest.mark.parametrize("says_so", [True, False])
@pytest.mark.parametrize("step_ps", [10**6, 123 * 10**12])
def test_a_station_may_restart(says_so, step_ps):
    crowd, reports = simulate(**CLEAN)
    for report in reports[6 * 8 :]:
        for rows in (report.beacons, report.receptions) if report.station == 1 else ():
            rows["stamp_ps"] = (rows["stamp_ps"] + step_ps) % COUNTER_WRAP_PS
            rows["clock_boot"] += says_so
    _, fixes, _ = track(reports)
    errors_m, _ = errors(crowd, fixes)
    assert len(errors_m) == 20 * 15
    assert errors_m.max() < 1.5
    assert (fixes["stations"][fixes["number"] >= 12] == 6).all()


def test_outliers_barely_move_a_track():
    crowd, reports = simulate(**CLEAN)
    rng = np.random.default_rng(0)
    for report in reports:
        struck = rng.random(len(report.receptions)) < 0.08
        errors_m = rng.choice([-12, 15, 40, 3000], struck.sum())
        report.receptions["stamp_ps"][struck] += (errors_m / M_PER_PS).astype(int)
    assert np.percentile(errors(crowd, track(reports)[1], after_s=8)[0], 95) < 1


def test_a_tag_that_jumps_is_found_again():
    crowd, reports = simulate(tags=2, walk={"speed_m_s": 0}, seed=3, **CLEAN)
    places_m = crowd.true_position_m(np.arange(2), np.zeros(2, int))
    assert np.linalg.norm(places_m[0] - places_m[1]) > 8
    for report in reports[6 * 12 :]:
        report.receptions["tag"] = crowd.ids[1 - crowd.index_of(report.receptions["tag"])]
    fixes = track(reports)[1]
    last = np.sort(fixes[fixes["number"] == 17], order="tag")
    assert errors_of(last, places_m[::-1])[0].max() < 0.7


def test_a_silent_station_holds_windows_until_it_is_given_up():
    _, reports = simulate(**CLEAN)
    pipeline = Pipeline(Layout([VENUE]))
    outage = [report for report in reports[6 * 5 : 6 * 15] if report.station == 2]
    held = pipeline.feed(report for report in reports[: 6 * 15] if report not in outage).fixes
    assert held["number"].max() == 4
    freed = pipeline.feed([Report(2, 0, given_up=True)]).fixes
    assert freed["number"].max() == 14
    assert (freed["stations"][freed["number"] > 4] == 5).all()
    back = pipeline.feed(outage + reports[6 * 15 :]).fixes
    assert (back["stations"][back["number"] > 16] == 6).all()
    assert 9 * 20 <= pipeline.left_out["late"] <= 10 * 20
    assert pipeline.windows.given_up == []


def test_a_tag_heard_by_two_coasts_and_is_never_placed_by_them():
    _, reports = simulate(tags=2, **CLEAN)
    for at, r in enumerate(reports):
        heard = (r.receptions["tag"] == b"tag-0") & (at < 6 * 10)
        reports[at] = r.keeping(heard | (r.station <= 2))
    pipeline, fixes, _ = track(reports)
    assert set(fixes["tag"]) == {b"tag-0"}
    assert set(fixes["state"][(fixes["number"] > 4) & (fixes["number"] < 10)]) == {TRACKING}
    assert fixes["state"][fixes["number"] == 11] == COASTING
    assert fixes["sigma_x_m"][-1] > 2 * fixes["sigma_x_m"][fixes["number"] == 9]
    assert pipeline.left_out["unplaced"] >= 2 * 20


def test_a_tag_that_sends_seldom_is_still_tracked():
    crowd = Crowd(Scenario(venue=VENUE, **CLEAN), 5)
    bursts = (crowd.reports(200 * turn + second) for turn in range(4) for second in range(4))
    reports = [r.keeping(r.receptions["number"] % 200 == 2) for burst in bursts for r in burst]
    fixes = track(reports)[1]
    assert (fixes["state"][fixes["number"] > 400] == TRACKING).tolist() == [True] * 10
    assert errors(crowd, fixes)[0].max() < 1


def test_idle_tags_expire_and_leave_their_zones():
    _, reports = simulate(walk={"speed_m_s": 0}, **CLEAN)
    reports[6 * 8 :] = [r.keeping(r.receptions["tag"] == b"tag-0") for r in reports[6 * 8 :]]
    pipeline, fixes, crossings = track(reports, idle_s=5)
    assert len(pipeline.tracker) == 1
    entries, exits = crossings[crossings["entered"]], crossings[~crossings["entered"]]
    assert set(exits["tag"]) == set(entries["tag"]) - {b"tag-0"} != set()
    for tag, time_ns, *_ in exits.tolist():
        assert time_ns == fixes["time_ns"][fixes["tag"] == tag][-1] + 5 * 10**9


def test_zone_events_alternate_and_heed_the_margin(usual):
    _, _, fixes, crossings = usual
    assert set(crossings["entered"]) == {True, False}
    for tag, time_ns, _, entered in crossings.tolist():
        its = fixes[(fixes["tag"] == tag) & (fixes["state"] == TRACKING)]
        last_two_m = its["x_m"][its["time_ns"] <= time_ns][-2:]
        assert (last_two_m < 10).all() if entered else (last_two_m > 12).all()
        kinds = crossings["entered"][crossings["tag"] == tag]
        assert kinds.tolist() == [turn % 2 == 0 for turn in range(len(kinds))]


def test_a_notch_is_outside_its_zone_and_zones_outlive_a_new_layout():
    corners = [(-9, -9), (30, -9), (30, 5), (10, 5), (10, 20), (-9, 20)]
    venue = Venue.model_validate({**dict(VENUE), "zones": [{"name": "L", "corners": corners}]})
    crowd, reports = simulate(seconds=8, walk={"speed_m_s": 0}, **CLEAN)
    pipeline, _, crossings = track(reports, venue)
    x, y, _ = crowd.true_position_m(np.arange(20), np.zeros(20, int)).T
    assert set(crowd.ids[(x < 9.5) | (y < 4.5)]) <= set(crossings["tag"])
    assert set(crossings["tag"]) <= set(crowd.ids[(x < 10.5) | (y < 5.5)]) != set(crowd.ids)
    more = Layout([venue.model_copy(update={"zones": VENUE.zones + venue.zones})])
    inside = Pipeline.from_bytes(pipeline.to_bytes(), more).tracker.occupants()
    assert (set(inside["tag"]), set(inside["zone"])) == (set(crossings["tag"]), {1})


def test_a_tag_is_on_the_floor_that_hears_it_loudest():
    stations = [
        {"id": 10 + i, "position": (x, y, z + 4)} for i, (x, y, z) in VENUE.positions.items()
    ]
    upper = Venue.model_validate({"floor": 1, "client_height": 5.4, "station": stations})
    crowd, below = simulate(**CLEAN)
    _, above = simulate(venue=upper, **CLEAN)
    for at, report in enumerate(above):  # They go upstairs after ten seconds.
        report.receptions["rssi_dbm"] += 15 if at >= 6 * 10 else -15
    fixes = Pipeline(Layout([upper, VENUE])).feed(below + above, finish=True).fixes
    assert set(fixes["floor"][fixes["number"] < 12]) == {0}
    assert set(fixes[["floor", "z_m"]][fixes["number"] >= 12].tolist()) == {(1, np.float32(5.4))}
    assert errors(crowd, fixes, after_s=14)[0].max() < 0.7
    with pytest.raises(UnsuitableError, match="2 floors of the venue 'Grid' have a station 1"):
        Layout([VENUE, VENUE.model_copy(update={"floor": 1})])


def test_what_is_left_out_is_counted():
    _, reports = simulate(seconds=6, **CLEAN)
    stranger = dataclasses.replace(reports[0], station=99)
    pipeline, fixes, _ = track([stranger, *reports], max_tags=15)
    assert len(set(fixes["tag"])) == 15
    assert pipeline.left_out["too-many-tags"] == 5 * 6 * 6
    assert pipeline.left_out["unknown-station"] == 20
    assert len(fixes) * 6 + pipeline.left_out["unplaced"] == 15 * 6 * 6
