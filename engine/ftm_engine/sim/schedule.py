"""When beacons leave, and when the client ranges to whom. Both go in rounds."""

from typing import Literal

import numpy as np
from pydantic import Field

from ftm_engine.arrays import Floats, Ints
from ftm_engine.sim._random import generator
from ftm_engine.units import PS_PER_S
from ftm_engine.venue import Settings

_JITTER = 0.1
"""The share of its period by which a beacon may be late, as it waits for clear air."""
_IN_TURN_S = 50e-6
"""Between the beacons of one multi-user exchange."""


class Schedule(Settings):
    beacon_hz: float = Field(default=4.0, ge=0.1, le=100)
    """Real networks send at 2 to 5 Hz."""
    order: Literal["random", "multi-user", "split-multi-user"] = "random"
    """Each station sends at a time of its own; or all in one exchange; or in two, of every other
    station, half a period apart."""
    neighbours: int | None = Field(default=None, ge=1)
    """Each node, the client too, stamps the beacons of only this many nearest stations."""
    round_s: float = Field(default=0.8, ge=0.001, le=60)
    """The time that a round of two-way ranges takes."""
    slot_s: float | None = Field(default=None, ge=0.0001, le=60)
    """The time from one range to the next. If given, it decides the round's."""
    peers: int = Field(default=8, ge=1)
    """A round goes to this many of the nearest stations."""

    @property
    def beacon_period_ps(self) -> int:
        return round(PS_PER_S / self.beacon_hz)

    def round_ps(self, stations: int) -> int:
        if self.slot_s:
            return round(PS_PER_S * self.slot_s) * min(self.peers, stations)
        return round(PS_PER_S * self.round_s)


def beacon_times(
    schedule: Schedule, rounds: Ints, stations: int, seed: int
) -> tuple[Ints, Ints, Ints]:
    """Each beacon's round, sender and time, in order of time. A station sends once a round."""
    if schedule.order == "random":
        phase = generator(seed, "beacon phases").uniform(0, 1 - _JITTER, stations)
        late = generator(seed, "jitter", int(rounds[0])).uniform(
            0, _JITTER, (len(rounds), stations)
        )
    else:
        turn, group = np.divmod(np.arange(stations), 1 if schedule.order == "multi-user" else 2)
        phase = group / 2 + turn * min(_IN_TURN_S * schedule.beacon_hz, 0.5 / stations)
        late = np.zeros((len(rounds), stations))
    period_ps = schedule.beacon_period_ps
    time_ps = rounds[:, None] * period_ps + ((phase + late) * period_ps).astype(np.int64)
    sender = np.argsort(time_ps, axis=1, kind="stable")
    return np.repeat(rounds, stations), sender.ravel(), np.sort(time_ps, axis=1).ravel()


def ranging_times(
    schedule: Schedule, rounds: Ints, client_m: Floats, stations_m: Floats
) -> tuple[Ints, Ints]:
    """Each range's station and time, given where the client is as each round starts."""
    distance_m = np.linalg.norm(client_m[:, None] - stations_m, axis=2)
    nearest = np.sort(np.argsort(distance_m, axis=1, kind="stable")[:, : schedule.peers], axis=1)
    slots, round_ps = nearest.shape[1], schedule.round_ps(len(stations_m))
    time_ps = rounds[:, None] * round_ps + np.arange(slots) * (round_ps // slots)
    return nearest.ravel(), time_ps.ravel()
