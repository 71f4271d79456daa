"""A whole run of a tracker: check that the input can give a position, then track it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ftm_engine.errors import UnsuitableError
from ftm_engine.fixes import Fixes
from ftm_engine.measurements import MIN_STATIONS, Broadcasts, Measurements, Ranges
from ftm_engine.resolution import refuse_coarse_stamps
from ftm_engine.trackers.interface import Options, Tracker
from ftm_engine.trackers.registry import DEFAULT_METHOD, find_method, make_tracker

if TYPE_CHECKING:
    from ftm_engine.signals import Observations
    from ftm_engine.venue import Venue


def locate(
    measurements: Observations, method: str | None = None, options: Options | None = None
) -> Fixes:
    """All the fixes of a recording in memory; by its kind's default method, if none is named."""
    tracker = make_tracker(measurements.kind, method, options)
    return Fixes.concatenate(list(track(tracker, [measurements])))


def track(tracker: Tracker[Any], batches: Iterable[Observations]) -> Iterator[Fixes]:
    """The fixes of a stream, batch by batch.

    Of timing measurements, none is given out until the stations suffice for a position.
    """
    stations = StationsSoFar()
    held: list[Fixes] = []
    suffice = fixed = False
    for batch in batches:
        if isinstance(batch, Broadcasts):
            refuse_coarse_stamps(batch)
        if not isinstance(batch, Broadcasts | Ranges):
            suffice = True
        elif not suffice:
            stations.add(batch)
            suffice = stations.shortcoming() is None
        held.append(tracker.update(batch))
        fixed = fixed or len(held[-1]) > 0
        if suffice:
            yield from held
            held.clear()
    if not suffice:
        raise UnsuitableError(stations.shortcoming())
    last = tracker.finish()
    reasons = [notice.message for notice in last.notices if notice.kind == "no-fix"]
    if reasons and not (fixed or len(last)):
        raise UnsuitableError(reasons[0])
    yield last


class StationsSoFar:
    """Whether the stations of a stream can give a position."""

    def __init__(self) -> None:
        self._heard: set[int] = set()
        self._places_m: set[tuple[float, float]] = set()

    def add(self, batch: Measurements) -> None:
        self._places_m.update((x, y) for x, y, _ in batch.stations.values())
        senders = batch.tx[batch.by_client] if isinstance(batch, Broadcasts) else batch.station
        for _ in range(MIN_STATIONS):  # Quicker than finding them all.
            if len(senders):
                self._heard.add(int(senders[0]))
                senders = senders[senders != senders[0]]

    @property
    def are_at_one_place(self) -> bool:
        return len(self._heard) >= MIN_STATIONS and len(self._places_m) == 1

    def shortcoming(self) -> str | None:
        """Why they cannot give a position, if they cannot."""
        if len(heard := sorted(self._heard)) < MIN_STATIONS:
            which = f"only {len(heard)} ({', '.join(map(str, heard))})" if heard else "none"
            return (
                f"a fix needs at least {MIN_STATIONS} stations, and the client heard {which}. "
                "Record more stations, or exclude fewer."
            )
        if self.are_at_one_place:
            return (
                "all the stations have the same x and y, so no position can be told from them. "
                "Give their real positions with --venue; `ftm anchors` can work them out."
            )
        return None


def in_venue(batch: Measurements, venue: Venue) -> Measurements:
    """The batch with the venue's station positions, and its calibrations applied to ranges."""
    from ftm_engine.calibration import apply_calibration

    positions = venue.positions
    stations = {station: positions.get(station, at) for station, at in batch.stations.items()}
    batch = replace(batch, stations=stations)
    return apply_calibration(batch, venue) if isinstance(batch, Ranges) else batch


def venue_options(options: Options, venue: Venue, method: str = DEFAULT_METHOD) -> Options:
    """Fill in the client's height and the floor plan from a venue, where they are not set."""
    if options.height_m is None:
        options = replace(options, height_m=venue.client_height_m)
    if venue.map and options.floor_plan is None and "floor_plan" in find_method(method).honours:
        from ftm_engine.floorplan.extract import extract_floor_plan

        options = replace(options, floor_plan=extract_floor_plan(venue.map))
    return options
