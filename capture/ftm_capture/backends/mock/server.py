"""One medium, served to other processes over a Unix socket, at the pace of a real clock."""

import contextlib
import errno
import selectors
import socket
import time
from collections import deque
from pathlib import Path

import msgspec
import numpy as np
import pydantic

from ftm_capture.backends.mock import wire
from ftm_capture.backends.mock.faults import Fault
from ftm_capture.backends.mock.medium import Medium
from ftm_capture.backends.mock.port import Heard, Port
from ftm_capture.backends.mock.timeline import NS_PER_S
from ftm_capture.events import RangeResult
from ftm_capture.radio import RadioError, RadioLostError
from ftm_engine.errors import InputError
from ftm_engine.sim import Scenario
from ftm_engine.units import CLIENT

_MOST_FRAMES_HELD = 4096
"""A peer that does not read loses the frames beyond this, as it would with a card."""
_MOST_HELD = 2 * _MOST_FRAMES_HELD
"""One that goes on sending and measuring all the same is turned away."""


class _Peer:
    def __init__(self, link: socket.socket) -> None:
        self.link = link
        self.port: Port | None = None
        self.outbox: deque[bytes] = deque()
        self.blocked = False


class AirServer:
    """It has one thread, and never waits for a peer. Mock time starts at the real Unix time."""

    def __init__(self, scenario: Scenario, path: Path, speed: float = 1.0) -> None:
        start_ns = time.time_ns()
        # The nodes also read this machine's own clock, so their mock hosts must agree with it.
        self.medium = Medium(scenario, start_ns=start_ns, host_error_s=0)
        self.clock = wire.Clock(start_ns, time.monotonic_ns(), speed)
        self._path, self._listener = path, _listen(path)
        self._peers: list[_Peer] = []
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._listener, selectors.EVENT_READ)

    def serve(self, timeout_s: float) -> None:
        """Wait at most this many real seconds for something to do, and do it."""
        due_s = (self.medium.next_event_s - self._elapsed_s()) / self.clock.speed
        ready = self._selector.select(max(0, min(timeout_s, due_s)))
        for key, events in ready:
            self._catch_up()
            if key.data is None:
                self._accept()
            elif events & selectors.EVENT_READ:
                self._read(key.data)  # One request a turn, so that a flood starves nobody.
        self._catch_up()
        for peer in list(self._peers):
            self._deliver(peer)

    def close(self) -> None:
        self._path.unlink(missing_ok=True)
        self._listener.close()
        for peer in list(self._peers):
            self._drop(peer)
        self._selector.close()

    def _elapsed_s(self) -> float:
        return (self.clock.at(time.monotonic_ns()) - self.clock.unix_ns) / NS_PER_S

    def _catch_up(self) -> None:
        self.medium.advance(self._elapsed_s() - self.medium.elapsed_s)

    def _accept(self) -> None:
        try:
            peer = _Peer(self._listener.accept()[0])
        except OSError as error:
            idle = [peer for peer in self._peers if peer.port is None]
            if error.errno == errno.EMFILE and idle:
                self._drop(idle[0])
            return
        peer.link.setblocking(False)
        self._peers.append(peer)
        self._selector.register(peer.link, selectors.EVENT_READ, peer)

    def _read(self, peer: _Peer) -> None:
        try:
            if not (packet := peer.link.recv(wire.LARGEST_MESSAGE_BYTES)):
                self._drop(peer)
            elif reply := self._answer(peer, wire.decode_request(packet)):
                peer.outbox.append(wire.encode(reply))
        except OSError:
            self._drop(peer)
        except (msgspec.DecodeError, pydantic.ValidationError, UnicodeError, RecursionError) as e:
            self._drop(peer, RadioError(f"the mock air cannot use a request: {str(e)[:200]}."))
        except RadioError as error:
            self._drop(peer, error)

    def _answer(self, peer: _Peer, request: wire.Request) -> wire.Reply | None:
        match request, peer.port:
            case wire.Transmit(body), port if port:
                port.transmit(body)
            case wire.Measure(targets), port if port:
                port.measure(targets)
            case wire.Respond(channel), port if port:
                port.respond(channel)
            case wire.Attach() as attach, None:
                return self._attach(peer, attach)
            case wire.Inject(fault_json), None:
                self.medium.inject(Fault.model_validate_json(fault_json))
                return self.clock
            case wire.AskClock(), None:
                return self.clock
            case wire.AskTruth(client, times_s), None:
                return self._truth(client, times_s)
            case _:
                raise RadioError(f"the mock air did not expect {type(request).__name__} now.")
        return None

    def _attach(self, peer: _Peer, request: wire.Attach) -> wire.Attached:
        if request.version != wire.VERSION:
            raise RadioError("the mock air is of another version of ftmstack. Use the same one.")
        self._drop_departed()
        client = request.client
        if client is None:
            client = self.medium.free_client() if request.station == CLIENT else 0
        peer.port = port = self.medium.attach(request.station, request.channel, client)
        return wire.Attached(self.clock, port.resolution_ps)

    def _drop_departed(self) -> None:
        """A node that closes and opens again must not find its old self in the way."""
        for peer in self._peers:
            if peer.port and wire.has_hung_up(peer.link):
                peer.port.close()

    def _truth(self, client: int, times_s: list[float]) -> wire.Truth:
        now_s = self.clock.at(time.monotonic_ns()) / NS_PER_S
        if not all(0 <= time_s <= now_s + 3600 for time_s in times_s):
            raise RadioError("the truth is known for Unix times up to an hour ahead of the air's.")
        host_ns = (np.array(times_s) * NS_PER_S).astype(np.int64)
        return wire.Truth(self.medium.true_position_m(host_ns, client).tolist())

    def _deliver(self, peer: _Peer) -> None:
        try:
            for got in peer.port.receive(0) if peer.port else ():
                if not isinstance(got, Heard) or len(peer.outbox) < _MOST_FRAMES_HELD:
                    reply = wire.Ranged(got) if isinstance(got, RangeResult) else got
                    peer.outbox.append(wire.encode(reply))
            with contextlib.suppress(BlockingIOError):
                while peer.outbox:
                    peer.link.send(peer.outbox[0])
                    peer.outbox.popleft()
        except OSError:
            return self._drop(peer)
        except RadioError as error:
            return self._drop(peer, error)
        if len(peer.outbox) > _MOST_HELD:
            return self._drop(peer)
        if peer.blocked != bool(peer.outbox):
            peer.blocked = not peer.blocked
            events = selectors.EVENT_READ | (selectors.EVENT_WRITE if peer.blocked else 0)
            self._selector.modify(peer.link, events, peer)
        return None

    def _drop(self, peer: _Peer, why: RadioError | None = None) -> None:
        if peer not in self._peers:
            return
        if why is not None:
            with contextlib.suppress(OSError):
                farewell = wire.Farewell(str(why), isinstance(why, RadioLostError))
                peer.link.send(wire.encode(farewell))
        if peer.port:
            peer.port.close()
        self._peers.remove(peer)
        self._selector.unregister(peer.link)
        peer.link.close()


def _listen(path: Path) -> socket.socket:
    listener = wire.packet_socket()
    try:
        with wire.address_of(path) as address:
            if path.is_socket() and _is_abandoned(address):
                path.unlink()
            listener.bind(address)
    except OSError as error:
        listener.close()
        cause = f"cannot serve here: {error.strerror or error}"
        if error.errno == errno.EADDRINUSE:
            cause = "another program serves this socket" if path.is_socket() else "this file exists"
        raise InputError(path, cause, "Choose another path for the socket.") from error
    listener.listen(socket.SOMAXCONN)
    listener.setblocking(False)
    return listener


def _is_abandoned(address: str) -> bool:
    with wire.packet_socket() as probe:
        probe.setblocking(False)
        return probe.connect_ex(address) == errno.ECONNREFUSED
