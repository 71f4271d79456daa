"""The accuracy table: the default tracker against the reference engines, on the public files."""

import functools
import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean

from ftm_engine.errors import InputError, UnsuitableError
from ftm_engine.floorplan.extract import extract_floor_plan
from ftm_engine.floorplan.plan import FloorPlan
from ftm_engine.formats.database import read_database
from ftm_engine.measurements import Measurements
from ftm_engine.metrics import Score, evaluate
from ftm_engine.survey.learn import learn_survey
from ftm_engine.survey.model import Survey
from ftm_engine.survey.unlabelled import learn_without_truth
from ftm_engine.trackers.interface import Options
from ftm_engine.tracking import locate
from ftm_engine.truth import Recording
from ftm_engine.venue import Map
from ftm_tools.benchmarks.accuracy_cases import (
    BROADCAST_REFERENCE_START_M,
    BROADCAST_SOURCE,
    CASES,
    HEIGHT_M,
    MAP_SPANS_M,
    TWO_WAY_SOURCE,
    Case,
    Walk,
)

_log = logging.getLogger(__name__)

_LEAST_COVERAGE = 0.95
_INSIDE_ELLIPSE = (0.90, 0.99)


@dataclass(frozen=True)
class Result:
    """Horizontal error, the share of client rows with a fix, and of fixes whose ellipse holds."""

    p67_m: float
    p95_m: float
    coverage: float
    inside_ellipse_95: float

    @classmethod
    def mean_of(cls, scores: Sequence[Score]) -> "Result":
        return cls(
            fmean(score.horizontal.p67_m for score in scores),
            fmean(score.horizontal.p95_m for score in scores),
            fmean(score.coverage for score in scores),
            fmean(score.inside_ellipse_95 or 0.0 for score in scores),
        )


@dataclass(frozen=True)
class Check:
    """A target. It is judged on the unrounded value."""

    name: str
    value: float
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool:
        high_enough = self.at_least is None or self.value >= self.at_least
        return high_enough and (self.at_most is None or self.value <= self.at_most)


@dataclass(frozen=True)
class Line:
    case: str
    reference: Result
    live: Result
    smooth: Result
    share_of_reference: float
    """The live error at 67% over the reference's; its mean where there are several walks."""
    checks: tuple[Check, ...] = ()


class PublicFiles:
    """The public files under a folder. Each is read, extracted or surveyed only once."""

    def __init__(self, folder: Path) -> None:
        self._paths = find_public(folder, {name for case in CASES for name in case.files})
        self._recording = functools.cache(lambda name: read_database(self._paths[name]))
        self._floor_plan = functools.cache(self._extract)
        self._survey = functools.cache(self._learn)
        self._reference = functools.cache(self._run_reference)

    @property
    def cases(self) -> list[Case]:
        """The cases whose files are there."""
        return [case for case in CASES if all(name in self._paths for name in case.files)]

    def measure(self, case: Case) -> Line:
        references, lives, smooths = [], [], []
        for walk in case.walks:
            options = self._options(walk, case.map_file)
            if case.survey_from:
                plan_used = None if case.survey_has_truth else case.map_file
                survey = self._survey(case.survey_from, case.survey_has_truth, plan_used)
                options = replace(options, survey=survey)
            references.append(self._reference(walk))
            lives.append(self._score(walk, "ekf", options))
            smooths.append(self._score(walk, "ekf", replace(options, smooth=True)))
        shares = [
            live.horizontal.p67_m / reference.horizontal.p67_m
            for live, reference in zip(lives, references, strict=True)
        ]
        results = (Result.mean_of(scores) for scores in (references, lives, smooths))
        reference, live, smooth = results
        line = Line(case.name, reference, live, smooth, fmean(shares))
        return replace(line, checks=tuple(_checks(case, line)))

    def _walk(self, walk: Walk) -> Recording[Measurements]:
        whole = self._recording(walk.file)
        middle = len(whole.truth) // 2
        rows = {None: slice(None), "first": slice(middle), "second": slice(middle, None)}[walk.half]
        return Recording(whole.measurements[rows].without(walk.excluded), whole.truth[rows])

    def _options(self, walk: Walk, map_file: str | None) -> Options:
        return Options(
            height_m=HEIGHT_M[self._recording(walk.file).measurements.kind],
            floor_plan=self._floor_plan(map_file) if map_file else None,
        )

    def _score(self, walk: Walk, method: str, options: Options) -> Score:
        recording = self._walk(walk)
        try:
            return evaluate(locate(recording.measurements, method, options), recording)
        except UnsuitableError as error:
            cure = "Is this the published file?"
            raise InputError(self._paths[walk.file], str(error).rstrip("."), cure) from None

    def _run_reference(self, walk: Walk) -> Score:
        recording = self._walk(walk)
        x_m, y_m, z_m = recording.truth.position_m[0]
        published = recording.measurements.kind == "broadcast" and walk.half != "second"
        start_m = BROADCAST_REFERENCE_START_M if published else (x_m, y_m, z_m)
        return self._score(walk, "reference", replace(self._options(walk, None), start_m=start_m))

    def _extract(self, name: str) -> FloorPlan:
        x_m, y_m = MAP_SPANS_M[name]
        return extract_floor_plan(Map(image=self._paths[name], x=x_m, y=y_m))

    def _learn(self, walk: Walk, with_truth: bool, map_file: str | None) -> Survey:
        if with_truth:
            return learn_survey([self._walk(walk)])
        return learn_without_truth([self._walk(walk).measurements], self._options(walk, map_file))


def _checks(case: Case, line: Line) -> Iterator[Check]:
    live, smooth = line.live, line.smooth
    for mode, result, bounds_m in (
        ("live", live, case.live_at_most_m),
        ("smooth", smooth, case.smooth_at_most_m),
    ):
        if bounds_m:
            yield Check(f"{mode} 67%", result.p67_m, at_most=bounds_m[0])
            yield Check(f"{mode} 95%", result.p95_m, at_most=bounds_m[1])
        yield Check(f"{mode} coverage", result.coverage, at_least=_LEAST_COVERAGE)
        if case.real:
            yield Check(f"{mode} ellipse", result.inside_ellipse_95, *_INSIDE_ELLIPSE)
    if case.live_share_of_reference:
        share = line.share_of_reference
        yield Check("ratio", share, at_most=case.live_share_of_reference)
    if case.tail_under_m:
        yield Check("live 95%", live.p95_m, at_most=min(case.tail_under_m, line.reference.p95_m))
    if case.smooth_beats_live:
        yield Check("smooth 67%", smooth.p67_m, at_most=live.p67_m)
        yield Check("smooth 95%", smooth.p95_m, at_most=live.p95_m)


def find_public(folder: Path, names: set[str]) -> dict[str, Path]:
    """Of files with the same name the largest wins: fixes are often named after their input."""
    if not folder.is_dir():
        raise InputError(folder, "there is no such folder", "Name the one with the public files.")
    seen, paths = set(), []
    for parent, folders, files in os.walk(folder, followlinks=True):
        real = os.path.realpath(parent)
        folders[:] = [] if real in seen else sorted(f for f in folders if not f.startswith("."))
        seen.add(real)
        paths += [
            path for name in files if name in names and (path := Path(parent, name)).is_file()
        ]
    found = {path.name: path for path in sorted(paths, key=lambda path: path.stat().st_size)}
    if not any(name.endswith(".csv") for name in found):
        cure = f"Get them from {BROADCAST_SOURCE} and {TWO_WAY_SOURCE} on GitHub."
        raise InputError(folder, "none of the public recordings, such as RD.csv, is here", cure)
    if missing := sorted(names - set(found)):
        _log.warning(
            "%s has no %s, so the lines that need them are left out. docs/accuracy.md says where "
            "to get them.",
            folder,
            ", ".join(missing),
        )
    return found
