"""A scenario as TOML. Its venue is a table, or the name of a venue file beside it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from ftm_engine.errors import InputError, quoted
from ftm_engine.formats.text import FilePath
from ftm_engine.formats.toml_file import read_toml
from ftm_engine.formats.venue_file import read_venue
from ftm_engine.sim.channel import ChannelModel
from ftm_engine.sim.profiles import overlaid
from ftm_engine.sim.scenario import Scenario


def read_scenario(path: FilePath, changes: Mapping[str, Any] | None = None) -> Scenario:
    """`changes` replace the file's settings, by dotted name: ``{"walk.speed_m_s": 1.2}``."""

    def prepare(tables: dict[str, Any]) -> dict[str, Any]:
        if "station" in tables:  # It is a venue file.
            tables = {"venue": str(Path(path).absolute())}
        for name, value in (changes or {}).items():
            *parents, key = name.split(".")
            table = tables
            for parent in parents:
                table = table.setdefault(parent, {})
                if not isinstance(table, dict):
                    raise InputError(path, f"{quoted(name)} cannot be set: {parent} is no table")
            table[key] = value
        folder = Path(path).absolute().parent
        venue, channel = tables.get("venue"), tables.get("channel")
        if isinstance(venue, str):
            tables["venue"] = read_venue(folder / venue)
        elif (
            isinstance(venue, dict)
            and isinstance(plan := venue.get("map"), dict)
            and "image" in plan
        ):
            plan["image"] = folder / str(plan["image"])
        if isinstance(channel, dict) and str(channel.get("profile")).endswith(".toml"):
            fitted = read_toml(folder / channel.pop("profile"), _Channel).channel
            tables["channel"] = overlaid(fitted.model_dump(by_alias=True), channel)
        return tables

    try:
        return read_toml(path, Scenario, prepare)
    except InputError as error:
        if not changes or _fails_alike(path, error):
            raise
        cause = f"with {', '.join(map(quoted, changes))} changed, {error.cause}"
        raise InputError(error.path, cause, error.cure) from None


def _fails_alike(path: FilePath, error: InputError) -> bool:
    """Whether the fault is the file's own, so that its line is the place to look."""
    try:
        read_scenario(path)
    except InputError as own:
        return own.args == error.args
    return False


class _Channel(BaseModel):
    """All that is taken from a scenario that serves as a profile."""

    channel: ChannelModel
