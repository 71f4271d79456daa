import subprocess
import sys

import numpy as np
import pytest

from ftm_capture.beaconing import Beaconer
from ftm_capture.events import Arrival, Departure, Packet, Stamp, StampSource

S = 10**9
STAMP = Stamp(0, StampSource.MOCK, 100)


def next_beacon(beaconer, now_ns):
    now_ns += round(beaconer.wait_s(now_ns) * S)
    return now_ns, beaconer.due(now_ns)


@pytest.mark.parametrize("rate_hz", [2, 5])
def test_beacons_keep_their_rate_with_jitter_and_count_up(rate_hz):
    beaconer, now_ns, sent = Beaconer(3, 7, (1, 2, 3), 1 / rate_hz), 50 * S, []
    for number in range(500):
        now_ns, beacon = next_beacon(beaconer, now_ns)
        assert beacon.packet == Packet(3, 7, number)
        assert beaconer.due(now_ns) is None
        sent.append(now_ns)
    periods = np.diff(sent) / S * rate_hz
    assert periods.mean() == pytest.approx(1, abs=0.001)
    assert 0.9 <= periods.min() < 0.95 < 1.05 < periods.max() <= 1.1


def test_stations_that_start_together_send_apart():
    assert len({round(Beaconer(i, 1, None).wait_s(0), 4) for i in range(6)}) == 6


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_a_step_of_the_host_clock_brings_neither_silence_nor_a_burst(step_s):
    beaconer = Beaconer(1, 1, None, 0.5)
    now_ns = start_ns = next_beacon(beaconer, 9000 * S)[0] + step_s * S
    for _ in range(5):
        now_ns, _ = next_beacon(beaconer, now_ns)
    assert 1.5 <= (now_ns - start_ns) / S <= 2.6


@pytest.mark.parametrize(("period_s", "repeats"), [(0.2, 5), (0.5, 3)])
def test_the_report_repeats_own_stamps_and_no_others(period_s, repeats):
    beaconer = Beaconer(1, 2, None, period_s)
    own = (Departure(0, Packet(1, 2, 0), STAMP), Arrival(0, Packet(5, 1, 0), 1, 2, STAMP))
    others = (
        Departure(0, Packet(5, 1, 0), STAMP),
        Departure(0, Packet(1, 1, 0), STAMP),
        Arrival(0, Packet(1, 2, 0), 5, 1, STAMP),
    )
    for event in own + others:
        beaconer.record(event)
    now_ns, reports = 0, []
    for _ in range(repeats + 1):
        now_ns, beacon = next_beacon(beaconer, now_ns)
        reports.append(beacon.report)
    assert reports == [own] * repeats + [()]


def test_a_flood_neither_fills_memory_nor_displaces_the_follow_up():
    beaconer, follow_up = Beaconer(1, 2, None), Departure(0, Packet(1, 2, 0), STAMP)
    beaconer.record(follow_up)
    for number in range(5000):
        beaconer.record(Arrival(0, Packet(5, 1, number), 1, 2, STAMP))
    report = next_beacon(beaconer, 0)[1].report
    assert follow_up in report
    assert len(report) < 100


def test_a_station_on_mock_air_needs_no_numpy():
    code = (
        "import sys, ftm_capture.beaconing, ftm_capture.backends.mock.radio;"
        "sys.exit('numpy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
