"""Running many methods on one recording, and ranking them by their error."""

import dataclasses
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.fixes import Fixes
from ftm_engine.metrics import Score, evaluate, in_metres, position_errors
from ftm_engine.signals import Observations
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.registry import METHODS
from ftm_engine.truth import Recording
from ftm_engine.venue import Venue
from ftm_tools.comparison.attempt import Attempt, Job, LeftOut, attempt, unfit
from ftm_tools.workers import LostError, run_locally
from ftm_tools.workflows.input_kinds import unit_of

_log = logging.getLogger(__name__)

SHARES = np.linspace(0, 100, 401)
_MOST_DOTS = 5000
_DIED = "its process died each time that it was tried."


@dataclass(frozen=True)
class Result:
    method: str
    summary: str
    given: tuple[str, ...]
    fixes: int
    coverage: float
    rows_per_s: float
    track: Fixes
    """Few enough of the fixes to draw."""
    score: Score | None
    """None if no fix has a true position."""
    curve: Floats | None
    """The 2-D error at each percentile of `SHARES`."""


@dataclass
class Comparison:
    name: str
    recording: Recording[Observations]
    venue: Venue | None = None
    cell_m: float | None = None
    """The size of a fingerprint table's grid cell."""
    results: list[Result] = field(default_factory=list)
    """The best at 67% first; without truth, the best in coverage."""
    left_out: list[LeftOut] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def unit(self) -> str:
        return "m" if self.cell_m else unit_of(self.recording.measurements.kind)

    @property
    def scored(self) -> list[Result]:
        return [result for result in self.results if result.score]

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            _log.warning("%s", message)

    def run(
        self,
        methods: Sequence[str],
        options: Options,
        processes: int | None,
        on_progress: Callable[[float], None],
    ) -> None:
        """Each method gets those of the options that it honours."""
        rows, jobs = self.recording.measurements, []
        for name in methods:  # Other packages' code is loaded in the workers alone.
            if name in METHODS and (left_out := unfit(name, METHODS[name], rows.kind)):
                self.left_out.append(left_out)
            else:
                jobs.append(Job(name, rows, options, self.venue))
        for done, (index, outcome) in enumerate(run_locally(attempt, jobs, processes), 1):
            if isinstance(outcome, LostError):
                self.left_out.append(LeftOut(jobs[index].method, "crashed", _DIED))
            elif isinstance(outcome, LeftOut):
                self.left_out.append(outcome)
            else:
                self.results.append(self._judged(jobs[index].method, outcome))
            on_progress(done / len(jobs))
        self.results.sort(key=_rank)
        self.left_out.sort(key=lambda left: (left.cause == "unfit", methods.index(left.method)))

    def as_json(self) -> dict[str, Any]:
        rows = self.recording.measurements
        return {
            "input": self.name,
            "kind": rows.kind,
            "rows": len(rows),
            "unit": self.unit,
            "methods": [_as_json(result) for result in self.results],
            "left_out": [dataclasses.asdict(left_out) for left_out in self.left_out],
            "warnings": self.warnings,
        }

    def _judged(self, method: str, run: Attempt) -> Result:
        for message in run.warnings:
            self.warn(message)
        fixes, recording, rows = run.fixes, self.recording, self.recording.measurements
        if self.cell_m:
            fixes, recording = in_metres(fixes, recording, self.cell_m)
        distances = np.hypot(*position_errors(fixes, recording.truth).T[:2])
        scored = np.isfinite(distances).any()
        return Result(
            method=method,
            summary=run.summary,
            given=run.given,
            fixes=len(fixes),
            coverage=float(np.isin(rows.row[rows.by_client], fixes.row).mean()),
            rows_per_s=len(rows) / run.cpu_s,
            track=run.fixes[:: len(fixes) // _MOST_DOTS + 1],
            score=evaluate(fixes, recording) if scored else None,
            curve=np.nanpercentile(distances, SHARES) if scored else None,
        )


def _rank(result: Result) -> tuple[float, float, str]:
    error = result.score.horizontal.p67_m if result.score else math.inf
    return error, -result.coverage, result.method


def _as_json(result: Result) -> dict[str, Any]:
    unscored = {field.name: None for field in dataclasses.fields(Score)}
    score = dataclasses.asdict(result.score) if result.score else unscored
    own = ("method", "given", "fixes", "coverage", "rows_per_s")
    scores = ("horizontal", "spatial", "inside_ellipse_95")
    return {key: getattr(result, key) for key in own} | {key: score[key] for key in scores}
