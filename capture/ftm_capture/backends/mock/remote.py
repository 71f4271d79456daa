"""The peers of `ftmd air`: the back end `mock`, and a remote control. Neither needs numpy."""

import contextlib
import re
import select
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import msgspec

from ftm_capture.backends.mock import wire
from ftm_capture.backends.mock.port import Delivery, Heard, Sent
from ftm_capture.backends.mock.radio import MockRadio
from ftm_capture.radio import Channel, RadioConfig, RadioError, RadioLostError, Target
from ftm_engine.units import Position

if TYPE_CHECKING:
    from ftm_capture.backends.mock.faults import Fault

_PATIENCE_S = 10.0
_LONGEST_WAIT_S = 86_400.0
_MOST_A_POLL = 4096

_Answer = TypeVar("_Answer")


def open_remote(config: RadioConfig) -> MockRadio:
    """The device is the air's socket. A client may add its number, as in ``air.sock#1``."""
    if not config.device:
        raise RadioError("the mock back end needs a device: the socket of `ftmd air`.")
    numbered = re.fullmatch(r"(.+)#([0-9]{1,9})", config.device)
    path, client = (numbered[1], int(numbered[2])) if numbered else (config.device, None)
    attach = wire.Attach(wire.VERSION, config.node, config.channel, client)
    return MockRadio(_RemotePort(Path(path), attach), config)


class AirControl:
    """Injects faults into a running air, and asks it the time and the truth."""

    def __init__(self, socket_path: Path) -> None:
        self._path = socket_path

    def inject(self, fault: "Fault") -> None:
        """When this returns, a fault with no `at` is in force."""
        self._ask(wire.Inject(fault.model_dump_json(exclude_defaults=True)), wire.Clock)

    def now_s(self) -> float:
        """Mock Unix time."""
        return self._ask(wire.AskClock(), wire.Clock).at(time.monotonic_ns()) / 1e9

    def true_positions_m(self, times_s: Sequence[float], client: int = 0) -> list[Position]:
        """Where a client was at these mock times. For evaluation only."""
        positions_m: list[Position] = []
        for first in range(0, len(times_s), wire.MOST_TIMES):
            some_s = [float(t) for t in times_s[first : first + wire.MOST_TIMES]]
            positions_m += self._ask(wire.AskTruth(client, some_s), wire.Truth).positions_m
        return positions_m

    def _ask(self, request: wire.Request, answer: type[_Answer]) -> _Answer:
        with contextlib.closing(_Link(self._path)) as link:
            return link.ask(request, answer)


class _RemotePort:
    """A `Port` in another process than its medium."""

    def __init__(self, path: Path, attach: wire.Attach) -> None:
        self._link = _Link(path)
        attached = self._link.ask(attach, wire.Attached)
        self._clock, self.resolution_ps = attached.clock, attached.resolution_ps

    def now_ns(self) -> int:
        return self._clock.at(time.monotonic_ns())

    def transmit(self, body: bytes) -> None:
        self._link.send(wire.Transmit(body))

    def measure(self, targets: Sequence[Target]) -> None:
        for first in range(0, len(targets) or 1, wire.MOST_TARGETS):
            self._link.send(wire.Measure(list(targets[first : first + wire.MOST_TARGETS])))

    def respond(self, channel: Channel) -> None:
        self._link.send(wire.Respond(channel))

    def receive(self, timeout_s: float) -> list[Delivery]:
        return [
            reply.result if isinstance(reply, wire.Ranged) else reply
            for reply in self._link.receive(timeout_s / self._clock.speed, _MOST_A_POLL)
            if isinstance(reply, Sent | Heard | wire.Ranged)
        ]

    def close(self) -> None:
        self._link.close()


class _Link:
    """A connection to the air. Once it has ended, every use raises the reason."""

    def __init__(self, path: Path) -> None:
        self._path, self._socket = path, wire.packet_socket()
        self._ended: RadioError | None = None
        self._socket.settimeout(_PATIENCE_S)
        try:
            with wire.address_of(path) as address:
                self._socket.connect(address)
        except OSError as error:
            self._socket.close()
            raise RadioLostError(
                f"there is no mock air at {path}: {error.strerror or error}. "
                "Start `ftmd air` with this --socket."
            ) from error
        self._socket.setblocking(False)
        self._poller = select.poll()
        self._poller.register(self._socket, select.POLLIN)

    def ask(self, request: wire.Request, answer: type[_Answer]) -> _Answer:
        self.send(request)
        replies = self.receive(_PATIENCE_S, most=1)
        if replies and isinstance(replies[0], answer):
            return replies[0]
        raise self._lose("does not answer")

    def send(self, request: wire.Request) -> None:
        self._check()
        try:
            self._socket.send(wire.encode(request))
        except BlockingIOError:
            raise self._lose("has fallen behind") from None
        except OSError:
            while True:  # It hung up. Its reason, if it gave one, is the last thing to read.
                self.receive(_PATIENCE_S, _MOST_A_POLL)
                if self._ended is None:
                    self._lose("has gone")

    def receive(self, timeout_s: float, most: int) -> list[wire.Reply]:
        self._check()
        replies: list[wire.Reply] = []
        if self._poller.poll(min(max(timeout_s, 0), _LONGEST_WAIT_S) * 1000):
            while len(replies) < most and (reply := self._next()):
                replies.append(reply)
        if not replies:
            self._check()
        return replies

    def close(self) -> None:
        self._end(RadioError("the mock radio is closed. Open it again."))

    def _next(self) -> wire.Reply | None:
        try:
            packet = self._socket.recv(wire.LARGEST_MESSAGE_BYTES)
            reply: wire.Reply | None = wire.decode_reply(packet) if packet else None
        except BlockingIOError:
            return None
        except ConnectionResetError:  # It left a request unread. Its farewell is still queued.
            return self._next()
        except msgspec.DecodeError:
            self._end(RadioError(f"{self._path} is not served by `ftmd air` of this version."))
            return None
        if isinstance(reply, wire.Farewell):
            self._end((RadioLostError if reply.lost else RadioError)(reply.why))
            return None
        if reply is None:
            self._lose("has gone")
        return reply

    def _lose(self, how: str) -> RadioError:
        cure = "Check that `ftmd air` runs, and that its --speed is not too high."
        return self._end(RadioLostError(f"the mock air at {self._path} {how}. {cure}"))

    def _end(self, why: RadioError) -> RadioError:
        self._ended = self._ended or why
        self._socket.close()
        return self._ended

    def _check(self) -> None:
        if self._ended is not None:
            raise self._ended.with_traceback(None)
