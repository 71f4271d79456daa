import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from ftm_engine.formats.toml_file import read_toml, write_toml
from ftm_engine.sim import (
    Scenario,
    World,
    grid_venue,
    ideal_channel,
    simulate_broadcast,
    simulate_two_way,
    stream_two_way,
)
from ftm_engine.units import CLIENT, COUNTER_WRAP_PS, M_PER_PS, PS_PER_S

BOTH = pytest.mark.parametrize("simulate", [simulate_broadcast, simulate_two_way])


def times(end_s, step_s=1.0, start_s=0.0):
    return (np.arange(start_s, end_s, step_s) * PS_PER_S).round().astype(np.int64)


def columns(recording):
    arrays = [v for v in vars(recording.measurements).values() if isinstance(v, np.ndarray)]
    return [*arrays, recording.truth.position_m]


def range_errors(recording):
    ranges = recording.measurements
    stations_m = np.array([ranges.stations[i] for i in ranges.station])
    distance_m = np.linalg.norm(stations_m - recording.truth.position_m, axis=1)
    return distance_m, ranges.range_m - distance_m


def links(broadcasts):
    return set(zip(broadcasts.tx.tolist(), broadcasts.rx.tolist(), strict=True))


@BOTH
def test_a_longer_recording_starts_as_a_shorter_one_and_another_seed_differs(simulate):
    short, long = (simulate(Scenario(seed=3, duration=s)) for s in (130, 1300))
    rows = len(short.measurements)
    assert len(long.measurements) == pytest.approx(10 * rows, rel=0.05)
    assert np.array_equal(long.measurements.row, np.arange(len(long.measurements)))
    for ours, theirs in zip(columns(short), columns(long), strict=True):
        assert np.array_equal(ours, theirs[:rows])
    other = simulate(Scenario(seed=4, duration=130))
    assert not np.array_equal(other.truth.position_m[:50], short.truth.position_m[:50])


@given(st.lists(st.integers(0, 900 * PS_PER_S), min_size=1, max_size=5))
def test_the_world_does_not_depend_on_the_order_of_questions(moments):
    asked, fresh = World(Scenario()), World(Scenario())
    client, time_ps = np.full(len(moments), asked.first_client), np.array(moments)
    for question in (lambda w: w.clocks.reading_ps, lambda w: w.position_m):
        one_by_one = [question(asked)(client[:1], np.array([t]))[0] for t in moments]
        assert np.array_equal(one_by_one, question(fresh)(client, time_ps))


def test_a_clock_gains_what_its_drift_says():
    clocks, time_ps = World(Scenario()).clocks, times(300, 0.25)
    node = np.zeros_like(time_ps)
    gained_ppm = (np.diff(clocks.reading_ps(node, time_ps)) / np.diff(time_ps) - 1) * 1e6
    assert gained_ppm == pytest.approx(
        clocks.drift_ppm(node[1:], time_ps[1:] - PS_PER_S // 8), abs=1e-5
    )


def test_drifts_curve_while_the_cards_warm_up_and_stay_within_the_limit():
    world = World(Scenario(venue=grid_venue(200)))
    nodes = np.arange(200)
    drift = {s: world.clocks.drift_ppm(nodes, np.full(200, s * PS_PER_S)) for s in (0, 5, 600, 605)}
    assert 2 < np.std(drift[5] - drift[0]) / 5 * 1000 < 6
    assert 0.1 < np.std(drift[605] - drift[600]) / 5 * 1000 < 0.4
    wild = World(Scenario(clocks={"wander_ppb_s": 500})).clocks
    assert 24.9 < np.abs(wild.drift_ppm(np.zeros(3600, int), times(3600))).max() <= 25


def test_every_counter_wraps_in_the_time_asked_for():
    world = World(Scenario(clocks={"wrap_within_s": 5}))
    nodes = np.arange(world.nodes)
    assert (world.clocks.reading_ps(nodes, nodes * 0) < COUNTER_WRAP_PS).all()
    assert (world.clocks.reading_ps(nodes, nodes * 0 + 5 * PS_PER_S) > COUNTER_WRAP_PS).all()


def test_the_walk_is_smooth_has_stops_and_stays_among_the_stations():
    position_m = World(Scenario()).walks[0].position_m(times(1800, 0.1))
    velocity = np.diff(position_m, axis=0) / 0.1
    speed = np.linalg.norm(velocity, axis=1)
    assert 0.6 < speed.max() <= 0.75 + 1e-9
    assert 0.01 < np.mean(speed < 1e-6) < 0.3
    assert np.linalg.norm(np.diff(velocity, axis=0) / 0.1, axis=1).max() < 0.8
    assert (position_m >= [0, 0, 1.4]).all()
    assert (position_m <= [20, 10, 1.4]).all()


@pytest.mark.parametrize("walk", [{"route": [(3, 4)]}, {"route": [(3, 4), (9, 9)], "speed_m_s": 0}])
def test_a_client_can_stand_still(walk):
    truth = simulate_two_way(Scenario(walk=walk)).truth
    assert np.abs(truth.position_m - [3, 4, 1.4]).max() < 1e-9


def test_an_ideal_channel_gives_the_geometry_in_each_clock():
    scenario = Scenario(duration=30, channel=ideal_channel(), schedule={"beacon_hz": 2})
    assert np.abs(range_errors(simulate_two_way(scenario))[1]).max() < 0.00051
    recording, clocks = simulate_broadcast(scenario), World(scenario).clocks
    rows = recording.measurements
    assert len(rows) == 30 * 2 * 6 * 6
    tx, rx = rows.tx - 1, np.where(rows.by_client, 6, rows.rx - 1)
    sent_ps = np.zeros_like(tx)
    for _ in range(5):
        sent_ps = np.maximum(0, sent_ps + rows.tod_ps - clocks.reading_ps(tx, sent_ps))
    places_m = np.array([*rows.stations.values(), (0, 0, 0)])
    rx_m = np.where(rows.by_client[:, None], recording.truth.position_m, places_m[rx])
    flight_m = (rows.toa_ps - clocks.reading_ps(rx, sent_ps)) * M_PER_PS
    assert flight_m == pytest.approx(np.linalg.norm(rx_m - places_m[tx], axis=1), abs=0.001)
    assert (np.diff(sent_ps) >= -1).all()


def test_range_errors_grow_with_distance_as_in_the_real_offices():
    scenario = Scenario(duration=3600, venue=grid_venue(9, 15))
    distance_m, error_m = range_errors(simulate_two_way(scenario))
    near, far = error_m[distance_m < 8], error_m[distance_m > 18]
    assert abs(np.median(near)) < 0.3
    assert 0.5 < np.subtract(*np.percentile(near, [84, 16])) / 2 < 0.9
    assert 2 < np.median(far) < 7
    assert 2.5 < np.std(far) < 8


def test_the_excess_repeats_at_a_place_and_differs_between_places():
    quiet = {"two_way": {"noise_m": 0, "nlos_noise": 0, "outlier_chance": 0}}

    def excess_m(place):
        recording = simulate_two_way(Scenario(channel=quiet, walk={"route": [place]}))
        return range_errors(recording)[1][recording.measurements.station == 1]

    here, beside, elsewhere = excess_m((24, 0)), excess_m((24.05, 0)), excess_m((0, 24))
    assert np.ptp(here) == 0
    assert abs(here[0] - beside[0]) < 0.2 < abs(here[0] - elsewhere[0])


def test_loss_and_hidden_nodes():
    channel = {"hidden": [(4, 1)], "hidden_share": 0, "reach_m": 1000, "broadcast": {"loss": 0.3}}
    rows = simulate_broadcast(Scenario(channel=channel)).measurements
    every = {(a, b) for a in range(1, 7) for b in (CLIENT, *range(1, 7)) if a != b}
    assert every - links(rows) == {(1, 4), (4, 1)}
    assert len(rows) / (34 * 4 * 120) == pytest.approx(0.7, abs=0.02)


def test_six_hundred_stations_hear_only_their_neighbours():
    scenario = Scenario(duration=2, venue=grid_venue(600, 15))
    rows = simulate_broadcast(scenario).measurements
    assert len(np.unique(rows.tx)) == 600
    heard = [(rows.stations[a], rows.stations[b]) for a, b in links(rows) if b != CLIENT]
    assert 40 < np.linalg.norm(np.diff(heard, axis=1), axis=2).max() < 45
    assert range_errors(simulate_two_way(scenario))[0].max() < 45


def test_a_day_streams_in_bounded_memory():
    """Kept whole, its clocks would take 14 MB, and so would its walk."""
    scenario = Scenario(duration=86_400, schedule={"round_s": 30}, walk={"speed_m_s": 0.05})
    tracemalloc.start()
    try:
        for batch in stream_two_way(scenario):
            last_ps = batch.measurements.time_ps[-1]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert last_ps / PS_PER_S == pytest.approx(86_400, abs=60)
    assert peak < 5e6


@BOTH
def test_nothing_heard_gives_an_empty_recording(simulate):
    recording = simulate(Scenario(duration=5, channel={"reach_m": 0.1}))
    assert len(recording.measurements) == len(recording.truth) == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"venue": {}}, "at least one station"),
        ({"channel": {"hidden": [(1, 9)]}}, "names station 9"),
        ({"duration": 1e9}, "duration"),
    ],
)
def test_impossible_scenarios_are_refused(settings, message):
    with pytest.raises(ValidationError, match=message):
        Scenario(**settings)


def test_a_scenario_survives_a_toml_file(tmp_path):
    scenario = Scenario(walk={"route": [(1, 2), (3, 4)]}, channel={"two_way": {"loss": 0.5}})
    write_toml(tmp_path / "scenario.toml", scenario)
    assert read_toml(tmp_path / "scenario.toml", Scenario) == scenario
    assert scenario.channel.two_way.nlos_m == Scenario().channel.two_way.nlos_m
