"""What a study is given, and what it gives back."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.errors import InputError, UnsuitableError
from ftm_engine.fixes import Fixes
from ftm_engine.formats.database import read_database
from ftm_engine.measurements import Kind, Measurements
from ftm_engine.metrics import position_errors
from ftm_engine.sim import Scenario, read_scenario
from ftm_engine.trackers.interface import Options, Tracker
from ftm_engine.tracking import track
from ftm_engine.truth import Recording

Figures: TypeAlias = dict[str, float]


@dataclass(frozen=True, kw_only=True)
class Finding:
    """A line of the table."""

    case: str
    """It ends with what the figures measure."""
    paper: str = ""
    ours: Mapping[str, Figures]
    data: str = "simulated"
    gap: str = ""
    """Why the two differ, with the scenario as it is shipped."""


@dataclass(frozen=True)
class Materials:
    folder: Path
    """It holds the scenario files, and takes what a study draws."""
    seeds: int
    public: Mapping[str, Path] = field(default_factory=dict)
    """Those of Intel's files that were found, by name."""

    def scenarios(
        self, name: str, kind: Kind, changes: Mapping[str, Any] | None = None
    ) -> list[Scenario]:
        """One for each seed, counting from the file's."""
        first = read_scenario(path := self.folder / f"{name}.toml", changes)
        if first.kind != kind:
            raise InputError(path, f"this study takes {kind} measurements", f'Set kind = "{kind}".')
        return [first.model_copy(update={"seed": first.seed + n}) for n in range(self.seeds)]

    def recording(self, name: str, kind: Kind) -> Recording[Measurements] | None:
        """One of Intel's files, if it was found."""
        if name not in self.public:
            return None
        recording = read_database(self.public[name])
        if recording.measurements.kind != kind or not recording.truth.known.all():
            cause = f"this is not Intel's {kind} recording, with its truth"
            raise InputError(self.public[name], cause, "docs/accuracy.md says where to get it.")
        return recording


def known_height(recording: Recording[Measurements]) -> Options:
    """The papers work in the plane, so their methods are told the client's height."""
    if not len(recording.truth):
        raise UnsuitableError("nothing was heard. Raise the duration or channel.reach_m.")
    return Options(height_m=float(np.nanmedian(recording.truth.position_m[:, 2])))


def fixes_of(tracker: Tracker[Any], recording: Recording[Measurements]) -> Fixes:
    fixes = Fixes.concatenate(list(track(tracker, [recording.measurements])))
    if not len(fixes):
        raise UnsuitableError("a walk gave no fix. Raise the duration or channel.reach_m.")
    return fixes


def errors_m(tracker: Tracker[Any], recording: Recording[Measurements]) -> Floats:
    """The horizontal error of each fix."""
    miss_m = position_errors(fixes_of(tracker, recording), recording.truth)
    return np.hypot(miss_m[:, 0], miss_m[:, 1])


def percentiles(walks_m: Iterable[Floats], *percents: int) -> Figures:
    """Of all the walks' errors together."""
    all_m = np.concatenate(list(walks_m))
    if not len(all_m) or not np.isfinite(found_m := np.percentile(all_m, percents)).all():
        raise UnsuitableError("too many places have no fix. Spread the stations round the walk.")
    return {f"p{percent}_m": at_m for percent, at_m in zip(percents, found_m.tolist(), strict=True)}
