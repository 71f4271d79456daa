"""The seeded simulator: a `Scenario` describes a `World`, from which recordings are drawn."""

from ftm_engine.sim.channel import ideal_channel
from ftm_engine.sim.recordings import (
    simulate,
    simulate_broadcast,
    simulate_two_way,
    stream,
    stream_broadcast,
    stream_two_way,
)
from ftm_engine.sim.scenario import Scenario, grid_venue
from ftm_engine.sim.scenario_file import read_scenario
from ftm_engine.sim.world import World

__all__ = [
    "Scenario",
    "World",
    "grid_venue",
    "ideal_channel",
    "read_scenario",
    "simulate",
    "simulate_broadcast",
    "simulate_two_way",
    "stream",
    "stream_broadcast",
    "stream_two_way",
]
