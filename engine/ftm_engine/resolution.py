"""Whether time stamps are fine enough to give a position, judged from their values."""

import math

import numpy as np

from ftm_engine.arrays import Ints
from ftm_engine.errors import UnsuitableError
from ftm_engine.measurements import Broadcasts
from ftm_engine.units import CLIENT, COARSEST_USABLE_PS, M_PER_PS, PS_PER_S

_SAMPLE_ROWS = 2000
_ENOUGH_STAMPS = 8
_PRINTING_SLACK_PS = 1000


def describe_step(step_ps: float) -> str:
    """Such as ``1 µs, which is 300 m``."""
    scale, unit = (1e9, "ms") if step_ps >= 1e9 else (1e6, "µs") if step_ps >= 1e6 else (1e3, "ns")
    metres = float(f"{step_ps * M_PER_PS:.3g}")
    return f"{step_ps / scale:.4g} {unit}, which is {metres:,.10g} m"


def refuse_coarse_stamps(batch: Broadcasts) -> None:
    """Raise if a clock's stamps in the first rows lie on a coarse grid."""
    sample = batch[:_SAMPLE_ROWS]
    for clock in sorted(set(sample.rx.tolist())):
        origin_s = batch.origins_s.get(clock, 0)
        stamps_ps = sample.toa_ps[sample.rx == clock]
        whose = "the client's" if clock == CLIENT else f"station {clock}'s"
        float_step_ps = math.ulp(origin_s) * PS_PER_S
        if float_step_ps > COARSEST_USABLE_PS and _on_grid(stamps_ps, float_step_ps):
            raise UnsuitableError(
                f"{whose} time stamps have a resolution of {describe_step(float_step_ps)}: they "
                "have passed through a 64-bit float, which cannot hold Unix time more finely. "
                "Export them again as exact text, or use two-way mode."
            )
        if (step_ps := _step_ps(stamps_ps)) > COARSEST_USABLE_PS:
            raise UnsuitableError(
                f"{whose} time stamps have a resolution of {describe_step(step_ps)}, too coarse "
                f"for a position; broadcast mode needs {COARSEST_USABLE_PS // 1000} ns or better. "
                "If a spreadsheet rounded them, go back to the original file. If the radio gives "
                "no more, use two-way mode (FTM ranging), which stock cards support."
            )


def _step_ps(stamps_ps: Ints) -> int:
    """The largest step that all the stamps share, or 0 if there are too few to tell."""
    steps_ps = np.diff(stamps_ps)
    return int(np.gcd.reduce(steps_ps)) if np.count_nonzero(steps_ps) >= _ENOUGH_STAMPS else 0


def _on_grid(stamps_ps: Ints, step_ps: float) -> bool:
    steps = stamps_ps % PS_PER_S / step_ps
    slack = np.abs(steps - np.round(steps)) * step_ps
    return len(stamps_ps) >= _ENOUGH_STAMPS and bool((slack <= _PRINTING_SLACK_PS).all())
