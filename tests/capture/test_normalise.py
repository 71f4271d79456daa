import dataclasses
import functools
import itertools
import random
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from ftm_capture.backends.mock.medium import Medium
from ftm_capture.beaconing import Beaconer
from ftm_capture.events import (
    Arrival,
    Departure,
    Packet,
    RangeResult,
    RangeStatus,
    Stamp,
    StampSource,
)
from ftm_capture.normalise import Normaliser, Reason, normalise_logs
from ftm_capture.radio import RadioConfig
from ftm_capture.rawlog import LogWriter
from ftm_engine.errors import FtmError
from ftm_engine.formats.database import database_text, read_database, write_database
from ftm_engine.sim import Scenario, ideal_channel
from ftm_engine.tracking import locate
from ftm_engine.units import CLIENT, COUNTER_WRAP_PS, PS_PER_S
from tests.capture.made_up_air import START_NS, Air, shifted, venue_of

SEEDS = st.integers(0, 10**6)
WRAPS = st.sampled_from([COUNTER_WRAP_PS, 2**32 * 10_000, 2**32 * 1000, None])
HOURS = st.floats(-30_000, 30_000)


def listed(rows):
    columns = (c.tolist() for c in (rows.tx, rows.packet, rows.rx, rows.tod_ps, rows.toa_ps))
    return list(zip(*columns, strict=True))


def share_right(air, rows, within_ps=0):
    """Checks that rows are true receptions, in order, on clocks that run on; gives their share."""
    remaining, zeros_ps = iter(air.receptions), {}
    for tx, number, rx, tod_ps, toa_ps in listed(rows):
        time_ps = next((r[3] for r in remaining if r[:3] == (tx, number, rx)), None)
        assert time_ps is not None, f"{tx, number, rx} is out of order or did not happen"
        for node, ps in ((tx, tod_ps), (rx, toa_ps)):
            error_ps = ps - air.clock_ps(node, time_ps)
            assert abs(error_ps - zeros_ps.setdefault(node, error_ps)) <= within_ps
    assert rows.row.tolist() == list(range(len(rows)))
    return len(rows) / len(air.receptions)


def live(events, venue=None, kind="broadcast", cuts=()):
    normaliser = Normaliser(venue, kind)
    edges = [0, *sorted(cuts), len(events)]
    batches = [normaliser.feed(events[a:b]) for a, b in itertools.pairwise(edges)]
    return type(batches[0]).concatenate([*batches, normaliser.finish()]), normaliser.report


def assert_same(ours, theirs):
    for field in dataclasses.fields(ours):
        np.testing.assert_equal(getattr(ours, field.name), getattr(theirs, field.name))


@pytest.fixture(scope="module")
def merge(tmp_path_factory):
    def run(air, logs=None):
        paths = air.write(tmp_path_factory.mktemp("logs"), logs)
        air.random.shuffle(paths)
        return normalise_logs(paths, air.venue)

    return run


@settings(max_examples=25)
@given(SEEDS, WRAPS, st.booleans(), st.booleans(), st.lists(HOURS, min_size=5, max_size=5))
def test_merged_logs_give_every_reception_whatever_the_hosts_clocks_say(
    merge, seed, wrap_ps, relay, known_boots, errors_s
):
    air = Air(seed=seed, wrap_ps=wrap_ps, relay=relay, known_boots=known_boots, loss=0.2)
    logs = {n: shifted(log, s) for (n, log), s in zip(air.logs.items(), errors_s, strict=True)}
    result = merge(air, logs)
    assert share_right(air, result.measurements) == 1
    true_ns = [START_NS + r[3] // 1000 + round(errors_s[-1] * 1e9) for r in air.receptions]
    assert np.abs(result.host_ns - true_ns).max() < 10**7


@settings(max_examples=25)
@given(SEEDS, st.sampled_from([1, CLIENT]), HOURS | st.floats(-8, 8), st.booleans())
def test_a_step_of_a_hosts_clock_changes_nothing(merge, seed, node, step_s, relay):
    air = Air(seed=seed, relay=relay)
    logs = air.logs | {node: shifted(air.logs[node], step_s, after_s=9)}
    assert share_right(air, merge(air, logs).measurements) == 1


@settings(max_examples=20)
@given(SEEDS, st.booleans())
def test_duplicates_and_disorder_change_nothing(merge, seed, known_boots):
    air = Air(seed=seed, known_boots=known_boots)
    chance, logs = random.Random(seed), {}
    for node, log in air.logs.items():
        doubled = log + chance.sample(log, 20)
        logs[node] = sorted(doubled, key=lambda e: e.host_ns + chance.randrange(3 * 10**9))
    result = merge(air, logs)
    assert share_right(air, result.measurements) == 1
    assert result.report.duplicates == 100


@pytest.mark.parametrize("known_boots", [True, False])
@pytest.mark.parametrize("nodes", [(2,), (CLIENT,), (1, 2, 3, 4, CLIENT)])
def test_a_silence_of_several_wraps_is_counted(merge, nodes, known_boots):
    silent = dict.fromkeys(nodes, (10, 110))
    air = Air(120, wrap_ps=2**32 * 10_000, silent=silent, known_boots=known_boots, relay=True)
    result = merge(air)
    assert share_right(air, result.measurements) == 1
    assert not result.report.restarts
    assert share_right(air, live(air.logs[CLIENT])[0]) > 0.08


@settings(max_examples=30)
@given(
    SEEDS,
    st.sampled_from([(2,), (CLIENT,), (1, 3)]),
    st.booleans(),
    st.sampled_from([(8, 9), (8, 14), (25, 33)]),
    st.sampled_from([0, -7200, 500]),
)
def test_a_clock_runs_on_across_a_restart(merge, seed, nodes, known_boots, down, step_s):
    silent = dict.fromkeys(nodes, down)
    air = Air(45, seed, known_boots=known_boots, silent=silent, restarts=nodes)
    for node in nodes:  # A restart that leaves the counter where it was cannot be seen.
        end_ps = air.clock_ps(node, down[1] * PS_PER_S) % COUNTER_WRAP_PS
        if not known_boots and min(end_ps, COUNTER_WRAP_PS - end_ps) < 3 * PS_PER_S:
            return
    logs = air.logs | {n: shifted(air.logs[n], step_s, after_s=down[0] + 0.5) for n in nodes}
    result = merge(air, logs)
    assert share_right(air, result.measurements, within_ps=100) > 0.98
    assert result.report.restarts.total() == len(nodes)


@pytest.mark.parametrize("seed", [0, 2, 5])  # In these, no counter restarts near where it stood.
def test_two_runs_with_the_same_packet_numbers_are_kept_apart(merge, seed):
    nodes = (1, 2, 3, 4, CLIENT)
    silent = dict.fromkeys(nodes, (12, 18))
    air = Air(40, seed, known_boots=False, silent=silent, restarts=nodes, loss=0.1)
    result = merge(air, {n: shifted(log, 1000 * n) for n, log in air.logs.items()})
    assert share_right(air, result.measurements, within_ps=10**10) > 0.98


@pytest.mark.parametrize("node", [1, 2, 3, 4])
def test_a_counter_that_falls_back_a_few_seconds_is_a_restart(merge, node):
    air = Air(known_boots=False)

    def fallen(event):
        name = "tod" if isinstance(event, Departure) else "toa"
        stamp = getattr(event, name)
        return replace(event, **{name: replace(stamp, ps=stamp.ps - 9 * PS_PER_S)})

    air.logs[node][80:] = map(fallen, air.logs[node][80:])
    assert share_right(air, merge(air).measurements, within_ps=100) > 0.99


def test_a_host_step_of_nearly_whole_wraps_is_no_silence(merge):
    air = Air()
    log = shifted(air.logs[CLIENT], 10 * COUNTER_WRAP_PS / PS_PER_S + 0.9, after_s=9)
    assert share_right(air, merge(air, air.logs | {CLIENT: log}).measurements) == 1


def test_the_real_recording_survives_being_split_into_wrapping_logs(public_data, tmp_path):
    real = read_database(public_data / "ctoa" / "RD.csv").measurements
    logs = {node: {} for node in [CLIENT, *real.stations]}
    zeros_ps = {node: (200 + 13 * node) * PS_PER_S for node in logs}
    expected = set()
    for tx, number, rx, tod_ps, toa_ps in listed(real):
        packet = Packet(tx, 0, number)
        ticks = tod_ps + zeros_ps[tx], toa_ps + zeros_ps[rx]
        tod, toa = (Stamp(ps % COUNTER_WRAP_PS, StampSource.HARDWARE, 100) for ps in ticks)
        logs[tx][tod_ps] = Departure(START_NS + tod_ps // 1000 + tx * 10**12, packet, tod)
        logs[rx][toa_ps] = Arrival(START_NS + toa_ps // 1000 + rx * 10**12, packet, rx, 0, toa)
        expected.add((tx, number, rx, *ticks))
    for node, events in logs.items():
        with LogWriter(tmp_path / f"{node}.jsonl", node) as log:
            log.write(events[ps] for ps in sorted(events))
    rows = normalise_logs([tmp_path], venue_of(real.stations)).measurements
    assert set(listed(rows)) == expected
    assert (np.diff(rows.toa_ps[rows.by_client]) > 0).all()


@pytest.mark.parametrize("known_boots", [True, False])
@pytest.mark.parametrize("node", [2, CLIENT])
def test_a_live_client_bridges_a_restart(node, known_boots):
    air = Air(30, relay=True, known_boots=known_boots, silent={node: (12, 14)}, restarts=(node,))
    rows, report = live(air.logs[CLIENT])
    assert share_right(air, rows, within_ps=100) > 0.85
    assert report.restarts.total() == 1


def test_a_new_boot_of_the_daemon_alone_leaves_the_clock_exact(merge):
    air = Air(silent={CLIENT: (5, 6)})
    after_ns = START_NS + 6 * 10**9
    log = [replace(e, receiver_boot=9) if e.host_ns > after_ns else e for e in air.logs[CLIENT]]
    assert share_right(air, merge(air, air.logs | {CLIENT: log}).measurements) == 1


@pytest.mark.parametrize("node", [2, CLIENT])
@pytest.mark.parametrize("by_s", [-100, -5, 5, 140])
def test_one_wild_stamp_costs_one_row(merge, node, by_s):
    air = Air()
    log = air.logs[node]
    log[42] = replace(log[42], toa=replace(log[42].toa, ps=log[42].toa.ps + by_s * PS_PER_S))
    result = merge(air)
    share_right(air, result.measurements)
    assert len(result.measurements) == len(air.receptions) - 1
    assert result.report.left_out.keys() == {Reason.JUMP}


@settings(max_examples=25)
@given(SEEDS, WRAPS, st.lists(st.integers(0, 2000), max_size=30), st.sampled_from([0, 900, -900]))
def test_live_rows_are_those_of_the_log_and_of_its_csv(
    tmp_path_factory, seed, wrap_ps, cuts, step_s
):
    air = Air(seed=seed, wrap_ps=wrap_ps, relay=True, loss=0.1)
    events = shifted(air.logs[CLIENT], step_s, after_s=9)
    rows, _ = live(events, cuts=cuts)
    assert share_right(air, rows) > 0.85
    assert rows.stations == air.venue.positions
    folder = tmp_path_factory.mktemp("live")
    assert_same(rows, normalise_logs(air.write(folder, {CLIENT: events})).measurements)
    write_database(folder / "rows.csv", rows)
    read = read_database(folder / "rows.csv").measurements
    assert database_text(read) == database_text(rows)
    if wrap_ps:  # Clocks that count Unix time may be split at another whole second.
        assert_same(rows, read)


@pytest.mark.parametrize("period_s", [0.2, 0.5])
def test_live_rows_come_within_three_periods(period_s):
    air = Air(10, relay=True, period_s=period_s)
    sent_ns = {r[:2]: START_NS + r[3] // 1000 for r in air.receptions}
    normaliser = Normaliser(None, "broadcast")
    waits_ns = [
        event.host_ns - sent_ns[row[:2]]
        for event in air.logs[CLIENT]
        for row in listed(normaliser.feed([event]))
    ]
    assert len(waits_ns) > 0.8 * len(air.receptions)
    assert max(waits_ns) < 3 * period_s * 1e9


def test_live_rows_carry_their_host_time():
    air, normaliser = Air(5, relay=True), Normaliser(None, "broadcast")
    sent_ns = {r[:2]: START_NS + r[3] // 1000 for r in air.receptions}
    expected_ns = [sent_ns[row[:2]] for row in listed(normaliser.feed(air.logs[CLIENT]))]
    assert np.abs(normaliser.host_ns - expected_ns).max() < 10**7


def test_a_client_that_wakes_once_a_second_loses_no_row():
    air = Air(relay=True, period_s=0.2, asleep=0.75)
    rows, _ = live(air.logs[CLIENT])
    assert share_right(air, rows) > 0.7
    heard = sum(r[2] == CLIENT for r in air.receptions)
    assert rows.by_client.sum() >= heard - 6


def test_memory_stays_flat(monkeypatch):
    monkeypatch.setattr("ftm_capture.normalise.intake._REMEMBERED", 500)  # Fills sooner.
    events = Air(120).logs
    stream = sorted((e for log in events.values() for e in log), key=lambda e: e.host_ns)
    normaliser, peaks = Normaliser(venue_of(range(1, 5)), "broadcast"), []
    tracemalloc.start()
    for lap in range(3):
        for start in range(0, len(stream), 500):
            normaliser.feed(
                replace(e, host_ns=e.host_ns + lap * 10**12, packet=replace(e.packet, boot=lap + 1))
                for e in stream[start : start + 500]
            )
        peaks.append(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
    assert normaliser.report.rows > 11_000
    assert peaks[2] < 1.3 * peaks[0]


def test_what_is_left_out_is_counted_by_reason(tmp_path):
    air = Air(10)
    logs = air.logs | {1: [e for e in air.logs[1] if not isinstance(e, Departure)]}
    report = normalise_logs(air.write(tmp_path, logs), venue_of([1, 2, 3])).report
    assert report.left_out == {
        Reason.NO_TOD: {"station 1": 20 * 4},
        Reason.NO_POSITION: {"station 4": 20 * 4 + 20 * 2},
    }
    assert report.rows == 20 * 2 * 3
    assert "no position for station 4" in report.warnings()[0]


def test_microsecond_stamps_give_no_rows_and_point_to_two_way_mode():
    def coarse(event):
        if not isinstance(event, Arrival):
            return event
        return replace(event, toa=replace(event.toa, source=StampSource.TSFT, resolution_ps=10**6))

    rows, report = live([coarse(event) for event in Air(5, relay=True).logs[CLIENT]])
    assert len(rows) == 0
    assert "1 µs, which is 300 m" in report.warnings()[0]
    assert "two-way" in report.warnings()[0]


def test_the_venue_overrules_an_announcement():
    air = Air(5, relay=True)
    venue = air.venue.model_copy(
        update={"stations": (air.venue.stations[0].model_copy(update={"position_m": (9, 9, 9)}),)}
    )
    rows, report = live(air.logs[CLIENT], venue)
    assert rows.stations == air.venue.positions | {1: (9, 9, 9)}
    assert "station 1 announces another position" in report.warnings()[0]


@pytest.mark.parametrize("step_s", [0, -15, -3600])
def test_rotated_parts_join_in_any_order(tmp_path, step_s):
    air = Air(30, relay=True, loss=0.1)
    events = shifted(air.logs[CLIENT], step_s, after_s=15)
    third = len(events) // 3 + 1
    for start, name in zip(range(0, len(events), third), "cab", strict=True):
        with LogWriter(tmp_path / f"{name}.jsonl", CLIENT) as log:
            log.write(events[start : start + third])
    (tmp_path / "d.jsonl").touch()
    assert_same(normalise_logs([tmp_path, tmp_path / "a.jsonl"]).measurements, live(events)[0])


def test_two_clients_need_a_choice(tmp_path):
    air = Air(10)
    other = [replace(e, toa=replace(e.toa, ps=e.toa.ps + 999)) for e in air.logs[CLIENT][:40]]
    air.write(tmp_path)
    with LogWriter(tmp_path / "other.jsonl", CLIENT, "robot") as log:
        log.write(other)
    with pytest.raises(FtmError, match="several clients: '', 'robot'"):
        normalise_logs([tmp_path], air.venue)
    assert normalise_logs([tmp_path], air.venue, client="robot").report.client_rows == 40
    (tmp_path / "other.jsonl").unlink()
    with LogWriter(tmp_path / "other.jsonl", CLIENT) as log:
        log.write(other)
    with pytest.raises(FtmError, match="several clients"):
        normalise_logs([tmp_path], air.venue)


def ranged(time_s, station, range_m, status=RangeStatus.SUCCESS):
    host_ns = START_NS + round(time_s * 1e9)
    return RangeResult(host_ns, f"02:00:00:00:00:{station:02X}", status, range_m)


def test_ranges_are_kept_as_measured(tmp_path):
    events = [
        ranged(0.25, 1, -0.31),
        ranged(0.25, 1, -0.31),
        ranged(0.5, 2, None, RangeStatus.NO_RESPONSE),
        ranged(0.75, 9, 3.0),
        ranged(1.5, 10, 1 / 3),
        ranged(-3600, 1, 4.0),
        ranged(-3599, 1, 5.0),
    ]
    rows, report = live(events, venue_of([1, 2, 10]), "two-way", cuts=[1, 3])
    assert rows.range_m.tolist() == [-0.31, 1 / 3, 4.0, 5.0]
    assert rows.station.tolist() == [1, 10, 1, 1]
    assert (rows.time_ps / PS_PER_S).tolist() == [0.25, 1.5, 1.5, 2.5]
    assert report.left_out == {
        Reason.FAILED: {"no-response from 02:00:00:00:00:02": 1},
        Reason.UNKNOWN_MAC: {"02:00:00:00:00:09": 1},
    }
    write_database(tmp_path / "rows.csv", rows)
    assert_same(rows, read_database(tmp_path / "rows.csv").measurements)


def test_both_kinds_need_a_choice(tmp_path):
    air = Air(5)
    air.write(tmp_path, air.logs | {CLIENT: [*air.logs[CLIENT], ranged(6, 1, 2.0)]})
    with pytest.raises(FtmError, match="--mode"):
        normalise_logs([tmp_path], air.venue)
    assert normalise_logs([tmp_path], air.venue, kind="two-way").report.rows == 1
    rows = normalise_logs([tmp_path], air.venue, kind="broadcast").measurements
    assert share_right(air, rows) == 1


@pytest.mark.parametrize("node", [3, CLIENT])
def test_a_tracker_does_not_notice_a_restart_of_a_mock_card(tmp_path, node):
    scenario = Scenario(seed=1, duration=30, channel=ideal_channel(noise_m=0.3))
    medium, running = Medium(scenario), {}

    def start(node, boot):
        beaconer = Beaconer(node, boot, scenario.venue.positions.get(node))
        running[node] = medium.open(RadioConfig(node=node, boot=boot)), beaconer

    def step(station):
        if station not in running:
            return 0.1
        radio, beaconer = running[station]
        beaconer.poll(radio, 0)
        return beaconer.wait_s(radio.now_ns())

    def listen(until_s):
        with LogWriter(tmp_path / "client.jsonl", CLIENT) as log:
            while medium.elapsed_s < until_s:
                log.write(running[CLIENT][0].poll(0.1))

    for station in scenario.venue.positions:
        start(station, 1)
        medium.run_beside(functools.partial(step, station))
    start(CLIENT, 1)
    listen(15)
    del running[node]
    medium.restart(node)
    medium.advance(2)
    start(node, 2)
    listen(25)
    result = normalise_logs([tmp_path])
    fixes = locate(result.measurements)
    errors_m = fixes.position_m - medium.true_position_m(result.host_ns[fixes.row])
    assert result.report.restarts.total() == 1
    assert np.hypot(*errors_m[-150:, :2].T).max() < 2
