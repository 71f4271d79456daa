from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from ftm_engine.errors import UnsuitableError
from ftm_engine.fixes import Fixes
from ftm_engine.formats.database import read_database
from ftm_engine.metrics import evaluate
from ftm_engine.sim import Scenario, simulate_broadcast, simulate_two_way
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.registry import make_tracker
from ftm_engine.tracking import locate
from ftm_tools.benchmarks.filterpy_peer import track_with_filterpy

AUTHORS_START = Options(start_m=(-1.5, 7, 1.7))


def authors_fixes(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


@pytest.mark.parametrize("name", ["RD", "SD", "SDMU", "SDSMU"])
@pytest.mark.parametrize("excluded", [(), (1, 6)])
def test_broadcast_fixes_are_the_authors(public_data, name, excluded):
    rows = read_database(public_data / f"ctoa/{name}.csv").measurements
    fixes = locate(rows.without(excluded), "reference", AUTHORS_START)
    expected = authors_fixes(public_data / f"ctoa/reference/{name}_{6 - len(excluded)}bsta.csv")
    assert rows.packet[fixes.row].tolist() == expected[:, 0].tolist()
    assert np.abs(fixes.time_ps * 1e-12 - expected[:, 2]).max() < 1e-10
    assert np.linalg.norm(fixes.position_m - expected[:, 3:], axis=1).max() < 0.01


@pytest.mark.parametrize("name", ["Office1_80", "Office2_80", "Office4_80", "Office6_40"])
def test_two_way_fixes_are_the_authors(public_data, name):
    recording = read_database(public_data / f"ftm/{name}MHz.csv")
    options = Options(start_m=tuple(recording.truth.position_m[0]), height_m=1.4)
    fixes = locate(recording.measurements, "reference", options)
    expected = authors_fixes(public_data / f"ftm/reference/{name}MHz.csv")
    assert recording.measurements.station[fixes.row].tolist() == expected[:, 1].tolist()
    assert np.linalg.norm(fixes.position_m - expected[:, 2:], axis=1).max() < 0.01


@pytest.mark.parametrize(
    ("name", "low_m", "high_m"), [("SD", 5, 15), ("SDMU", 1.04, 1.14), ("SDSMU", 1.35, 1.55)]
)
def test_without_clock_tracking_only_simultaneous_beacons_work(public_data, name, low_m, high_m):
    recording = read_database(public_data / f"ctoa/{name}.csv")
    options = replace(AUTHORS_START, clock_tracking=False)
    fixes = locate(recording.measurements.without([1, 6]), "reference", options)
    assert low_m < evaluate(fixes, recording).spatial.p67_m < high_m


def test_the_sparse_filter_agrees_with_filterpy():
    recording = simulate_broadcast(Scenario(seed=2, duration=10))
    start_m = tuple(recording.truth.position_m[0])
    fixes = locate(recording.measurements, "reference", Options(start_m=start_m))
    expected_m = track_with_filterpy(recording.measurements, start_m)
    assert np.abs(fixes.position_m - expected_m).max() < 0.01


@pytest.mark.parametrize(
    ("simulate", "options"),
    [
        (simulate_broadcast, Options(start_m=(5, 5, 1.4))),
        (simulate_broadcast, Options(start_m=(5, 5, 1.4), clock_tracking=False)),
        (simulate_broadcast, Options()),
        (simulate_two_way, Options(start_m=(5, 5, 1.4))),
        (simulate_two_way, Options()),
    ],
)
def test_batches_of_any_size_give_the_same_fixes(simulate, options):
    rows = simulate(Scenario(seed=3, duration=15)).measurements
    whole = locate(rows, "reference", options)
    tracker = make_tracker(rows.kind, "reference", options)
    cuts = [0, 0, *range(1, 12), 40, 41, 90, len(rows)]
    pieces = [tracker.update(rows[a:b]) for a, b in pairwise(cuts)]
    joined = Fixes.concatenate([*pieces, tracker.finish()])
    assert len(whole) > 90
    assert np.array_equal(joined.row, whole.row)
    assert np.array_equal(joined.position_m, whole.position_m)


@pytest.mark.parametrize("simulate", [simulate_broadcast, simulate_two_way])
def test_it_needs_no_start(simulate):
    recording = simulate(Scenario(seed=4, duration=60))
    fixes = locate(recording.measurements, "reference", Options(height_m=1.4))
    assert evaluate(fixes, recording).horizontal.p67_m < 3


def test_an_option_that_it_cannot_honour_is_refused():
    with pytest.raises(UnsuitableError, match=r"reference cannot smooth\. Use --method ekf"):
        make_tracker("broadcast", "reference", Options(smooth=True))
