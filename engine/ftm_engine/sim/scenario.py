"""Everything that decides a simulation."""

import math
from typing import Self

from pydantic import Field, model_validator

from ftm_engine.measurements import Kind
from ftm_engine.sim.channel import ChannelModel
from ftm_engine.sim.clocks import ClockModel
from ftm_engine.sim.schedule import Schedule
from ftm_engine.sim.walk import WalkModel
from ftm_engine.venue import Settings, Venue

_LONGEST_S = 100 * 86_400
"""int64 picoseconds run out after 106 days."""


def grid_venue(stations: int = 6, spacing_m: float = 10.0) -> Venue:
    """Stations 1, 2, … on a nearly square grid, at shelf height."""
    columns = math.ceil(math.sqrt(stations))
    grid = [
        {"id": i + 1, "position": (i % columns * spacing_m, i // columns * spacing_m, 2.2)}
        for i in range(stations)
    ]
    return Venue.model_validate({"name": "Grid", "client_height": 1.4, "station": grid})


class Scenario(Settings):
    """The same scenario always gives the same data, and a longer one starts as a shorter does."""

    kind: Kind = "broadcast"
    """What `simulate` records."""
    seed: int = Field(default=0, ge=0)
    duration_s: float = Field(default=120.0, alias="duration", gt=0, le=_LONGEST_S)
    """Of a recording. A `World` itself has no end."""
    venue: Venue = Field(default_factory=grid_venue)
    clients: int = Field(default=1, ge=1, le=4096)
    """Each has its own clock and walk. A recording is of the first."""
    clocks: ClockModel = ClockModel()
    walk: WalkModel = WalkModel()
    channel: ChannelModel = ChannelModel()
    schedule: Schedule = Schedule()

    @model_validator(mode="after")
    def _stations_exist(self) -> Self:
        if not self.venue.stations:
            raise ValueError("the venue needs at least one station")
        if self.channel.map_walls and not self.venue.map:
            raise ValueError("channel.map_walls needs a venue with a [map]")
        unknown = {i for pair in self.channel.hidden for i in pair} - self.venue.positions.keys()
        if unknown:
            raise ValueError(f"channel.hidden names station {min(unknown)}, which the venue lacks")
        return self
