"""The simulator's defaults must be about as hard as the real recordings, in the same venues."""

import numpy as np
import pytest

from ftm_engine.formats.database import read_database
from ftm_engine.metrics import evaluate
from ftm_engine.sim import Scenario, simulate_broadcast, simulate_two_way
from ftm_engine.trackers.interface import Options
from ftm_engine.tracking import locate


def reference_errors_m(recording):
    start_m = tuple(recording.truth.position_m[0])
    height_m = start_m[2] if recording.measurements.kind == "two-way" else None
    fixes = locate(recording.measurements, "reference", Options(start_m=start_m, height_m=height_m))
    errors = evaluate(fixes, recording).horizontal
    return np.array([errors.p67_m, errors.p95_m])


def twin(real, duration_s, seed):
    """The real recording's stations, route and pace."""
    route = [real.truth.position_m[0]]
    for place in real.truth.position_m:
        if np.linalg.norm(place - route[-1]) > 2:
            route.append(place)
    stations = [{"id": i, "position": at} for i, at in real.measurements.stations.items()]
    return Scenario(
        seed=seed,
        duration=duration_s,
        venue={"client_height": route[0][2], "station": stations},
        walk={
            "route": [place[:2].tolist() for place in route],
            "speed_m_s": 2 * len(route) / duration_s,
            "stop_chance": 0,
        },
    )


@pytest.mark.parametrize(
    ("name", "simulate", "duration_s"),
    [
        ("ctoa/RD.csv", simulate_broadcast, 173),
        ("ftm/Office1_80MHz.csv", simulate_two_way, 732),
        ("ftm/Office4_80MHz.csv", simulate_two_way, 553),
    ],
)
def test_the_reference_tracker_errs_alike_on_a_recording_and_its_twin(
    public_data, name, simulate, duration_s
):
    real = read_database(public_data / name)
    twins = [simulate(twin(real, duration_s, seed)) for seed in range(15)]
    real_m = reference_errors_m(real)
    simulated_m = np.median([reference_errors_m(recording) for recording in twins], axis=0)
    print(f"\n{name}: real {real_m.round(2)}, simulated {simulated_m.round(2)}")
    assert simulated_m == pytest.approx(real_m, rel=0.35)
