"""The public recordings, the cases made from them, and the target of each."""

import itertools
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

Pair: TypeAlias = tuple[float, float]
"""Horizontal error in metres at 67% and at 95%."""

BROADCAST_SOURCE = "intel/Reference-PE-and-Measurements-DB-for-WiFi-Time-based-Scalable-Location"
TWO_WAY_SOURCE = "intel/WiFi-Location-Core-PE-and-Measurement-Database"

MAP_SPANS_M = {
    "map_80MHz.png": ((-44.53784, 6.74922), (-15.37866, 35.90840)),
    "map_40MHz.png": ((-46.57047, 9.21313), (-6.53753, 26.62973)),
}
HEIGHT_M = {"broadcast": 1.7, "two-way": 1.4}
BROADCAST_REFERENCE_START_M = (-1.5, 7.0, 1.7)
"""The authors' own setting. Their two-way engine starts at the true position."""


@dataclass(frozen=True)
class Walk:
    """A file, or a part of it."""

    file: str
    half: Literal["first", "second"] | None = None
    excluded: tuple[int, ...] = ()


@dataclass(frozen=True)
class Case:
    """A line of the table. With several walks, it shows their means."""

    name: str
    walks: tuple[Walk, ...]
    map_file: str | None = None
    survey_from: Walk | None = None
    survey_has_truth: bool = True
    real: bool = True
    live_at_most_m: Pair | None = None
    smooth_at_most_m: Pair | None = None
    live_share_of_reference: float | None = None
    """At 67%."""
    tail_under_m: float | None = None
    """At 95%, where the live tracker must also be no worse than the reference."""
    smooth_beats_live: bool = False

    @property
    def files(self) -> list[str]:
        walks = [*self.walks, self.survey_from] if self.survey_from else self.walks
        return [walk.file for walk in walks] + ([self.map_file] if self.map_file else [])


def _broadcast_cases() -> list[Case]:
    rd = Walk("RD.csv")
    subsets = [left_out for n in (1, 2) for left_out in itertools.combinations(range(1, 7), n)]
    others = tuple(replace(rd, excluded=s) for s in subsets if s != (1, 6))
    cases = [
        Case("RD, 6 bSTAs", (rd,), live_at_most_m=(1.05, 2.0), smooth_at_most_m=(0.90, 1.5)),
        Case(
            "RD, 4 bSTAs",
            (replace(rd, excluded=(1, 6)),),
            live_at_most_m=(1.40, 2.6),
            smooth_at_most_m=(1.20, 2.0),
        ),
        Case(f"RD, mean of {len(others)} other subsets", others, live_share_of_reference=0.8),
    ]
    for name in ("SD", "SDMU", "SDSMU"):
        case = Case(f"{name} (simulated)", (Walk(f"{name}.csv"),), real=False)
        cases.append(replace(case, live_at_most_m=(0.75, 1.3), smooth_at_most_m=(0.45, 0.8)))
    first, second = replace(rd, half="first"), replace(rd, half="second")
    for walk, other in ((first, second), (second, first)):
        case = Case(f"RD {walk.half} half", (walk,))
        cases += [case, *_surveyed(case, other, f"{other.half} half")]
    return cases


def _two_way_cases() -> list[Case]:
    plain = {
        number: Case(f"Office{number}", (Walk(f"Office{number}_{width}MHz.csv"),))
        for number, width in ((1, 80), (2, 80), (4, 80), (6, 40))
    }
    cases = []
    for number, case in plain.items():
        case = replace(case, live_share_of_reference=0.95, tail_under_m=4, smooth_beats_live=True)
        cases += [case, _with_plan(case, "map_40MHz.png" if number == 6 else "map_80MHz.png")]
    for number in (1, 4):
        labelled, unlabelled = _surveyed(plain[number], plain[2].walks[0], "Office2")
        labelled = replace(labelled, live_at_most_m=(0.70, 1.2), smooth_at_most_m=(0.50, 0.9))
        for case in (labelled, unlabelled):
            cases += [case, _with_plan(case, "map_80MHz.png")]
    return cases


def _with_plan(case: Case, map_file: str) -> Case:
    return replace(case, name=f"{case.name}, plan", map_file=map_file)


def _surveyed(case: Case, walk: Walk, called: str) -> tuple[Case, Case]:
    """The case with a survey from another walk: with that walk's truth, and without."""
    case = replace(case, name=f"{case.name}, survey from {called}", survey_from=walk)
    return case, replace(case, name=f"{case.name} without truth", survey_has_truth=False)


CASES = (*_broadcast_cases(), *_two_way_cases())
