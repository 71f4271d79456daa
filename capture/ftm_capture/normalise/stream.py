"""The normaliser of a live client."""

from collections.abc import Iterable

import numpy as np

from ftm_capture.events import Event
from ftm_capture.normalise.broadcast import BroadcastRows
from ftm_capture.normalise.intake import Intake
from ftm_capture.normalise.report import Report
from ftm_capture.normalise.two_way import RangeIntake, RangeRows
from ftm_engine.arrays import Ints
from ftm_engine.measurements import Kind, Measurements
from ftm_engine.units import CLIENT
from ftm_engine.venue import Venue


class Normaliser:
    """Turns a client's events into measurements of one kind, in bounded memory.

    The rows depend on the sequence of events alone: not on when they are fed, nor how many at a
    time. Ranges come out at once. A beacon's rows wait about two beacon periods, for its ToD and
    the stations' ToAs to be relayed.
    """

    def __init__(self, venue: Venue | None, kind: Kind) -> None:
        self.kind = kind
        self.report = Report()
        self.host_ns: Ints = np.empty(0, dtype=np.int64)
        """The time on the client's host of each of the rows last given."""
        venue = venue or Venue.model_validate({})
        self._stamps = Intake(CLIENT, self.report)
        self._broadcasts = BroadcastRows(venue, self.report)
        self._results = RangeIntake(venue, self.report)
        self._ranges = RangeRows(venue, self.report)

    def feed(self, events: Iterable[Event]) -> Measurements:
        """Take the next events, and give the rows that are ready, which may be none."""
        rows: Measurements
        if self.kind == "two-way":
            rows, self.host_ns = self._ranges.batch(list(self._results.take(events)))
        else:
            self._broadcasts.add(self._stamps.take(events))
            rows, self.host_ns = self._broadcasts.drain()
        return rows

    def finish(self) -> Measurements:
        """End the stream, and give the rows that were held back."""
        self._broadcasts.add(self._stamps.finish())
        self._broadcasts.finish()
        return self.feed(())
