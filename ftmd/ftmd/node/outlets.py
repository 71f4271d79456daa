"""Where a node's logs, status and fixes go besides its folder: the hub, and a client's outputs."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ftmd.messages import Fix, NodeStatus
from ftmd.node.setup import Setup, editions

if TYPE_CHECKING:
    from ftmd.uplink import Uplink

_HANDOVER_S = 0.2
"""How long a reload waits for the old uplink. The new one carries on from where that stops."""


class Outlets:
    """Making them checks their settings. Nothing is opened before `start`."""

    def __init__(self, setup: Setup[Any]) -> None:
        self._hub, self._uplink = _hub_of(setup), _uplink_of(setup)
        self._status = NodeStatus()

    def start(self) -> None:
        if self._uplink:
            self._uplink.set_status(self._status)
            self._uplink.start()

    def change_to(self, setup: Setup[Any]) -> None:
        """Replace what has changed. If that raises, all is as it was."""
        if (hub := _hub_of(setup)) != self._hub:
            uplink = _uplink_of(setup)
            if self._uplink:
                self._uplink.close(_HANDOVER_S)
            self._hub, self._uplink = hub, uplink
            self.start()

    def send(self, fixes: list[Fix]) -> None:
        for fix in fixes:
            if self._uplink:
                self._uplink.send_fix(fix)

    def report(self, status: NodeStatus) -> None:
        self._status = status
        if self._uplink:
            self._uplink.set_status(status)

    def is_uploaded(self, path: Path) -> bool:
        """With no hub, there is nothing to wait for."""
        return self._uplink is None or self._uplink.is_uploaded(path)

    def close(self) -> None:
        if self._uplink:
            self._uplink.close()


def _hub_of(setup: Setup[Any]) -> object:
    hub = setup.config.hub
    return hub and (hub, editions(hub.token_file, hub.ca_file))


def _uplink_of(setup: Setup[Any]) -> "Uplink | None":
    if (hub := setup.config.hub) is None:
        return None
    from ftmd.uplink import Uplink

    return Uplink(hub.url, setup.name, setup.folder, token_file=hub.token_file, ca_file=hub.ca_file)
