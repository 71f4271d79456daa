"""A bSTA: it beacons and logs what it hears, or answers two-way ranging. It needs no numpy."""

from collections import Counter

from ftm_capture.beaconing import Beaconer
from ftm_capture.events import Announcement, Arrival, Departure, Event, TagArrivals
from ftm_capture.radio import Radio, RadioError
from ftm_engine.errors import InputError
from ftmd.messages import Fix
from ftmd.node.config import BstaConfig
from ftmd.node.folder import LogFolder
from ftmd.node.radios import NO_CHANNEL, Opened, too_coarse
from ftmd.node.role import Poll
from ftmd.node.setup import Setup
from ftmd.node.tag_blocks import HOLD_S, TagBlocks

_SILENCE_NS = 15 * 10**9
"""Longer than the slowest beacon period."""


def beacon(radio: Radio, beaconer: Beaconer, station: int, timeout_s: float) -> list[Event]:
    """One turn of beaconing, and its events to log. What neighbours relay is in their own logs."""
    return [
        event
        for event in beaconer.poll(radio, timeout_s)
        if isinstance(event, TagArrivals)
        or beaconer.stamped(event)
        or (isinstance(event, Announcement) and event.station == station)
    ]


class Bsta:
    """A `Role`."""

    rest_s = 0.0

    def __init__(self, setup: Setup[BstaConfig]) -> None:
        if setup.config.mode == "two-way" and setup.channel is None:
            raise InputError(setup.path, NO_CHANNEL.removesuffix("."))
        if setup.config.radio.backend == "replay":
            raise InputError(setup.path, "a station cannot replay", "Use `ftmd csta` for that.")
        self._setup = setup
        self._beaconing: Radio | None = None
        self._heard_ns = 0
        self._blocks = TagBlocks()
        self._counts: Counter[str] = Counter()

    def attach(self, opened: Opened) -> Poll:
        setup, radio = self._setup, opened.radio
        if opened.mode == "two-way":
            if setup.channel is None:
                raise RadioError(NO_CHANNEL)
            self._beaconing = None
            radio.respond(setup.channel)
            return radio.poll
        self._beaconing, self._heard_ns = radio, radio.now_ns()
        position_m, period_s = setup.venue.positions[setup.node], 1 / setup.config.beacon.rate_hz
        beaconer = Beaconer(setup.node, opened.boot, position_m, period_s)

        def poll(timeout_s: float) -> list[Event]:
            timeout_s = min(timeout_s, HOLD_S) if self._blocks.held else timeout_s
            return self._blocks.gather(
                beacon(radio, beaconer, setup.node, timeout_s), radio.now_ns()
            )

        return poll

    def take(self, events: list[Event], folder: LogFolder) -> list[Fix]:
        for event in events:
            if isinstance(event, Departure):
                self._counts["beacons_sent"] += 1
            elif isinstance(event, Arrival):
                self._counts["beacons_heard"] += 1
                self._heard_ns = event.host_ns
            elif isinstance(event, TagArrivals):
                self._counts["tags_heard"] += len(event.tags)
        return []

    def finish(self, folder: LogFolder) -> list[Fix]:
        if held := self._blocks.flush():
            folder.write(held)
        return []

    def activity(self) -> str:
        if self._beaconing is None:
            return "Answering two-way ranging"
        return f"Beaconing at {self._setup.config.beacon.rate_hz:g} Hz"

    def problems(self) -> list[str]:
        if self._beaconing is None:
            return []
        if coarseness := too_coarse(self._beaconing.capabilities):
            return [f"{coarseness}, so no client can use these beacons. Use two-way mode."]
        if self._beaconing.now_ns() - self._heard_ns > _SILENCE_NS:
            return ["no other station is heard. Check that they run, on this channel and key."]
        return []

    def counters(self) -> dict[str, int]:
        return dict(self._counts)
