"""Intel's engine with and without clock tracking, on the three schedules."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ftm_engine.measurements import Measurements
from ftm_engine.sim import simulate
from ftm_engine.trackers.reference.broadcast import BroadcastReference
from ftm_engine.truth import Recording
from ftm_tools.benchmarks.accuracy_cases import BROADCAST_REFERENCE_START_M
from ftm_tools.studies.study import Figures, Finding, Materials, errors_m, known_height, percentiles

_LEFT_OUT = (1, 6)
"""The paper's figures leave these bSTAs out."""
_SCHEDULES = {  # Intel's file, what the paper says, and why.
    "random": (
        "SD.csv",
        "tracking “performs well”; figure 3 is lost",
        "Agrees. Without tracking, only beacons under 10 ms apart share their clocks. Our random "
        "times give some such pairs and SD.csv gives none, so ours is less bad.",
    ),
    "multi-user": (
        "SDMU.csv",
        "“performs well”",
        "Agrees. All beacons come within those 10 ms.",
    ),
    "split-multi-user": (
        "SDSMU.csv",
        "worse without tracking; with six bSTAs, as good as multi-user",
        "Agrees, though six bSTAs stay a little behind multi-user, on Intel's file too.",
    ),
}


def findings(materials: Materials) -> Iterator[Finding]:
    for order, (file, paper, gap) in _SCHEDULES.items():
        case = f"{order}, 4 bSTAs, m at 67%"
        scenarios = materials.scenarios("clocks", "broadcast", {"schedule.order": order})
        ours = _on_and_off([simulate(scenario) for scenario in scenarios])
        yield Finding(case=case, paper=paper, ours=ours, gap=gap)
        if recording := materials.recording(file, "broadcast"):
            ours = _on_and_off([recording] * materials.seeds)
            yield Finding(case=f"{file}, 4 bSTAs, m at 67%", ours=ours, data="simulated by Intel")


def _on_and_off(walks: Sequence[Recording[Measurements]]) -> dict[str, Figures]:
    def run(tracking: bool, left_out: tuple[int, ...]) -> Figures:
        errors = []
        for seed, walk in enumerate(walks):
            options = replace(
                known_height(walk),
                start_m=BROADCAST_REFERENCE_START_M,
                clock_tracking=tracking,
                seed=seed,
            )
            fewer = Recording(walk.measurements.without(left_out), walk.truth)
            errors.append(errors_m(BroadcastReference(options), fewer))
        return percentiles(errors, 67)

    return {"on": run(True, _LEFT_OUT), "off": run(False, _LEFT_OUT), "off with 6": run(False, ())}
