"""Which uploads become reports for the tags' engine, and when their senders must wait."""

import logging
import math
import sqlite3
import time
from abc import ABC, abstractmethod
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ftm_capture.events import Event, TagArrivals
from ftm_engine.errors import quoted
from ftm_engine.tags.reports import TAG_ID, Report, tag_keys
from ftmd.hub.http import Refusal
from ftmd.messages import LogId, NodeView
from ftmd.tags.reporting import report_of

if TYPE_CHECKING:
    from ftmd.hub.state import Hub

_PRELUDE_REPORTS = 1000
_PRELUDE_NS = 30 * 10**9
_OVERLOAD_SHOWN_S = 10.0
_MOST_ERASED = 10_000
_log = logging.getLogger(__name__)


class Stretch(NamedTuple):
    """Which bytes of which log an upload is."""

    node: str
    log: LogId
    offset: int
    size_bytes: int


@dataclass
class Arriving:
    """What one upload holds for the tags' engine."""

    venue: str
    report: Report | None
    receptions: int
    left_out: Counter[str]
    id: int = 0
    """The report's, once it is stored."""


class TagIntake(ABC):
    """Until a venue's first tag, its stations' reports are only held, to start its clocks from."""

    def __init__(self, hub: "Hub", active: set[str]) -> None:
        self.active = active
        self.queued: deque[tuple[int, int]] = deque()
        """The id and the number of stamps of each report that is stored and not yet fed."""
        self._refused_s = -math.inf
        self._hub = hub
        self._preludes: dict[str, deque[Report]] = defaultdict(
            lambda: deque(maxlen=_PRELUDE_REPORTS)
        )
        self._erased: dict[int, int] = {}
        self._has_warned = False

    @property
    def backlog(self) -> int:
        return sum(stamps for _, stamps in tuple(self.queued))

    @property
    def is_overloaded(self) -> bool:
        return time.monotonic() - self._refused_s < _OVERLOAD_SHOWN_S

    def admit(self, node: NodeView) -> None:
        """Refuse a station's upload for now, if it would only lengthen a queue that is full."""
        hub = self._hub
        if (venue := hub.venues.of_station(node.status)) is None or venue not in self.active:
            return
        standing, most = hub.tags.standings.get(venue), hub.config.max_tag_backlog
        if self.backlog > most:
            self._refused_s = time.monotonic()
            reason, cure = (
                "overload",
                "If this lasts, slow the tags or divide the venues among hubs.",
            )
        elif standing and standing.waiting > most and node.status.station in standing.ahead:
            reason, cure = "ahead", "If this lasts, check the stations that are behind."
        else:
            return
        hub.metrics.tag_pushbacks.labels(reason).inc()
        raise Refusal(429, "the hub has too many tags' receptions waiting", cure, retry_after_s=1)

    def read(self, node: NodeView, events: Sequence[Event]) -> Arriving:
        """On any thread."""
        left_out: Counter[str] = Counter()
        heard = sum(len(event.tags) for event in events if isinstance(event, TagArrivals))
        venue, station = self._hub.venues.of_station(node.status), node.status.station
        if venue is None or station is None:
            if heard and not self._has_warned:
                self._has_warned = True
                message = "%s hears tags, but is no station of the hub's venues. Check --venue."
                _log.warning(message, quoted(node.name))
            return Arriving("", None, heard, Counter({"unknown-station": heard}))
        report = report_of(events, station, node.clock_offset_s, left_out)
        return Arriving(venue, report, heard, left_out)

    @abstractmethod
    async def prepare(self, arriving: Arriving, stretch: Stretch) -> None:
        """Before the upload is stored."""

    @abstractmethod
    def write(self, arriving: Arriving, db: sqlite3.Connection) -> None:
        """Within the upload's own transaction, on the store's thread."""

    async def stored(self, arriving: Arriving) -> None:
        self._hub.metrics.tag_receptions.inc(arriving.receptions)
        self._hub.metrics.leave_out(arriving.left_out)

    def bar(self, tag: str) -> None:
        """Leave out what this tag has sent so far, which stations may yet upload."""
        erased = dict(list(self._erased.items())[-_MOST_ERASED:])
        self._erased = erased | {int(tag_keys(np.array([tag.encode()], TAG_ID))[0]): time.time_ns()}

    def _prelude(self, venue: str, first: Report) -> list[Report]:
        """What to feed before the first report that has a tag."""
        return [r for r in self._preludes[venue] if r.until_ns > first.until_ns - _PRELUDE_NS]

    def _without_erased(self, report: Report, left_out: Counter[str]) -> Report:
        if not (erased := self._erased):
            return report
        keys = tag_keys(report.receptions["tag"])
        barred = np.isin(keys, list(erased))
        barred[barred] = report.receptions["time_ns"][barred] <= [erased[k] for k in keys[barred]]
        left_out["erased"] += int(barred.sum())
        return report.keeping(~barred)
