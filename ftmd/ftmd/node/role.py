"""What makes a node a bSTA, a cSTA or a tag. The daemon does the rest."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

from ftm_capture.events import Event
from ftmd.messages import Fix
from ftmd.node.folder import LogFolder
from ftmd.node.radios import Opened

Poll: TypeAlias = Callable[[float], list[Event]]
"""Works a radio for at most so many seconds, and gives the events to log."""


class Role(Protocol):
    """Made from a `Setup`. Making it checks the setup, and touches no radio and no log."""

    @property
    def rest_s(self) -> float:
        """How long the node may sleep once the radio has nothing more to report."""

    def attach(self, opened: Opened) -> Poll:
        """Start work on a radio that has just been opened. The first time may take long."""

    def take(self, events: list[Event], folder: LogFolder) -> list[Fix]:
        """Act on events that have been logged."""

    def finish(self, folder: LogFolder) -> list[Fix]:
        """End the run. Events that follow belong to a new one."""

    def activity(self) -> str:
        """Such as ``Beaconing at 4 Hz``."""

    def problems(self) -> list[str]:
        """What is wrong now, each with its cure, in words that stay the same while it lasts."""

    def counters(self) -> dict[str, int]: ...
