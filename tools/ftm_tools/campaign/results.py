"""A campaign's outcomes as a CSV of every run, and as a table of means over the seeds."""

import csv
import io
import json
import logging
import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ftm_engine.atomic import atomic_output
from ftm_tools.campaign.run import Outcome, Run
from ftm_tools.tables import print_table

_log = logging.getLogger(__name__)

_ERRORS = ("p50_m", "p67_m", "p90_m", "p95_m", "max_m", "mean_m", "rmse_m")
_COLUMNS = (*_ERRORS, "coverage", "inside_ellipse_95", "fixes", "error")
_MOST_WARNINGS = 5


def write_results(path: Path, runs: Sequence[Run], outcomes: Sequence[Outcome]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, [*runs[0].labels, "method", "seed", *_COLUMNS]))
    for run, outcome in zip(runs, outcomes, strict=True):
        cells = [*run.labels.values(), run.method, run.seed, *map(outcome.get, _COLUMNS)]
        writer.writerow(map(_cell, cells))
    with atomic_output(path) as output:
        output.write(text.getvalue().encode(errors="backslashreplace"))


def print_means(runs: Sequence[Run], outcomes: Sequence[Outcome]) -> None:
    groups: dict[tuple[str, ...], list[Outcome]] = defaultdict(list)
    for run, outcome in zip(runs, outcomes, strict=True):
        groups[(*map(_text, run.labels.values()), run.method)].append(outcome)
    rows = []
    for labels, group in groups.items():
        if scored := [outcome for outcome in group if "error" not in outcome]:
            errors = [_spread([o[key] for o in scored]) for key in ("p67_m", "p95_m", "rmse_m")]
            coverage = statistics.fmean(outcome["coverage"] for outcome in scored)
            rows.append([*labels, f"{len(scored)} of {len(group)}", *errors, f"{coverage:.1%}"])
    header = [*runs[0].labels, "method", "runs", "67% (m)", "95% (m)", "RMSE (m)", "coverage"]
    if rows:
        print_table(header, rows)
    failures = Counter(outcome["error"] for outcome in outcomes if "error" in outcome)
    for error, count in failures.most_common(_MOST_WARNINGS):
        _log.warning("%d of the runs gave no result: %s", count, error)
    for name in runs[0].labels:
        if name != "recording" and _changes_nothing(name, runs, outcomes):
            _log.warning("%s changed no result. Does it apply to this kind and method?", name)


def _changes_nothing(name: str, runs: Sequence[Run], outcomes: Sequence[Outcome]) -> bool:
    """Whether some runs differ in this setting alone, and all such runs have the same error."""
    errors_m: dict[str, dict[str, float]] = defaultdict(dict)
    for run, outcome in zip(runs, outcomes, strict=True):
        if "error" not in outcome:
            others = _text([run.method, run.seed, {**run.labels, name: None}])
            errors_m[others][_text(run.labels[name])] = outcome["rmse_m"]
    return {len(set(alike.values())) for alike in errors_m.values() if len(alike) > 1} == {1}


def _spread(values: Sequence[float]) -> str:
    spread = f" ± {statistics.stdev(values):.2f}" if len(values) > 1 else ""
    return f"{statistics.fmean(values):.2f}{spread}"


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _cell(value: Any) -> str:
    """A name that a spreadsheet would run as a formula gets an apostrophe before it."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return "" if value is None else _text(value)
