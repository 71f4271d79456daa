"""A tag: it broadcasts its id now and then, and keeps nothing of what it hears."""

from ftm_capture.beaconing import Beaconer
from ftm_capture.events import Event
from ftm_engine.errors import InputError
from ftm_engine.units import CLIENT
from ftmd.messages import Fix
from ftmd.node.config import TagConfig
from ftmd.node.folder import LogFolder
from ftmd.node.radios import Opened
from ftmd.node.role import Poll
from ftmd.node.setup import Setup


class Tag:
    """A `Role`."""

    rest_s = 0.0

    def __init__(self, setup: Setup[TagConfig]) -> None:
        if setup.config.radio.backend == "replay":
            raise InputError(setup.path, "a tag cannot replay", "Use `ftmd csta` for that.")
        self._config, self._sent = setup.config, 0

    def attach(self, opened: Opened) -> Poll:
        radio, period_s = opened.radio, 1 / self._config.beacon.rate_hz
        pace = Beaconer(CLIENT, opened.boot, None, period_s, self._config.tag)

        def poll(timeout_s: float) -> list[Event]:
            radio.poll(min(timeout_s, pace.wait_s(radio.now_ns())))
            if beacon := pace.due(radio.now_ns()):
                radio.send(beacon)
                self._sent += 1
            return []

        return poll

    def take(self, events: list[Event], folder: LogFolder) -> list[Fix]:
        return []

    def finish(self, folder: LogFolder) -> list[Fix]:
        return []

    def activity(self) -> str:
        return f"Broadcasting at {self._config.beacon.rate_hz:g} Hz"

    def problems(self) -> list[str]:
        return []

    def counters(self) -> dict[str, int]:
        return {"beacons_sent": self._sent}
