"""What the normaliser made of its input: how many rows, and what it left out and why."""

import enum
from collections import Counter
from dataclasses import dataclass, field

from ftm_engine.errors import quoted
from ftm_engine.units import CLIENT, COARSEST_USABLE_PS, M_PER_PS

_MOST_SUBJECTS = 256
_MOST_NAMED = 8


class Reason(enum.StrEnum):
    """Why a time stamp or a range gave no row."""

    NO_TOD = "no-tod"
    UNHEARD = "unheard"
    LATE = "late"
    CONFLICT = "conflict"
    JUMP = "jump"
    OWN_BEACON = "own-beacon"
    COARSE = "coarse"
    NO_POSITION = "no-position"
    UNKNOWN_MAC = "unknown-mac"
    FAILED = "failed"
    SKIPPED = "skipped"

    @property
    def meaning(self) -> str:
        return _MEANINGS[self]


_MEANINGS = {
    Reason.NO_TOD: "ToAs of a packet whose ToD never came",
    Reason.UNHEARD: "ToDs of a packet that nobody reported hearing",
    Reason.LATE: "stamps reported after their place on the time line had passed",
    Reason.CONFLICT: "second, different stamps of one packet by one node",
    Reason.JUMP: "stamps far from where their clock stood",
    Reason.OWN_BEACON: "ToAs of a station's own beacon",
    Reason.COARSE: "stamps too coarse for a position",
    Reason.NO_POSITION: "receptions by or from a station with no position",
    Reason.UNKNOWN_MAC: "ranges to a MAC address that is not in the venue",
    Reason.FAILED: "failed two-way measurements",
    Reason.SKIPPED: "records that could not be used",
}


@dataclass
class Report:
    rows: int = 0
    client_rows: int = 0
    duplicates: int = 0
    """Repeats that were used once. Beacons repeat their reports on purpose."""
    left_out: dict[Reason, Counter[str]] = field(default_factory=dict)
    """How many for each reason, by the node, address, status or file concerned."""
    restarts: Counter[str] = field(default_factory=Counter)
    """How often each node's clock started again."""
    host_clock_steps: int = 0
    coarsest_ps: int | None = None
    """The coarsest resolution that was refused."""
    notes: list[str] = field(default_factory=list)
    """What was assumed."""

    def leave_out(self, reason: Reason, subject: str, count: int = 1) -> None:
        _tally(self.left_out.setdefault(reason, Counter()), subject, count)

    def restarted(self, node: int) -> None:
        _tally(self.restarts, node_name(node), 1)

    def note(self, text: str) -> None:
        if text not in self.notes and len(self.notes) < _MOST_SUBJECTS:
            self.notes.append(text)

    def warnings(self) -> list[str]:
        """What the user should hear of or can mend, each with its cure."""
        found = list(self.notes)
        if self.coarsest_ps is not None:
            found.append(
                f"{self._named(Reason.COARSE)}: time stamps come in steps of "
                f"{_duration(self.coarsest_ps)}, which is {self.coarsest_ps * M_PER_PS:,.0f} m. "
                f"Broadcast positioning needs {_duration(COARSEST_USABLE_PS)} or finer, so they "
                "are left out. Use two-way mode, which runs on a stock card."
            )
        if Reason.UNKNOWN_MAC in self.left_out:
            found.append(
                f"no station in the venue has the MAC address {self._named(Reason.UNKNOWN_MAC)}. "
                "Give each a [[station]] with that `mac` to use its ranges."
            )
        if Reason.NO_POSITION in self.left_out:
            found.append(
                f"there is no position for {self._named(Reason.NO_POSITION)}. "
                "Give each a [[station]] in the venue to use its stamps."
            )
        return found

    def _named(self, reason: Reason) -> str:
        names = [name for name, _ in self.left_out[reason].most_common()]
        more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        return ", ".join(names[:_MOST_NAMED]) + more


def node_name(node: int) -> str:
    return "the client" if node == CLIENT else f"station {node}"


def _tally(counts: Counter[str], subject: str, count: int) -> None:
    if not subject.isprintable():
        subject = quoted(subject)
    counts[subject if subject in counts or len(counts) < _MOST_SUBJECTS else "others"] += count


def _duration(ps: int) -> str:
    scale, unit = (10**9, "ms") if ps >= 10**9 else (10**6, "µs") if ps >= 10**6 else (10**3, "ns")
    return f"{ps / scale:g} {unit}"
