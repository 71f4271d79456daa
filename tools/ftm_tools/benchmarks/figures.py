"""A measured figure, how to time one, and how figures are shown."""

import dataclasses
import time
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from ftm_tools.options import print_json

if TYPE_CHECKING:
    from ftm_engine.trackers.interface import Tracker


@dataclasses.dataclass(frozen=True, kw_only=True)
class Figure:
    """Our value, a peer's value from the same run, and what we aim for."""

    name: str
    value: float
    unit: str
    peer: str | None = None
    peer_value: float | None = None
    at_least: float | None = None
    """A target for the ratio to the peer, or for the value itself if there is no peer."""
    at_most: float | None = None

    @property
    def ratio(self) -> float | None:
        return self.value / self.peer_value if self.peer_value else None

    @property
    def met(self) -> bool | None:
        """Whether the target is met; None if there is none."""
        judged = self.value if self.ratio is None else self.ratio
        if self.at_least is not None:
            return judged >= self.at_least
        return None if self.at_most is None else judged <= self.at_most


def best_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The shortest of several runs, after one that warms the caches."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def tracking_seconds(new_tracker: "Callable[[], Tracker[Any]]", batches: Sequence[Any]) -> float:
    """The best time in which a new tracker takes these batches, and finishes."""

    def work() -> None:
        tracker = new_tracker()
        for batch in batches:
            tracker.update(batch)
        tracker.finish()

    return best_seconds(work, repeats=3)


def show(figures: Iterable[Figure], as_json: bool) -> None:
    """Print figures to standard output."""
    if as_json:
        rows = [dataclasses.asdict(f) | {"ratio": f.ratio, "met": f.met} for f in figures]
        print_json(rows)
        return
    from ftm_tools.tables import print_table

    print_table(["figure", "ours", "peer", "ratio", "target"], [_cells(f) for f in figures])


def _cells(figure: Figure) -> list[str]:
    times = "" if figure.ratio is None else "×"
    bound = (">=", figure.at_least) if figure.at_least is not None else ("<=", figure.at_most)
    verdict = "met" if figure.met else "MISSED"
    return [
        figure.name,
        f"{_number(figure.value)} {figure.unit}",
        "" if figure.peer_value is None else f"{figure.peer}: {_number(figure.peer_value)}",
        "" if figure.ratio is None else f"{_number(figure.ratio)}×",
        "" if bound[1] is None else f"{bound[0]} {_number(bound[1])}{times}, {verdict}",
    ]


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
