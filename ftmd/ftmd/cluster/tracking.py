"""A partition's orders in, its results out, through the engine that a single hub uses."""

from collections.abc import Iterator

import numpy as np

from ftm_engine.tags.layout import layouts_of
from ftm_engine.tags.packing import joined, pack
from ftm_engine.tags.reports import BEACON, FIX, RECEPTION, Report
from ftm_engine.venue import Venue
from ftmd.cluster.link import ClusterError
from ftmd.cluster.messages import Checkpoint, Erase, Order, Reported, Result, Setup, decode, encode
from ftmd.tags.engine import Progress, TagEngine

_PIECE_ROWS = 4000


class Tracking:
    def __init__(self, partition: int, checkpoint: bytes = b"") -> None:
        self._partition, self._engine, self._setup = partition, TagEngine(), Setup([], 1, 1)
        if checkpoint:
            saved: Checkpoint = decode(checkpoint, Checkpoint)
            self._resume(saved.setup, saved.tracks)
            for venue, stations in saved.in_the_past.items():
                self._engine.patience[venue].in_the_past = set(stations)

    def to_bytes(self) -> bytes:
        past = {venue: sorted(p.in_the_past) for venue, p in self._engine.patience.items()}
        return encode(Checkpoint(self._setup, self._engine.snapshot(), past))

    def follow(self, sequence: int, order: Order) -> tuple[list[Result], Progress]:
        progress = Progress()
        if isinstance(order, Reported):
            self._engine.feed(order.venue, order.report, progress)
            return list(self._results(sequence, order.venue, progress)), progress
        if isinstance(order, Erase):
            self._engine.erase(order.tag)
        elif order != self._setup:
            self._resume(order, self._engine.snapshot())
        return [], progress

    def _resume(self, setup: Setup, tracks: dict[str, bytes]) -> None:
        try:
            layouts = layouts_of(Venue.model_validate(floor) for floor in setup.floors)
        except ValueError:
            cause = "a hub has sent a venue that this worker cannot read"
            raise ClusterError(f"{cause}. Upgrade it to the hub's version.") from None
        self._engine.resume(tracks, layouts, setup.idle_s, setup.max_tags)
        self._setup = setup

    def _results(self, sequence: int, venue: str, progress: Progress) -> Iterator[Result]:
        fixes, left_out = joined([rows for _, rows in progress.fixes], FIX), +progress.left_out
        most = max(len(fixes), len(progress.crossings), bool(left_out))
        for at in range(0, most, _PIECE_ROWS):
            piece = slice(at, at + _PIECE_ROWS)
            yield Result(
                self._partition,
                (sequence, at // _PIECE_ROWS),
                venue,
                pack("tag-fixes", {"fixes": fixes[piece]}),
                progress.crossings[piece],
                {} if at else dict(left_out),
            )


def warm_up() -> None:
    """Compile or load the kernels, so that no partition waits for that."""
    zone = {"name": "-", "corners": [(0, 0), (1, 0), (0, 1)]}
    floor = {"station": [{"id": 0, "position": (0, 0, 0)}], "zone": [zone]}
    report = Report(0, 10**10, np.zeros(1, BEACON), np.zeros(1, RECEPTION))
    tracking = Tracking(0)
    for order in Setup([floor], 1, 1), Reported("", report.to_bytes()):
        tracking.follow(0, order)
