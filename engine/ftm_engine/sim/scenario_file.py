"""A scenario as TOML. Its venue is a table, or the name of a venue file beside it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ftm_engine.errors import InputError, quoted
from ftm_engine.formats.text import FilePath
from ftm_engine.formats.toml_file import read_toml
from ftm_engine.formats.venue_file import read_venue
from ftm_engine.sim.scenario import Scenario


def read_scenario(path: FilePath, changes: Mapping[str, Any] | None = None) -> Scenario:
    """`changes` replace the file's settings, by dotted name: ``{"walk.speed_m_s": 1.2}``."""

    def prepare(tables: dict[str, Any]) -> dict[str, Any]:
        for name, value in (changes or {}).items():
            *parents, key = name.split(".")
            table = tables
            for parent in parents:
                table = table.setdefault(parent, {})
                if not isinstance(table, dict):
                    raise InputError(path, f"{quoted(name)} cannot be set: {parent} is no table")
            table[key] = value
        if isinstance(tables.get("venue"), str):
            tables["venue"] = read_venue(Path(path).absolute().parent / tables["venue"])
        return tables

    return read_toml(path, Scenario, prepare)
