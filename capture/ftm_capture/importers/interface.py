"""What every importer offers, and what it is told."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from ftm_capture.events import Event
from ftm_engine.units import CLIENT

DEFAULT_PERIOD_S = 1.0


@dataclass(frozen=True)
class Head:
    """The start of a file, by which its kind is recognised."""

    data: bytes
    """The first bytes, after any gzip is undone."""
    lines: tuple[str, ...]
    """The first lines that are not blank, decoded; none if the file is not text."""


@dataclass(kw_only=True)
class Reading:
    """One pass over one file: what the file may not say itself, and what the importer met."""

    period_s: float = DEFAULT_PERIOD_S
    """The time between rounds of ranging, for a file that has no times."""
    node: int = CLIENT
    """Who heard the beacons, for a file that does not say."""
    stations: Mapping[str, int] = field(default_factory=dict)
    """Station ids by MAC address, from the venue."""
    assumed_period: bool = False
    """The importer sets this when it has used `period_s`."""
    skipped: Counter[str] = field(default_factory=Counter)
    """The importer counts here what it left out, by a phrase such as "torn last line"."""
    notes: list[str] = field(default_factory=list)
    """The importer says here what else it had to assume."""
    on_progress: Callable[[float], None] | None = None
    """For `read_lines` or `open_binary`."""
    wanted: Callable[[int, int, int, int], bool] | None = None
    """A `records.StampFilter`. To save time, the importer may leave out the stamps it refuses."""


class Importer(Protocol):
    """A module with these two functions."""

    def recognises(self, head: Head) -> bool: ...

    def read(self, path: Path, reading: Reading) -> Iterator[Event]:
        """The file's events in order, failed measurements among them."""
