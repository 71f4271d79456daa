"""The simulator must be about as hard as the real recordings, in the same venues."""

import numpy as np
import pytest

from ftm_engine.errors import UnsuitableError
from ftm_engine.formats.database import read_database
from ftm_engine.metrics import evaluate
from ftm_engine.sim import Scenario, simulate
from ftm_engine.sim.fit import fit_scenario, residuals_of, setting_of, twin_residuals
from ftm_engine.sim.profiles import overlaid
from ftm_engine.trackers.interface import Options
from ftm_engine.tracking import locate


def reference_errors_m(recording):
    start_m = tuple(recording.truth.position_m[0])
    height_m = start_m[2] if recording.measurements.kind == "two-way" else None
    fixes = locate(recording.measurements, "reference", Options(start_m=start_m, height_m=height_m))
    errors = evaluate(fixes, recording).horizontal
    return np.array([errors.p67_m, errors.p95_m])


@pytest.mark.parametrize("name", ["ctoa/RD.csv", "ftm/Office1_80MHz.csv", "ftm/Office4_80MHz.csv"])
def test_the_reference_errs_alike_on_a_recording_and_the_default_channel(public_data, name):
    real = read_database(public_data / name)
    setting = setting_of(real, residuals_of(real))
    setting = {key: setting[key] for key in ("kind", "duration", "venue", "walk")}
    twins = [simulate(Scenario(seed=seed, **setting)) for seed in range(15)]
    real_m = reference_errors_m(real)
    simulated_m = np.median([reference_errors_m(recording) for recording in twins], axis=0)
    print(f"\n{name}: real {real_m.round(2)}, simulated {simulated_m.round(2)}")
    assert simulated_m == pytest.approx(real_m, rel=0.35)


@pytest.mark.parametrize(
    ("name", "profile"),
    [
        ("ctoa/RD.csv", "wifi-40"),
        ("ftm/Office6_40MHz.csv", "wifi-40"),
        ("ftm/Office2_80MHz.csv", "wifi-80"),
        ("ftm/Office1_80MHz.csv", "wifi-80"),
        ("ftm/Office4_80MHz.csv", "wifi-80"),
    ],
)
def test_the_wifi_profiles_give_residuals_like_the_real_ones(public_data, name, profile):
    recording = read_database(public_data / name)
    real = residuals_of(recording)
    twin = Scenario(**overlaid(setting_of(recording, real), {"channel": {"profile": profile}}))
    simulated_m = np.concatenate([walk.error_m for walk in twin_residuals(twin, first_seed=1000)])
    real_m, simulated_m = (
        np.percentile(e, [5, 25, 50, 75, 95]) for e in (real.error_m, simulated_m)
    )
    print(f"\n{name}: real {real_m.round(1)}, simulated {simulated_m.round(1)}")
    assert simulated_m == pytest.approx(real_m, abs=1.0, rel=0.4)


@pytest.mark.parametrize("noise_m", [0.02, 2.0])
def test_a_fit_finds_the_errors_that_a_recording_was_made_with(noise_m):
    errors = {"noise_m": noise_m, "offset_m": -3 * noise_m, "loss": 0.2}
    errors |= {"multipath_m": 0, "nlos_m": 0, "outlier_chance": 0}
    made = Scenario(kind="two-way", seed=77, duration=300, channel={"two_way": errors})
    twin = fit_scenario(simulate(made))
    found = twin.channel.two_way
    quartiles_m = np.percentile(residuals_of(simulate(twin)).error_m, [25, 75])
    assert quartiles_m / noise_m == pytest.approx([-3.674, -2.326], abs=0.15)
    assert found.loss == pytest.approx(0.2, abs=0.06)
    assert twin.venue.positions == made.venue.positions
    assert twin.schedule.round_s == pytest.approx(made.schedule.round_s)


def test_a_fit_needs_truth():
    recording = simulate(Scenario(kind="two-way"))
    recording.truth.position_m[100:] = np.nan
    with pytest.raises(UnsuitableError, match="there are 100"):
        fit_scenario(recording)
