import itertools
import math
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from ftm_capture.events import RangeResult, RangeStatus
from ftm_capture.radio import Channel, RadioLostError, Target
from ftm_capture.scheduler import Schedule, Scheduler, targets_of
from ftm_engine.errors import FtmError
from ftm_engine.venue import Station, Venue

S = 10**9
START_NS = 1_800_000_000 * S


def mac(i):
    return f"02:00:00:00:{i >> 8:02x}:{i & 255:02x}"


def grid(side, spacing_m=15.0):
    spots = itertools.product(range(side), repeat=2)
    return Venue(
        stations=[
            Station(id=i, mac=mac(i), position=(x * spacing_m, y * spacing_m, 2), frequency=5180)
            for i, (x, y) in enumerate(spots)
        ]
    )


class Air:
    """A radio in virtual time: peers within 30 m answer, one after the other."""

    def __init__(self, venue, client_m=(5.0, 5.0, 1.0), burst_s=0.01):
        self.positions = {station.mac: station.position_m for station in venue.stations}
        self.client_m, self.burst_ns = client_m, round(burst_s * S)
        self.time_ns, self.queue, self.rounds, self.answers = START_NS, [], [], {}

    def now_ns(self):
        return self.time_ns

    def measure(self, targets):
        assert not self.queue
        self.queue = [target.mac for target in targets]
        self.rounds.append(((self.time_ns - START_NS) / S, set(self.queue)))

    def poll(self, timeout_s):
        self.time_ns += self.burst_ns if self.queue else math.ceil(timeout_s * S)
        return [self.answer(self.queue.pop(0))] if self.queue else []

    def answer(self, peer):
        range_m = math.dist(self.positions[peer], self.client_m)
        usual = {"status": RangeStatus.SUCCESS, "range_m": range_m}
        silent = {"status": RangeStatus.NO_RESPONSE}
        fields = self.answers.get(peer, usual if range_m < 30 else silent)
        return RangeResult(self.time_ns, peer, **fields)

    def run(self, scheduler, seconds):
        end_ns = self.time_ns + seconds * S
        while self.time_ns < end_ns:
            scheduler.poll(self, 1.0)

    def asked_s(self, peer):
        return [time_s for time_s, peers in self.rounds if peer in peers]

    def nearest(self, count):
        by_range = sorted(self.positions, key=lambda m: math.dist(self.positions[m], self.client_m))
        return set(by_range[:count])


def gaps(times):
    return [round(b - a, 6) for a, b in itertools.pairwise(times)]


def test_targets_carry_channel_and_three_samples():
    station = Station(id=7, mac="02-00-00-00-00-0A", position=(0, 0, 0), frequency=5180, width=80)
    assert targets_of(Venue(stations=[station])) == {7: Target(mac(10), Channel(5180, 80), 3)}


@pytest.mark.parametrize(
    ("stations", "message"),
    [
        ([], "no station"),
        ([{"frequency": 5180}], "station 4 has no MAC address.*mac ="),
        ([{"mac": mac(1)}], "station 4 has no channel.*frequency ="),
    ],
)
def test_a_station_out_of_reach_is_named(stations, message):
    with pytest.raises(FtmError, match=message):
        Scheduler(Venue(stations=[Station(id=4, position=(0, 0, 0), **s) for s in stations]))


def test_settings_come_from_toml():
    schedule = Schedule(**tomllib.loads("period = 2\nsamples_per_burst = 8\nnearest = 3"))
    targets = Scheduler(grid(2), schedule).due(START_NS)
    assert [target.samples_per_burst for target in targets] == [8, 8, 8]
    with pytest.raises(ValidationError):
        Schedule(duty_cycle=0)


@pytest.mark.parametrize(("burst_s", "gap_s"), [(0.01, 0.5), (0.1, 1.6)])
def test_rounds_keep_the_period_and_the_duty_cycle(burst_s, gap_s):
    air = Air(grid(2), burst_s=burst_s)
    air.run(Scheduler(grid(2), Schedule(duty_cycle=0.25)), 20)
    assert set(gaps(air.asked_s(mac(0)))) == {gap_s}


def test_a_silent_peer_is_asked_less_and_less_until_it_answers():
    air, scheduler = Air(grid(2)), Scheduler(grid(2))
    air.answers[mac(1)] = {"status": RangeStatus.TIMEOUT}
    air.run(scheduler, 36)
    assert gaps(air.asked_s(mac(1))) == [1, 2, 4, 8, 10, 10]
    assert set(gaps(air.asked_s(mac(0)))) == {0.5}
    air.answers.clear()
    air.run(scheduler, 12)
    assert gaps(air.asked_s(mac(1)))[-2:] == [0.5, 0.5]


def test_a_busy_peer_is_left_alone_for_as_long_as_it_asks():
    air = Air(grid(2))
    air.answers[mac(1)] = {"status": RangeStatus.PEER_BUSY, "retry_after_s": 20}
    air.run(Scheduler(grid(2)), 45)
    assert gaps(air.asked_s(mac(1))) == [20.5, 20.5]


def test_a_round_ends_with_the_final_result_and_any_burst_counts_as_an_answer():
    scheduler = Scheduler(grid(1))
    scheduler.due(0)
    scheduler.record(RangeResult(0, mac(0), RangeStatus.SUCCESS, 3.0, final=False), 1)
    scheduler.record(RangeResult(0, mac(9), RangeStatus.SUCCESS, 3.0), 2)
    assert scheduler.wait_s(3) == math.inf
    scheduler.record(RangeResult(0, mac(0), RangeStatus.TIMEOUT), 4)
    assert scheduler.wait_s(S // 4) == 0.25


def test_with_a_position_the_nearest_are_asked_from_the_start():
    air, scheduler = Air(grid(20), (101.0, 203.0, 1.0)), Scheduler(grid(20))
    scheduler.position_m = air.client_m
    air.run(scheduler, 5)
    assert all(peers == air.nearest(6) for _, peers in air.rounds)


@given(st.floats(0, 285), st.floats(0, 285), st.sampled_from([None, (0.0, 0.0, 1.0)]))
def test_400_responders_are_searched_with_no_position_or_a_wrong_one(x, y, position_m):
    venue = grid(20)
    air, scheduler = Air(venue, (x, y, 1.0)), Scheduler(venue)
    scheduler.position_m = position_m
    air.run(scheduler, 20)
    assert air.nearest(1) <= air.rounds[-1][1]


def test_a_client_that_was_carried_off_is_found_again():
    air, scheduler = Air(grid(20)), Scheduler(grid(20))
    scheduler.position_m = air.client_m
    air.run(scheduler, 5)
    air.client_m = (251.0, 182.0, 1.0)
    air.run(scheduler, 20)
    assert air.nearest(3) <= air.rounds[-1][1]


@pytest.mark.parametrize(("step_s", "stall_s"), [(-3600, 0), (3600, 30)])
def test_a_step_of_the_clock_does_not_stall_ranging(step_s, stall_s):
    air, scheduler = Air(grid(2)), Scheduler(grid(2))
    scheduler.poll(air, 1.0)
    air.time_ns += step_s * S
    air.run(scheduler, stall_s + 5)
    assert len(air.rounds) >= 9


def test_ranging_goes_on_after_the_radio_was_lost():
    class Lost(Air):
        def poll(self, timeout_s):
            raise RadioLostError("gone")

    scheduler, air = Scheduler(grid(2)), Air(grid(2))
    with pytest.raises(RadioLostError):
        scheduler.poll(Lost(grid(2)), 1.0)
    air.run(scheduler, 2)
    assert air.asked_s(mac(0)) == [0.5, 1.0, 1.5]
