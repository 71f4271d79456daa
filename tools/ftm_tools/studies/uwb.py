"""Least squares against the EKF over the UWB paper's slot lengths, with and without walls."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ftm_engine.sim import Scenario, simulate
from ftm_engine.trackers.classic.cv_ekf import CvEkf
from ftm_engine.trackers.snapshot.least_squares import Lls
from ftm_tools.studies.study import Figures, Finding, Materials, errors_m, known_height

_SLOTS_MS = (14.28, 28.56, 42.84, 57.12, 71.4, 85.68)
_METHODS = {"LS": Lls, "EKF": CvEkf}


def findings(materials: Materials) -> Iterator[Finding]:
    slots = " / ".join(f"{slot_ms:.0f}" for slot_ms in _SLOTS_MS)
    yield Finding(
        case=f"no walls, mean m at slots of {slots} ms",
        paper="errors grow with the slot; the EKF is “twice as efficient”; table 1 is lost",
        ours=_over_slots(materials, {"channel.wall": []}),
        gap="Agrees. LS takes four ranges from four places as from one.",
    )
    yield Finding(
        case="ray tracing, mean m at the same slots",
        paper="0.8 more for the EKF, and up to twice that for LS",
        ours=_over_slots(materials, {}),
        gap="Differs. Our drywall adds 5 cm to a ray. The paper gives no figures for its walls.",
    )
    walls = materials.scenarios("uwb", "two-way")[0].channel.walls
    concrete = [wall.model_copy(update={"material": "concrete"}) for wall in walls]
    yield Finding(
        case="concrete walls, shortest slot, mean / largest m",
        paper="the EKF's largest error is up to 4.5 times smaller",
        ours=_compared(materials.scenarios("uwb", "two-way", {"channel.wall": concrete})),
        gap="With 30 cm a wall the mean is near the paper's. The EKF's lead is not reproduced: a "
        "wall's delay lasts for metres, and no Φs from 0.001 to 5 averages it out.",
    )


def _over_slots(materials: Materials, changes: dict[str, object]) -> dict[str, Figures]:
    ours: dict[str, Figures] = {name: {} for name in _METHODS}
    for slot_ms in _SLOTS_MS:
        slot = {"schedule.slot_s": slot_ms / 1000}
        scenarios = materials.scenarios("uwb", "two-way", changes | slot)
        for name, figures in _compared(scenarios).items():
            ours[name][f"mean_at_{slot_ms:.0f}_ms_m"] = figures["mean_m"]
    return ours


def _compared(scenarios: Sequence[Scenario]) -> dict[str, Figures]:
    walks, ours = [simulate(scenario) for scenario in scenarios], {}
    for name, method in _METHODS.items():
        all_m = np.concatenate(
            [errors_m(method(known_height(w), near_m=math.inf, adapt=False), w) for w in walks]
        )
        ours[name] = {"mean_m": float(all_m.mean()), "max_m": float(all_m.max())}
    return ours
