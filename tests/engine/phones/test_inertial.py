from dataclasses import replace

import numpy as np
import pytest

from ftm_engine import Options, Recording, State, UnsuitableError, evaluate, locate
from ftm_engine.floorplan.plan import FAR_M, FloorPlan
from ftm_engine.metrics import position_errors
from ftm_engine.signals import GnssFixes, Sensor
from ftm_engine.trackers.inertial.pedometer import Pedometer
from ftm_engine.trackers.inertial.posture import Posture, body_postures
from ftm_engine.trackers.inertial.steps import StepDetector
from ftm_engine.trackers.learned.training import learn_signals
from ftm_engine.trackers.registry import honoured, why_unfit
from tests.engine.phones.synthetic import START_MS, STEP_M, path, walk_text

ROUTE = [(5, 5), (35, 5), (35, 25), (15, 25)]
START = (5.0, 5.0, 0.0)


@pytest.fixture(scope="module")
def survey(read):
    return learn_signals([read(walk_text([(0, y), (45, y)], seed=y)) for y in (0, 10, 20, 30)])


@pytest.fixture(scope="module")
def askew(read):
    """A walk whose compass is 14° off, and whose stride the survey's gain overstates."""
    return read(walk_text(ROUTE, seed=1, compass_error=0.25, bounce=7))


def errors_m(walk, method, **options):
    fixes = locate(walk.measurements, method, Options(**options))
    errors = np.hypot(*position_errors(fixes, walk.truth).T[:2])
    return errors[np.isfinite(errors)]


def gnss_of(corners, sigma_m=4.0, until_s=999, dated=True):
    time_s, place, _, _ = path(corners)
    time_s, place = time_s[::50][:until_s], place[::50][:until_s]
    noise = np.random.default_rng(0).normal(0, sigma_m, (len(place), 2))
    time_s = time_s + START_MS / 1000
    return GnssFixes(
        row=np.arange(len(place)),
        time_s=time_s if dated else time_s % 86_400,
        position_m=np.c_[place.real, place.imag] + noise,
        sigma_m=np.full(len(place), sigma_m),
        dated=dated,
    )


@pytest.mark.parametrize("rate_hz", [25, 50, 200])
@pytest.mark.parametrize(("cadence_hz", "bounce"), [(1.2, 1.5), (1.8, 3), (2.6, 6)])
def test_each_bounce_is_one_step_of_weinbergs_length(rate_hz, cadence_hz, bounce):
    detector, phase = StepDetector(), 2 * np.pi * cadence_hz * np.arange(20 * rate_hz) / rate_hz
    lengths = [s for a in 9.81 + bounce * np.sin(phase) if (s := detector.update(a, 1 / rate_hz))]
    assert len(lengths) == pytest.approx(20 * cadence_hz, abs=1)
    passed = 1 / (1 + (2 * np.pi * cadence_hz * 0.04) ** 2)  # Two first-order filters.
    assert np.median(lengths) == pytest.approx((2 * bounce * passed) ** 0.25, rel=0.02)


def test_a_trembling_hand_takes_no_step():
    detector, sizes = StepDetector(), np.random.default_rng(0).normal(10.1, 0.3, 3000)
    assert not any(detector.update(size, 0.02) for size in sizes)


@pytest.mark.parametrize("pitch", [0.0, 1.5])
@pytest.mark.parametrize("leave_out", ["", "ROTATION_VECTOR", "GYROSCOPE"])
def test_heading_from_any_sufficient_sensors(read, pitch, leave_out):
    walk = read(walk_text([(0, 0), (8, 8), (0, 14)], pitch=pitch, leave_out=[leave_out]))
    steps = [m.step_m for m in Pedometer().update(walk.measurements) if m.step_m]
    assert np.degrees(np.angle([steps[5], steps[-2]])) == pytest.approx([45, 143.1], abs=1.5)


def test_the_gyroscope_rides_out_a_magnetic_disturbance(read):
    route = [(0, 0), (40, 0)]
    error = np.where(np.abs(path(route)[0] - 26) < 1, 0.8, 0.0)
    walk = read(walk_text(route, compass_error=error)).measurements
    assert max(abs(np.angle(m.step_m)) for m in Pedometer().update(walk)) < 0.1


def test_a_survey_measures_stride_and_north_and_dead_reckoning_then_closes(read, askew):
    other = read(walk_text([(0, 0), (0, 40)], compass_error=0.25, bounce=7, leave_out=["WIFI"]))
    survey = learn_signals([other])
    gain, turn = survey.models["gait"]["gain"]
    assert (gain * (2 * 7 * 0.83) ** 0.25, turn) == pytest.approx((STEP_M, -0.25), abs=0.02)
    assert errors_m(askew, "dead-reckoning", start_m=START, survey=survey).max() < 1.5
    assert errors_m(askew, "dead-reckoning", start_m=START).max() > 7


def test_body_postures():
    up, level = [0, 9.8, 0], [0, 1, 9.7]
    trunk, thigh = np.repeat([[up, up, level, level], [up, level, level, up]], 100, axis=1)
    shaking = np.random.default_rng(0).normal(0, 4, (2, 400, 3))
    postures = body_postures(trunk + shaking[0], thigh + shaking[1]).reshape(4, 100)[:, 50:]
    assert (postures.T == [Posture.STANDING, Posture.SITTING, Posture.LYING, Posture.BENDING]).all()
    with pytest.raises(UnsuitableError, match="sample for sample"):
        body_postures(trunk, thigh[1:])


def test_a_pocketed_phone_is_noticed(read):
    walk = read(walk_text([(0, 0), (5, 0)], pitch=-1.5)).measurements
    notices = locate(walk, "dead-reckoning", Options(start_m=START)).notices
    assert [notice.kind for notice in notices] == ["posture"]


def test_fusion_beats_dead_reckoning_without_a_start_and_smoothing_beats_it(askew, survey):
    alone = errors_m(askew, "dead-reckoning", start_m=START, survey=survey).mean()
    live = errors_m(askew, "fusion", survey=survey).mean()
    smoothed = errors_m(askew, "fusion", survey=survey, smooth=True).mean()
    assert smoothed < live < min(alone / 2, 3.0)


def test_scans_are_placed_between_the_surveyed_paths(askew, survey):
    assert errors_m(askew, "fingerprint", survey=survey).mean() < 2  # The paths are 10 m apart.


def test_the_walkways_straighten_a_bad_compass(askew):
    y, x = np.mgrid[0:40:0.25, 0:50:0.25]
    outside_m = np.abs((x + 1j * y)[..., None] - path(ROUTE)[1][::20]).min(axis=2) - 1.0
    plan = FloorPlan(0.0, 0.0, 0.25, np.full(x.shape, FAR_M, "f4"), outside_m.astype("f4"))
    assert errors_m(askew, "fusion", start_m=START)[-1] > 4
    assert errors_m(askew, "fusion", start_m=START, floor_plan=plan)[-1] < 1.5


@pytest.mark.parametrize("dated", [True, False])
def test_gnss_calibrates_the_steps_for_when_it_is_lost(askew, dated):
    fixes = locate(askew.measurements, "fusion", Options(gnss=gnss_of(ROUTE, 3.0, 40, dated)))
    errors = np.hypot(*position_errors(fixes, askew.truth).T[:2])
    assert errors[40:95].mean() < 0.7 * 3.0 * np.sqrt(np.pi / 2)  # The receiver's own mean error.
    assert errors[-1] < 4
    assert (fixes.state[60], fixes.state[-1]) == (State.TRACKING, State.COASTING)


def test_a_wrong_start_is_left_behind(askew):
    assert errors_m(askew, "fusion", start_m=(300.0, 0.0, 0.0), gnss=gnss_of(ROUTE))[-40:].max() < 5


def test_a_long_walk_is_smoothed_in_pieces(read):
    route = [(0, 0), (60, 0), (60, 60), (0, 60), (0, 10)]
    walk, options = (
        read(walk_text(route, leave_out=["WIFI"])),
        Options(gnss=gnss_of(route), smooth=True),
    )
    fixes = locate(walk.measurements, "fusion", options)
    assert fixes.row.tolist() == walk.measurements.row[walk.measurements.by_client].tolist()
    assert evaluate(fixes, walk).horizontal.p95_m < 4


@pytest.mark.parametrize("method", ["cell-id", "fingerprint-kalman", "dead-reckoning", "fusion"])
def test_batches_do_not_matter(askew, survey, streams_alike, method):
    options = honoured(method, Options(survey=survey, start_m=START, gnss=gnss_of(ROUTE)))
    streams_alike(askew.measurements[:4000], method, options)


def test_refusals(askew, survey, read):
    walk = askew.measurements[:2000]
    assert "cannot find where it starts" in why_unfit("phone", "dead-reckoning")
    assert "needs a survey, GNSS fixes or a start" in why_unfit("phone", "fusion")
    late = replace(gnss_of(ROUTE), time_s=gnss_of(ROUTE).time_s + 3600)
    slow = (walk.time_ps % (200 * 10**9) == 0) | (walk.sensor == Sensor.WIFI)
    for rows, options, message in [
        (walk[walk.sensor != Sensor.ACCELEROMETER], Options(survey=survey), "TYPE_ACCELEROMETER"),
        (walk[slow], Options(survey=survey), "8 accelerometer samples a second"),
        (replace(walk, bssid=walk.bssid + 999), Options(survey=survey), "no access point"),
        (walk, Options(gnss=late), "no GNSS fix falls within"),
    ]:
        with pytest.raises(UnsuitableError, match=message):
            locate(rows, "fusion", options)
    with pytest.raises(UnsuitableError, match="walk has no Wi-Fi scan"):
        locate(walk[walk.sensor != Sensor.WIFI], "fingerprint", Options(survey=survey))
    with pytest.raises(UnsuitableError, match="scans at 4 places"):
        learn_signals([Recording(walk[:600], askew.truth[:600])])
