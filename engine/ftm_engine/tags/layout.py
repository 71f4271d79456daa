"""One building's floors, stations and zones, as the arrays that the kernels take."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from ftm_engine.arrays import Ints
from ftm_engine.errors import UnsuitableError, quoted
from ftm_engine.tags.packing import record
from ftm_engine.units import MAX_STATIONS
from ftm_engine.venue import MAX_ZONES, Venue

MAX_FLOOR_STATIONS = 128
"""The cost of solving a floor's clocks grows with the cube of their number."""
_USUAL_HEIGHT_M = 1.2
_HEIGHT_SIGMA_M, _UNKNOWN_HEIGHT_SIGMA_M = 0.4, 0.8
_USUAL_STATION_HEIGHT_M = 2.4

STATION = record(
    id=int,
    place_m=(float, 3),
    floor=int,
    member=int,  # its index among its floor's stations
    tag_height_m=float,
    tag_height_sigma_m=float,
)
ZONE = record(
    floor=int,
    first=int,  # its corners are Layout.corners_m[first:last]
    last=int,
    low_m=(float, 2),  # a box around it and its margin
    high_m=(float, 2),
    margin_m=float,
)


class Layout:
    """Made from one `Venue` for each floor."""

    def __init__(self, floors: Iterable[Venue]) -> None:
        self.floors = sorted(floors, key=lambda venue: venue.floor)
        self.stations = np.array([row for v in self.floors for row in _stations(v)], STATION)
        self.zones = [(venue.floor, zone.name) for venue in self.floors for zone in venue.zones]
        """Each zone's floor and name."""
        self._check()
        self._by_id = np.argsort(self.stations["id"])
        shapes, corners = [], list[tuple[float, float]]()
        for floor, zone in ((venue.floor, zone) for venue in self.floors for zone in venue.zones):
            low_m, high_m = np.min(zone.corners_m, 0), np.max(zone.corners_m, 0)
            span, margin_m = (len(corners), len(corners) + len(zone.corners_m)), zone.margin_m
            shapes.append((floor, *span, low_m - margin_m, high_m + margin_m, margin_m))
            corners += zone.corners_m
        self.shapes = np.array(shapes, ZONE)
        self.corners_m = np.array(corners, float).reshape(-1, 2)

    def index_of(self, ids: Ints) -> Ints:
        """Where these stations are in `stations`; -1 for one that is not."""
        known = self.stations["id"]
        if not len(known):
            return np.full(len(ids), -1)
        found = self._by_id.take(np.searchsorted(known[self._by_id], ids), mode="clip")
        return np.where(known[found] == ids, found, -1)

    def _check(self) -> None:
        where = f"the venue {quoted(self.floors[0].name)}"
        for floor, count in Counter(venue.floor for venue in self.floors).items():
            if count > 1:
                cure = "Give each file its own name or floor."
                raise UnsuitableError(f"{count} files are floor {floor} of {where}. {cure}")
        for station, count in Counter(self.stations["id"].tolist()).items():
            if count > 1:
                cure = "Give each station of a building its own id."
                raise UnsuitableError(f"{count} floors of {where} have a station {station}. {cure}")
        if len(self.zones) > MAX_ZONES or len(self.stations) > MAX_STATIONS:
            cause = f"{where} has over {MAX_ZONES} zones or {MAX_STATIONS} stations"
            raise UnsuitableError(f"{cause}. Divide it into venues of different names.")


def layouts_of(floors: Iterable[Venue]) -> dict[str, Layout]:
    """One for each building, which is the floors of one name."""
    by_name: dict[str, list[Venue]] = defaultdict(list)
    for venue in floors:
        by_name[venue.name].append(venue)
    return {name: Layout(its) for name, its in by_name.items()}


def _stations(venue: Venue) -> list[tuple[object, ...]]:
    stations = sorted(venue.stations, key=lambda station: station.id)
    height = venue.client_height_m, _HEIGHT_SIGMA_M
    if venue.client_height_m is None and stations:  # z may count from the ground, many floors down.
        ceiling_m = float(np.median([station.position_m[2] for station in stations]))
        floor_m = ceiling_m - _USUAL_STATION_HEIGHT_M if venue.floor else 0.0
        height = floor_m + _USUAL_HEIGHT_M, _UNKNOWN_HEIGHT_SIGMA_M
    return [(s.id, s.position_m, venue.floor, i, *height) for i, s in enumerate(stations)]
