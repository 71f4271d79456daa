import numpy as np
import pytest

from ftm_engine.errors import InputError, UnsuitableError
from ftm_engine.fixes import Fixes, State
from ftm_engine.formats.fixes_file import read_fixes, write_fixes
from ftm_engine.measurements import Ranges
from ftm_engine.metrics import evaluate
from ftm_engine.truth import Recording, Truth


def standing_at_origin(rows):
    row = np.arange(rows)
    ranges = Ranges(row=row, time_ps=row, station=row * 0, range_m=row * 1.0, stations={})
    return Recording(ranges, Truth(row=row, position_m=np.zeros((rows, 3))))


def fixes_at(rows, positions_m, covariance=(1, 1, 1, 0), **more):
    estimates = np.array([[*position, *covariance, State.TRACKING] for position in positions_m])
    return Fixes.from_estimates(np.array(rows), np.array(rows), estimates, **more)


def test_errors_and_coverage():
    score = evaluate(fixes_at([1, 3], [(3, 4, 12), (0, 1, 0)]), standing_at_origin(8))
    assert (score.horizontal.p50_m, score.horizontal.max_m, score.spatial.max_m) == (3, 5, 13)
    assert score.horizontal.rmse_m == pytest.approx(13**0.5)
    assert (score.coverage, score.inside_ellipse_95) == (0.25, 0.5)


def test_an_honest_ellipse_holds_95_percent():
    errors_m = np.random.default_rng(0).multivariate_normal(
        [0, 0, 0], [[4, 1.8, 0], [1.8, 1, 0], [0, 0, 1]], 20_000
    )
    fixes = fixes_at(range(20_000), errors_m, covariance=(4, 1, 1, 1.8))
    score = evaluate(fixes, standing_at_origin(20_000))
    assert score.inside_ellipse_95 == pytest.approx(0.95, abs=0.005)


def test_rows_with_unknown_truth_are_not_scored():
    recording = standing_at_origin(2)
    recording.truth.position_m[0] = np.nan
    score = evaluate(fixes_at([0, 1], [(9, 9, 9), (1, 0, 0)]), recording)
    assert (score.fixes, score.scored, score.horizontal.max_m) == (2, 1, 1)


def test_fixes_of_another_recording_are_refused():
    with pytest.raises(UnsuitableError, match="row 5, which is not among the recording's 2 rows"):
        evaluate(fixes_at([5], [(0, 0, 0)]), standing_at_origin(2))


def test_the_fixes_file(tmp_path):
    fixes = fixes_at([0, 12], [(-0.000001, 1.234567, 10), (-3.5, 0, np.nan)], (4, 1, 0, -1))
    fixes.time_ps[:], fixes.state[1] = (-1_500_000_000_001, 2 * 10**12), State.COASTING
    write_fixes(tmp_path / "f", fixes)
    assert (tmp_path / "f").read_text().splitlines() == [
        "row,time,x,y,z,sigma_x,sigma_y,sigma_z,rho_xy,state",
        "0,-1.500000000001,0.00000,1.23457,10.00000,2.00000,1.00000,0.00000,-0.50000,tracking",
        "12,2.0,-3.50000,0.00000,NaN,2.00000,1.00000,0.00000,-0.50000,coasting",
    ]
    back = read_fixes(tmp_path / "f")
    assert back.time_ps.tolist() == fixes.time_ps.tolist()
    assert back.state.tolist() == fixes.state.tolist()


def test_fixes_in_unix_time(tmp_path):
    write_fixes(tmp_path / "f", fixes_at([1], [(0, 0, 0)], origin_s=1_790_000_000))
    assert "\n1,1790000000.000000000001," in (tmp_path / "f").read_text()
    back = read_fixes(tmp_path / "f")
    assert (back.origin_s, back.time_ps[0]) == (1_790_000_000, 1)


def test_other_programs_fixes_need_only_row_x_and_y(tmp_path):
    (tmp_path / "f").write_text("Y;X;Row;note\n4,0;3,0;1;good one\n")
    score = evaluate(read_fixes(tmp_path / "f"), standing_at_origin(2))
    assert (score.horizontal.max_m, score.spatial, score.inside_ellipse_95) == (5, None, None)


def test_a_database_is_not_fixes(tmp_path):
    (tmp_path / "f").write_text("1,2,3,4,5,6,7,8,9\n")
    with pytest.raises(InputError, match="line 1: this is not a fixes CSV"):
        read_fixes(tmp_path / "f")
