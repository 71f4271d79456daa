"""One run of a campaign: simulate or read, track and score. Any worker gives the same answer."""

import dataclasses
import functools
import hashlib
import importlib.metadata
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from pydantic import Field
from threadpoolctl import threadpool_limits

from ftm_engine.errors import FtmError, InputError, UnsuitableError
from ftm_engine.formats.database import read_database
from ftm_engine.metrics import evaluate
from ftm_engine.sim import Scenario, simulate
from ftm_engine.trackers.interface import Options
from ftm_engine.tracking import in_venue, locate, venue_options
from ftm_engine.truth import Recording
from ftm_engine.venue import Metres, Settings, Venue

Outcome: TypeAlias = dict[str, Any]
"""The figures of a run, or its ``error``."""

_VERSION = importlib.metadata.version("ftmstack")


class Locate(Settings):
    """The options of `ftm locate`."""

    height_m: Metres | None = Field(default=None, alias="height")
    start_m: tuple[Metres, Metres, Metres] | None = Field(default=None, alias="start")
    smooth: bool = False
    lag_s: float = Field(default=0.0, alias="lag", ge=0, le=600)
    clock_tracking: bool = True
    exclude: tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True)
class Run:
    labels: Mapping[str, Any]
    """What sets it apart from the others, besides its method and seed."""
    method: str
    seed: int
    locate: Locate
    source: Scenario | Path
    venue: Venue | None
    files_digest: str
    version: str = _VERSION

    @functools.cached_property
    def key(self) -> str:
        """A digest of all that decides the outcome."""
        parts = [self.source, self.venue, self.locate]
        settings = [part.model_dump_json() for part in parts if isinstance(part, Settings)]
        whole = json.dumps([self.method, self.seed, self.files_digest, self.version, settings])
        return hashlib.sha256(whole.encode()).hexdigest()


def perform(run: Run) -> Outcome:
    """A refusal by the reader or the method is an outcome. A worker's own fault is raised."""
    if run.version != _VERSION:
        raise FtmError(f"a worker has ftmstack {_VERSION}, not {run.version}. Install the same.")
    threadpool_limits(1)  # Sums must not depend on how many threads share them.
    try:
        return _score(run)
    except InputError as error:
        return {"error": f"{error.cause}." + (f" See line {error.line}." if error.line else "")}
    except UnsuitableError as error:
        return {"error": str(error)}


def _score(run: Run) -> Outcome:
    if isinstance(run.source, Scenario):
        recording = simulate(run.source.model_copy(update={"seed": run.seed}))
    else:
        recording = read_database(run.source)
    options = Options(seed=run.seed, **run.locate.model_dump(exclude={"exclude"}))
    measurements = recording.measurements.without(run.locate.exclude)
    if run.venue:
        measurements = in_venue(measurements, run.venue)
        options = venue_options(options, run.venue, run.method)
    fixes = locate(measurements, run.method, options)
    score = evaluate(fixes, Recording(measurements, recording.truth))
    return dataclasses.asdict(score.horizontal) | {
        "coverage": score.coverage,
        "inside_ellipse_95": score.inside_ellipse_95,
        "fixes": score.fixes,
    }
