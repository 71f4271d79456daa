"""Weighted SMACOF against least squares, with more and more outliers."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ftm_engine.measurements import Measurements
from ftm_engine.sim import simulate
from ftm_engine.trackers.interface import Tracker
from ftm_engine.trackers.snapshot.least_squares import Lls, Nls
from ftm_engine.trackers.snapshot.mds import MdsSmacof
from ftm_engine.truth import Recording
from ftm_tools.studies.study import Figures, Finding, Materials, errors_m, known_height, percentiles

_METHODS = {"SMACOF": MdsSmacof, "nonlinear LS": Nls, "linear LS": Lls}
_HUBER_KS = (0.01, 1.5, 5, 10)
_LONGEST_M = 17


def findings(materials: Materials) -> Iterator[Finding]:
    def walks(**changes: float) -> list[Recording[Measurements]]:
        errors = {f"channel.two_way.{key}": value for key, value in changes.items()}
        return [simulate(one) for one in materials.scenarios("smacof", "two-way", errors)]

    usual, clean = walks(), walks(outlier_chance=0, nlos_m=0)
    yield Finding(
        case="fitted errors, m at 80%",
        paper="real: SMACOF under 2.5, and LS the worst; figures 13 and 14 are lost",
        ours=_compared(usual),
        gap="Agrees. The paper gives no model of its errors, and does not say which LS it uses.",
    )
    yield Finding(case="no outliers or detours, m at 80%", ours=_compared(clean))
    yield Finding(case="20% outliers, m at 80%", ours=_compared(walks(outlier_chance=0.2)))
    yield Finding(
        case="Huber's k = 0.01 / 1.5 / 5 / 10, m at 80%",
        paper="real: 1.5 is best",
        ours={"fitted errors": _over_k(usual), "no outliers or detours": _over_k(clean)},
        gap="Agrees, but 0.01 is close. It minimises absolute errors, which pays with outliers.",
    )
    if real := materials.recording("Office1_80MHz.csv", "two-way"):
        yield Finding(
            case=f"Office1, ranges to {_LONGEST_M} m, m at 80%",
            ours=_compared([real], near_m=_LONGEST_M),
            data="real",
            gap="Another building, cut to the paper's longest range. The weights gain nothing.",
        )


def _compared(walks: Sequence[Recording[Measurements]], **settings: float) -> dict[str, Figures]:
    return {name: _at_80(walks, method, **settings) for name, method in _METHODS.items()}


def _over_k(walks: Sequence[Recording[Measurements]]) -> Figures:
    return {f"p80_at_{k:g}_m": _at_80(walks, MdsSmacof, huber_k=k)["p80_m"] for k in _HUBER_KS}


def _at_80(
    walks: Sequence[Recording[Measurements]], method: Callable[..., Tracker[Any]], **settings: float
) -> Figures:
    plain = {"near_m": math.inf, "adapt": False} | settings
    return percentiles((errors_m(method(known_height(w), **plain), w) for w in walks), 80)
