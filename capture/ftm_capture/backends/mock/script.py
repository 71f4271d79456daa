"""What `ftmd air` reads and writes: its script of settings and faults, and the true walks."""

import contextlib
from pathlib import Path

import numpy as np
import pydantic
from pydantic import Field

from ftm_capture.backends.mock.faults import Fault
from ftm_capture.backends.mock.medium import Medium
from ftm_engine.errors import FtmError
from ftm_engine.sim import Scenario
from ftm_engine.sim.channel import ChannelModel
from ftm_engine.sim.clocks import ClockModel
from ftm_engine.sim.walk import WalkModel
from ftm_engine.venue import Settings, Venue

_STEP_NS = 100_000_000


class Script(Settings):
    """A `Scenario` without its venue, length and schedule, which the daemons decide; and faults."""

    seed: int = Field(default=0, ge=0)
    clients: int = Field(default=1, ge=1, le=4096)
    clocks: ClockModel = ClockModel()
    walk: WalkModel = WalkModel()
    channel: ChannelModel = ChannelModel()
    faults: tuple[Fault, ...] = Field(default=(), alias="fault", max_length=10_000)

    def scenario(self, venue: Venue) -> Scenario:
        try:
            return Scenario(venue=venue, **{key: value for key, value in self if key != "faults"})
        except pydantic.ValidationError as error:
            raise FtmError(error.errors()[0]["msg"].removeprefix("Value error, ") + ".") from None


class TruthFiles:
    """Each client's walk so far, as client-N.tum: ten poses a second, facing along x."""

    def __init__(self, folder: Path, medium: Medium, clients: int, start_ns: int) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._paths = [folder / f"client-{client}.tum" for client in range(clients)]
        self._medium, self._next_ns = medium, -(-start_ns // _STEP_NS) * _STEP_NS
        for path in self._paths:
            path.write_text("# Simulated. time x y z qx qy qz qw\n")

    def extend(self, until_ns: int) -> None:
        """Append whole lines, so that the files can be read at any time."""
        host_ns = np.arange(self._next_ns, until_ns + 1, _STEP_NS, dtype=np.int64)
        self._next_ns += len(host_ns) * _STEP_NS
        for client, path in enumerate(self._paths if len(host_ns) else ()):
            poses = zip(host_ns / 1e9, self._medium.true_position_m(host_ns, client), strict=True)
            lines = (f"{t:.1f} {x:.4f} {y:.4f} {z:.4f} 0 0 0 1\n" for t, (x, y, z) in poses)
            _append(path, "".join(lines).encode())


def _append(path: Path, data: bytes) -> None:
    with path.open("ab", buffering=0) as file:
        size = file.tell()
        try:
            while data:
                data = data[file.write(data) :]
        except OSError as error:
            with contextlib.suppress(OSError):
                file.truncate(size)
            raise FtmError(f"cannot write {path}: {error.strerror}. Make room.") from error
