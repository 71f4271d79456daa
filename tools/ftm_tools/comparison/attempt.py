"""One method's timed run, in a worker process. The truth never comes here."""

import contextlib
import logging
import logging.handlers
import os
import sys
import time
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numba.core import event
from threadpoolctl import threadpool_limits

from ftm_engine._imports import explain
from ftm_engine.errors import FtmError
from ftm_engine.fixes import Fixes
from ftm_engine.signals import Observations
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.registry import Method, find_method, honoured, make_tracker
from ftm_engine.tracking import track, venue_options
from ftm_engine.venue import Venue

Cause: TypeAlias = Literal["unfit", "refused", "crashed"]

_AIDS = {"survey": "survey", "floor_plan": "map", "start_m": "start", "smooth": "smoothing"}
_MOST_WARM_UP_ROWS = 5000
_LONGEST_REASON = 400


@dataclass(frozen=True)
class Job:
    method: str
    measurements: Observations
    options: Options
    venue: Venue | None


@dataclass(frozen=True)
class Attempt:
    summary: str
    given: tuple[str, ...]
    """Which of the survey, the map, the start and smoothing the method was given."""
    fixes: Fixes
    cpu_s: float
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class LeftOut:
    method: str
    cause: Cause
    reason: str


def unfit(name: str, method: Method, kind: str) -> LeftOut | None:
    if kind in method.trackers:
        return None
    return LeftOut(name, "unfit", f"not made for {kind} input.")


def attempt(job: Job) -> Attempt | LeftOut:
    """Another package's method may raise or print anything."""
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            return _attempt(job)
    except (Exception, SystemExit) as raised:
        error = explain(raised) if isinstance(raised, ModuleNotFoundError) else raised
        if isinstance(error, FtmError):
            return LeftOut(job.method, "refused", str(error)[:_LONGEST_REASON])
        return LeftOut(job.method, "crashed", f"{type(error).__name__}: {error}"[:_LONGEST_REASON])


def _attempt(job: Job) -> Attempt | LeftOut:
    name, rows, method = job.method, job.measurements, find_method(job.method)
    if left_out := unfit(name, method, rows.kind):
        return left_out
    log = logging.handlers.BufferingHandler(1000)
    logging.root.handlers = [log]
    options = honoured(name, job.options)
    options = venue_options(options, job.venue, name) if job.venue else options
    with contextlib.suppress(FtmError):  # The first rows may be too few for a fix.
        _timed(name, rows[: min(len(rows) // 10 + 1, _MOST_WARM_UP_ROWS)], options)
    fixes, cpu_s, warm = _timed(name, rows, options)
    if not warm:
        fixes, cpu_s, _ = _timed(name, rows, options)
    fixes = fixes[np.isfinite(fixes.position_m[:, 0] + fixes.position_m[:, 1])]
    if not len(fixes):
        return LeftOut(name, "refused", "the recording ends before its first fix.")
    if not np.isin(fixes.row, rows.row).all():
        return LeftOut(name, "crashed", "its fixes name rows that the input does not have.")
    given = tuple(aid for option, aid in _AIDS.items() if getattr(options, option))
    warnings = tuple(dict.fromkeys(record.getMessage() for record in log.buffer))
    return Attempt(str(method.summary), given, fixes, cpu_s, warnings)


def _timed(name: str, rows: Observations, options: Options) -> tuple[Fixes, float, bool]:
    """The fixes, their processor time, and whether that is free of importing and compiling."""
    tracker = make_tracker(rows.kind, name, options)
    # numba takes this lock both to compile a kernel and to load one from its cache.
    with threadpool_limits(1), event.install_recorder("numba:compiler_lock") as compiling:
        modules, started_s = len(sys.modules), time.process_time()
        parts = list(track(tracker, [rows]))
        cpu_s = time.process_time() - started_s
        warm = not compiling.buffer and len(sys.modules) == modules
    return Fixes.concatenate(parts), max(cpu_s, 1e-6), warm
