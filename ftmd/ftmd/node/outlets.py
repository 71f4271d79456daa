"""Where a node's logs, status and fixes go besides its folder: the hub, and a client's outputs."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from ftm_engine.errors import FtmError, InputError
from ftm_engine.venue import Origin
from ftmd.messages import Fix, NodeStatus
from ftmd.node.config import CstaConfig
from ftmd.node.setup import Setup, editions
from ftmd.outputs.fanout import Outputs, check_origin
from ftmd.outputs.settings import OutputSettings

if TYPE_CHECKING:
    from ftmd.uplink import Uplink

_HANDOVER_S = 0.2
"""How long a reload waits for the old uplink. The new one carries on from where that stops."""


class Outlets:
    """Making them checks their settings. Nothing is opened before `start`."""

    def __init__(self, setup: Setup[Any]) -> None:
        self._hub, self._uplink = _hub_of(setup), _uplink_of(setup)
        self._wanted, self._outputs = _outputs_of(setup), Outputs(())
        self._status = NodeStatus()

    @property
    def problems(self) -> list[str]:
        """They have logged these themselves."""
        of_uplink = [self._uplink.error] if self._uplink and self._uplink.error else []
        return [*of_uplink, *self._outputs.errors]

    def start(self) -> None:
        self._outputs = Outputs(*self._wanted)
        self._start_uplink()

    def change_to(self, setup: Setup[Any]) -> None:
        """Replace what has changed. If that raises, the old settings hold."""
        hub, wanted = _hub_of(setup), _outputs_of(setup)
        uplink = self._uplink if hub == self._hub else _uplink_of(setup)
        if wanted != self._wanted:
            self._outputs.close()  # First, because a new one may need its port.
            try:
                self._outputs, self._wanted = Outputs(*wanted), wanted
            except FtmError:
                self._outputs = Outputs(*self._wanted)
                raise
        if uplink is not self._uplink:
            if self._uplink:
                self._uplink.close(_HANDOVER_S)
            self._hub, self._uplink = hub, uplink
            self._start_uplink()

    def send(self, fixes: list[Fix]) -> None:
        self._outputs.send(fixes)
        if self._uplink:
            for fix in fixes:
                self._uplink.send_fix(fix)

    def report(self, status: NodeStatus) -> None:
        self._status = replace(status, errors=status.errors + self._outputs.errors)
        if self._uplink:
            self._uplink.set_status(self._status)

    def is_uploaded(self, path: Path) -> bool:
        """With no hub, there is nothing to wait for."""
        return self._uplink is None or self._uplink.is_uploaded(path)

    def close(self) -> None:
        self._outputs.close()
        if self._uplink:
            self._uplink.close()

    def _start_uplink(self) -> None:
        if self._uplink:
            self._uplink.set_status(self._status)
            self._uplink.start()


def _outputs_of(setup: Setup[Any]) -> tuple[tuple[OutputSettings, ...], Origin | None]:
    outputs = setup.config.outputs if isinstance(setup.config, CstaConfig) else ()
    try:
        for output in outputs:
            check_origin(output, setup.venue.origin)
    except FtmError as error:
        raise InputError(setup.path, str(error).rstrip(".")) from None
    return outputs, setup.venue.origin


def _hub_of(setup: Setup[Any]) -> object:
    hub = setup.config.hub
    return hub and (hub, editions(hub.token_file, hub.ca_file))


def _uplink_of(setup: Setup[Any]) -> "Uplink | None":
    if (hub := setup.config.hub) is None:
        return None
    from ftmd.uplink import Uplink

    try:
        return Uplink(
            hub.url, setup.name, setup.folder, token_file=hub.token_file, ca_file=hub.ca_file
        )
    except FtmError as error:
        raise InputError(setup.path, f"[hub]: {str(error).rstrip('.')}") from None
