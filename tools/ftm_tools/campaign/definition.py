"""A campaign file, and the runs that it stands for."""

import hashlib
import itertools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import pydantic
from pydantic import Field, model_validator

from ftm_engine.errors import InputError, quoted
from ftm_engine.formats.toml_file import read_toml
from ftm_engine.formats.venue_file import read_venue
from ftm_engine.sim.scenario_file import read_scenario
from ftm_engine.trackers.registry import DEFAULT_METHOD, find_method
from ftm_engine.venue import Settings, Venue
from ftm_tools.campaign.run import Locate, Run

MOST_RUNS = 100_000
_LOCATE = "locate."


class Campaign(Settings):
    scenario: Path | None = None
    seeds: int = Field(default=1, ge=1, le=MOST_RUNS)
    """How many, from the scenario's own seed upwards."""
    recordings: Path | None = None
    """A folder."""
    venue: Path | None = None
    """For recordings; a scenario has its own."""
    methods: tuple[str, ...] = Field(default=(DEFAULT_METHOD,), min_length=1)
    locate: Locate = Locate()
    vary: dict[str, Any] = Field(default_factory=dict)
    """Values to try, by the dotted name of a setting of the scenario or of `locate`."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.scenario is None) == (self.recordings is None):
            raise ValueError("give either a scenario or a folder of recordings")
        if self.scenario and self.venue:
            raise ValueError("venue is for recordings; name it in the scenario instead")
        for name, values in self.varied.items():
            if not isinstance(values, list) or not values:
                raise ValueError(f"vary {quoted(name)} must be a list of values, such as [1, 2]")
            if name in ("seed", "method", "recording"):
                raise ValueError(f"{name} is varied by {name}s, not under vary")
            if self.recordings and not name.startswith(_LOCATE):
                raise ValueError(f"recordings can vary only {_LOCATE}…, not {quoted(name)}")
        return self

    @property
    def varied(self) -> dict[str, Any]:
        return dict(_dotted(self.vary))


def read_runs(path: Path, methods: tuple[str, ...] = (), besides: Path | None = None) -> list[Run]:
    """Of a campaign file or a folder of recordings. `methods` replace the file's.

    The file `besides` is no recording, wherever it lies.
    """
    if path.is_dir():
        campaign, folder = Campaign(recordings=path), Path()
    else:
        campaign, folder = read_toml(path, Campaign), path.parent
    methods = tuple(dict.fromkeys(methods or campaign.methods))
    for method in methods:
        find_method(method)
    recordings = _recordings(folder / campaign.recordings, besides) if campaign.recordings else {}
    venue = read_venue(folder.absolute() / campaign.venue) if campaign.venue else None
    varied = campaign.varied
    sizes = [campaign.seeds, len(methods), len(recordings) or 1, *map(len, varied.values())]
    if math.prod(sizes) > MOST_RUNS:
        cause = f"it makes {math.prod(sizes):,} runs, and a campaign has at most {MOST_RUNS:,}"
        raise InputError(path, cause, "Split it.")
    runs: list[Run] = []
    for values in itertools.product(*varied.values()):
        chosen = dict(zip(varied, values, strict=True))
        locate = _locate(path, campaign.locate, chosen)
        seeds = range(campaign.seeds)
        if campaign.scenario:
            changes = {name: v for name, v in chosen.items() if not name.startswith(_LOCATE)}
            scenario = read_scenario(folder / campaign.scenario, changes)
            plan = _plan_digest(scenario.venue)
            runs += [
                Run(chosen, method, scenario.seed + seed, locate, scenario, scenario.venue, plan)
                for method, seed in itertools.product(methods, seeds)
            ]
        for name, (file, digest) in recordings.items():
            labels, digest = {"recording": name, **chosen}, digest + _plan_digest(venue)
            runs += [
                Run(labels, method, seed, locate, file, venue, digest)
                for method, seed in itertools.product(methods, seeds)
            ]
    return runs


def _dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _locate(path: Path, base: Locate, chosen: Mapping[str, Any]) -> Locate:
    changes = {n.removeprefix(_LOCATE): v for n, v in chosen.items() if n.startswith(_LOCATE)}
    try:
        return Locate.model_validate(base.model_dump(by_alias=True) | changes)
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
        raise InputError(path, f"vary {_LOCATE}{fault['loc'][0]}: {fault['msg']}") from None


def _recordings(folder: Path, besides: Path | None) -> dict[str, tuple[Path, str]]:
    """Every CSV at any depth, by its name within the folder."""
    files = (f for f in folder.rglob("*") if f.name.lower().endswith((".csv", ".csv.gz")))
    found = {
        str(file.relative_to(folder)): (file.resolve(), _digest(file))
        for file in sorted(files)
        if file.is_file() and not file.name.startswith(".") and file.resolve() != besides
    }
    if not found:
        raise InputError(folder, "there is no CSV file in this folder")
    return found


def _plan_digest(venue: Venue | None) -> str:
    return _digest(venue.map.image) if venue and venue.map else ""


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
