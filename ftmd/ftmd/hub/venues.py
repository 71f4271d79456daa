"""The venue files of a hub. Each is one floor, and those of one name are one building."""

from collections.abc import Iterable
from pathlib import Path

from ftm_engine.errors import quoted
from ftm_engine.formats.venue_file import read_venue
from ftm_engine.tags.layout import layouts_of
from ftm_engine.venue import Venue
from ftmd.hub.http import Refusal
from ftmd.messages import NodeStatus


class Venues:
    def __init__(self, paths: Iterable[Path]) -> None:
        self.floors = [read_venue(path) for path in paths]
        self.first = self.floors[0] if self.floors else None
        self.layouts = layouts_of(self.floors)
        self._stations = {name: set(x.stations["id"].tolist()) for name, x in self.layouts.items()}

    def find(self, name: str | None, floor: int | None) -> Venue:
        """The first that fits."""
        for venue in self.floors:
            if name in (None, venue.name) and floor in (None, venue.floor):
                return venue
        if not self.floors:
            raise Refusal(404, "the hub has no venue", "Start it with --venue.")
        what = ("" if floor is None else f"floor {floor} in ") + f"venue {quoted(name or '')}"
        raise Refusal(404, f"the hub has no {what}", "See /api/v1/venues.")

    def shown_in(self, status: NodeStatus) -> str:
        """The building under which a node is listed: its own, or else the first."""
        return status.venue if status.venue in self.layouts else next(iter(self.layouts), "")

    def of_station(self, status: NodeStatus) -> str | None:
        """The building that has this node as a station, if that is beyond doubt."""
        having = [name for name, ids in self._stations.items() if status.station in ids]
        if status.venue in having:
            return status.venue
        return having[0] if len(having) == 1 and not status.venue else None
