"""What can be made to go wrong on mock air, and which faults are in force."""

import math
import random
from typing import Literal, NamedTuple, Self

from pydantic import Field, model_validator

from ftm_engine.units import MAX_STATIONS
from ftm_engine.venue import Settings

Kind = Literal["reset", "vanish", "deaf", "mute", "loss", "partition", "coarse", "mend"]


class Fault(Settings):
    """One `[[fault]]` table. With no station and no client named, it strikes every node."""

    kind: Kind
    stations: tuple[int, ...] = Field(default=(), max_length=MAX_STATIONS)
    clients: tuple[int, ...] = Field(default=(), max_length=4096)
    at_s: float = Field(default=0.0, alias="at", ge=0, le=1e7)
    """Mock seconds from when the air is given the fault."""
    duration_s: float | None = Field(default=None, alias="duration", gt=0, le=1e7)
    """Left out, it lasts until a `mend`."""
    share: float = Field(default=0.5, ge=0, le=1)
    """Of the frames to and from these nodes, how many a `loss` takes."""
    resolution_ps: int = Field(default=1_000_000, ge=1, le=10**12)
    """The step of `coarse` stamps."""

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        for key, kind in (("share", "loss"), ("resolution_ps", "coarse")):
            if key in self.model_fields_set and self.kind != kind:
                raise ValueError(f"{key} belongs to the fault {kind}, not to {self.kind}")
        if self.duration_s is not None and self.kind in ("reset", "mend"):
            raise ValueError(f"a {self.kind} has no duration")
        if self.kind == "partition" and not (self.stations or self.clients):
            raise ValueError("a partition needs the stations or clients of one side")
        return self


class _Spell(NamedTuple):
    fault: Fault
    nodes: frozenset[int]
    end_s: float


class Troubles:
    """The faults in force. Nodes are those of `World`, and times are the medium's."""

    def __init__(self, seed: int) -> None:
        self._spells: list[_Spell] = []
        self._luck = random.Random(f"{seed} faults")

    def begin(self, fault: Fault, nodes: frozenset[int], now_s: float) -> None:
        if fault.kind == "mend":
            self._spells = [spell._replace(nodes=spell.nodes - nodes) for spell in self._spells]
        elif fault.kind != "reset":
            self._spells.append(_Spell(fault, nodes, now_s + (fault.duration_s or math.inf)))

    def has_vanished(self, node: int, now_s: float) -> bool:
        return any(fault.kind == "vanish" for fault in self._of(node, now_s))

    def resolution_ps(self, node: int, now_s: float, finest_ps: int) -> int:
        steps_ps = [f.resolution_ps for f in self._of(node, now_s) if f.kind == "coarse"]
        return max([finest_ps, *steps_ps])

    def stop_frame(self, sender: int, receiver: int, now_s: float) -> bool:
        """Whether a fault takes this one frame."""
        for fault, nodes, _ in self._current(now_s):
            sends, receives = sender in nodes, receiver in nodes
            if (
                (fault.kind == "mute" and sends)
                or (fault.kind == "deaf" and receives)
                or (fault.kind == "partition" and sends != receives)
                or (fault.kind == "loss" and (sends or receives) and self._befalls(fault.share))
            ):
                return True
        return False

    def _befalls(self, chance: float) -> bool:
        return self._luck.random() < chance

    def _of(self, node: int, now_s: float) -> list[Fault]:
        return [spell.fault for spell in self._current(now_s) if node in spell.nodes]

    def _current(self, now_s: float) -> list[_Spell]:
        self._spells = [spell for spell in self._spells if spell.nodes and now_s < spell.end_s]
        return self._spells
