"""The targets on the public recordings, and what holds beyond the rows that were tuned on."""

import numpy as np
import pytest

from ftm_engine.formats.database import read_database
from ftm_engine.metrics import evaluate
from ftm_engine.truth import Recording
from tests.engine.broadcast.faults import run, seconds, simulated

SIMULATED_M = (0.75, 1.3), (0.45, 0.8)


@pytest.fixture(scope="module")
def real(public_data):
    return read_database(public_data / "ctoa" / "RD.csv")


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(
    ("name", "excluded", "targets_m"),
    [
        ("RD", (), ((1.05, 2.0), (0.9, 1.5))),
        ("RD", (1, 6), ((1.4, 2.6), (1.2, 2.0))),
        *((name, (), SIMULATED_M) for name in ("SD", "SDMU", "SDSMU")),
    ],
)
def test_meets_the_targets(public_data, name, excluded, targets_m, smooth):
    whole = read_database(public_data / "ctoa" / f"{name}.csv")
    recording = Recording(whole.measurements.without(excluded), whole.truth)
    fixes = run(recording.measurements, height_m=1.7, smooth=smooth)
    score = evaluate(fixes, recording)
    assert score.horizontal.p67_m <= targets_m[smooth][0]
    assert score.horizontal.p95_m <= targets_m[smooth][1]
    assert score.coverage >= 0.95
    assert 0.9 <= score.inside_ellipse_95 <= (0.99 if name == "RD" else 1)
    assert fixes.notices == ()


@pytest.mark.parametrize("start_s", range(0, 140, 20))
def test_starts_anywhere_in_the_real_walk(real, start_s):
    rows, time_s = real.measurements, seconds(real.measurements)
    rows = rows[(time_s >= start_s) & (time_s < start_s + 20)]
    fixes = run(rows)
    score = evaluate(fixes, real)
    assert len(fixes) > 0.95 * np.count_nonzero(rows.by_client)
    assert score.horizontal.p67_m < 1.5
    first_seconds = fixes[time_s[fixes.row] < start_s + 3]
    assert evaluate(first_seconds, real).inside_ellipse_95 > 0.9


@pytest.mark.parametrize(("kept", "most_m"), [(0.7, 1.05), (0.4, 1.3), (0.2, 1.6)])
def test_copes_with_lost_rows(real, kept, most_m):
    rows = real.measurements
    rows = rows[np.random.default_rng(0).random(len(rows)) < kept]
    fixes = run(rows)
    score = evaluate(fixes, real)
    assert len(fixes) > 0.95 * np.count_nonzero(rows.by_client)
    assert score.horizontal.p67_m < most_m
    assert score.inside_ellipse_95 > 0.9


@pytest.mark.parametrize("speed_m_s", [0.3, 1.4])
def test_fresh_walks_get_honest_ellipses_and_no_false_alarm(speed_m_s):
    walks = [simulated(seed=seed, walk={"speed_m_s": speed_m_s}) for seed in range(500, 508)]
    runs = [run(walk.measurements) for walk in walks]
    scores = [evaluate(fixes, walk) for fixes, walk in zip(runs, walks, strict=True)]
    assert np.mean([score.horizontal.p67_m for score in scores]) < 1.6
    assert 0.9 < np.mean([score.inside_ellipse_95 for score in scores]) < 0.995
    assert [fixes.notices for fixes in runs] == [()] * len(runs)
