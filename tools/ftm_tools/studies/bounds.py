"""The CToA paper's first fix and tracking, against their Cramér–Rao bounds."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ftm_engine.arrays import Floats, Ints
from ftm_engine.errors import UnsuitableError
from ftm_engine.measurements import Broadcasts, Measurements
from ftm_engine.planning import bounds
from ftm_engine.sim import Scenario, World, simulate, simulate_broadcast
from ftm_engine.survey.broadcast_errors import broadcast_errors
from ftm_engine.trackers.registry import make_tracker
from ftm_engine.trackers.snapshot.first_fix import CLOCK_SIGMA_M
from ftm_engine.trackers.snapshot.mle import first_fix, tracking_fix
from ftm_engine.truth import Recording
from ftm_engine.units import CLIENT, M_PER_PS
from ftm_tools.benchmarks.accuracy_cases import BROADCAST_REFERENCE_START_M
from ftm_tools.studies.study import Finding, Materials, errors_m, known_height, percentiles

_AT_ONE_MOMENT = {
    "schedule.order": "multi-user",
    "clocks.limit_ppm": 1e-9,
    "clocks.wrap_within_s": 1e-3,
}
_DRAWS = 20
"""Errors drawn from the bound at each place, to find its percentiles over the walk."""
_GAPS = {
    "first fix": "The MLE meets our bound. Equation 58 doubles the information, so the paper's "
    "bound is too small by √2.",
    "tracking": "The same. The clocks are the true ones plus the paper's 0.3 m of error.",
}
_OUTLIER_M = 3.0


def findings(materials: Materials) -> Iterator[Finding]:
    found: dict[str, list[Floats]] = defaultdict(list)
    for scenario in materials.scenarios("bounds", "broadcast", _AT_ONE_MOMENT):
        for name, some_m in _snapshots(scenario):
            found[name].append(some_m)
    at = {name: percentiles(parts, 67, 95) for name, parts in found.items()}
    for mode, gap in _GAPS.items():
        bound = at[f"{mode} bound"]
        printed = {key: value / math.sqrt(2) for key, value in bound.items()}
        yield Finding(
            case=f"{mode}, m at 67% / 95%",
            paper="figure 4 is lost",
            ours={"MLE": at[mode], "bound": bound, "the paper's bound": printed},
            gap=gap,
        )
    yield Finding(
        case="bounds with perfect links, m at 67% / 95%",
        paper="equal (proposition 1)",
        ours={"first fix": at["perfect links"], "tracking": at["perfect clocks"]},
        gap="Links cannot reveal the client's own clock.",
    )
    walks = [simulate(scenario) for scenario in materials.scenarios("bounds", "broadcast")]
    yield Finding(
        case="EKF with drifting clocks, m at 67% / 95%",
        paper="figure 8 is lost",
        ours={"reference": percentiles((_tracked_m(walk, "reference") for walk in walks), 67, 95)},
        gap="It averages many rounds, so it beats the bound on one.",
    )
    if (real := materials.recording("RD.csv", "broadcast")) and isinstance(
        real.measurements, Broadcasts
    ):
        wild = np.abs(broadcast_errors(real.measurements, real.truth.position_m)) > _OUTLIER_M
        kept = ~(wild & real.measurements.by_client)
        runs = {
            "reference": _tracked_m(real, "reference"),
            "without outliers": _tracked_m(
                Recording(real.measurements[kept], real.truth), "reference"
            ),
            "our default": _tracked_m(real, "ekf"),
        }
        yield Finding(
            case="RD.csv, m at 67% / 95%",
            paper="under 1.5 / about 2",
            ours={name: percentiles([run_m], 67, 95) for name, run_m in runs.items()},
            data="real",
            gap="The paper's engine rejects outliers, and the published one does not. As a check, "
            f"the second run lacks the rows that the truth shows to be over {_OUTLIER_M:g} m off.",
        )


def _tracked_m(walk: Recording[Measurements], method: str) -> Floats:
    options = replace(known_height(walk), start_m=BROADCAST_REFERENCE_START_M)
    return errors_m(make_tracker("broadcast", method, options), walk)


def _snapshots(scenario: Scenario) -> Iterator[tuple[str, Floats]]:
    """The errors of a fix from each round of beacons, and errors drawn from its bounds."""
    world, walk = World(scenario), simulate_broadcast(scenario)
    rng, height_m = np.random.default_rng(scenario.seed), known_height(walk).height_m
    sigma_m = scenario.channel.broadcast.noise_m
    if not (link_sigma_m := sigma_m * scenario.channel.link_noise):
        raise UnsuitableError("a bound needs noise. Raise noise_m and link_noise above 0.")
    offset_m = (world.clocks.start_ps - world.clocks.start_ps[world.first_client]) * M_PER_PS
    for tx, rx, rows in _alike_rounds(walk.measurements):
        flight_m = (walk.measurements.toa_ps - walk.measurements.tod_ps)[rows] * M_PER_PS
        true_m, own = walk.truth.position_m[rows[:, 0]], rx == CLIENT
        near, near_m = tx[own], world.stations_m[tx[own]]
        first_m, _ = first_fix(
            world.stations_m, tx, rx, flight_m, height_m, sigma_m=sigma_m, link_sigma_m=link_sigma_m
        )
        tracked_m = rng.normal(offset_m[near], CLOCK_SIGMA_M, (len(rows), len(near)))
        later_m = tracking_fix(near_m, flight_m[:, own], tracked_m, height_m)
        yield "first fix", np.hypot(*(first_m - true_m).T[:2])
        yield "tracking", np.hypot(*(later_m - true_m).T[:2])

        slope = bounds.slopes(true_m[:, None], near_m)
        noise_m = np.full(slope.shape[:2], sigma_m)
        links_m = np.full((world.first_client,) * 2, np.inf)
        links_m[tx[~own], rx[~own]] = link_sigma_m
        clocks_m2 = bounds.clock_covariance(links_m, sigma_m)[np.ix_(near, near)]
        shared_m2 = np.full_like(clocks_m2, clocks_m2.mean())
        for name, information in {
            "first fix bound": bounds.first_fix_information(slope, noise_m, clocks_m2[None]),
            "tracking bound": bounds.range_information(slope, np.hypot(noise_m, CLOCK_SIGMA_M)),
            "perfect links": bounds.first_fix_information(slope, noise_m, shared_m2[None]),
            "perfect clocks": bounds.range_information(slope, noise_m),
        }.items():
            drawn_m = rng.normal(
                0, bounds.axis_variances(information) ** 0.5, (_DRAWS, len(rows), 2)
            )
            yield name, np.linalg.norm(drawn_m, axis=2).ravel()


def _alike_rounds(rows: Broadcasts) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Senders and receivers by index, and the rows of each round in which just these were heard."""
    index = {station: n for n, station in enumerate(rows.stations)} | {CLIENT: CLIENT}
    alike = defaultdict(list)
    for one in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(rows.packet)) + 1):
        alike[tuple(rows.tx[one].tolist()), tuple(rows.rx[one].tolist())].append(one)
    for (tx, rx), rounds in alike.items():
        yield np.array([index[i] for i in tx]), np.array([index[i] for i in rx]), np.array(rounds)
