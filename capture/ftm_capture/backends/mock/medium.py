"""Mock air in one process: who is attached to it, and what reaches each of them when."""

import functools
import random
from collections.abc import Callable, Sequence

import numpy as np

from ftm_capture.backends.mock.air import Air, Burst
from ftm_capture.backends.mock.faults import Fault, Troubles
from ftm_capture.backends.mock.port import Delivery, Heard, Port, Sent
from ftm_capture.backends.mock.radio import MockRadio
from ftm_capture.backends.mock.timeline import NS_PER_S, Timeline
from ftm_capture.events import RangeResult, RangeStatus
from ftm_capture.radio import Channel, Radio, RadioConfig, RadioError, RadioLostError, Target
from ftm_engine.arrays import Floats, Ints
from ftm_engine.sim import Scenario
from ftm_engine.units import CLIENT

_PS_PER_NS = 1000
_START_NS = 1_767_225_600 * NS_PER_S
"""The start of 2026. A fixed date makes logs repeat to the byte."""
_BURST_NS = 30_000_000
_BUSY_S = 1.0
_MOST_BURSTS_EXPONENT = 15
_MOST_BURSTS_QUEUED = 1 << 16
_MOST_FRAMES_HELD = 4096
"""A radio that is not polled loses the frames beyond this, as a socket's buffer would."""
_RESET = "the mock card was reset. Open the radio again."
_VANISHED = "the mock interface has vanished. Open the radio again when it is back."


class Medium:
    """A scenario's venue, in which any number of radios can be opened. It has one thread.

    Clients' hosts keep the right time, from `start_ns`. A station's is up to `host_error_s` off.
    """

    def __init__(
        self,
        scenario: Scenario,
        resolution_ps: int = 100,
        start_ns: int = _START_NS,
        host_error_s: float = 2.0,
    ) -> None:
        self._air, self._time, self._start_ns = Air(scenario, resolution_ps), Timeline(), start_ns
        stations = list(enumerate(scenario.venue.stations))
        self._node_of_id = {station.id: node for node, station in stations}
        self._node_of_mac = {station.mac: node for node, station in stations}
        self._ports: dict[int, _Port] = {}
        self._host_error_s = host_error_s
        self._troubles = Troubles(scenario.seed)

    @property
    def elapsed_s(self) -> float:
        return self._time.now_ns / NS_PER_S

    @property
    def next_event_s(self) -> float:
        """The `elapsed_s` at which something next happens by itself; infinity if nothing will."""
        return self._time.next_ns / NS_PER_S

    def open(self, config: RadioConfig, client: int = 0) -> Radio:
        """The radio of station `config.node`; or if that is `CLIENT`, of the client so numbered."""
        return MockRadio(self.attach(config.node, config.channel, client), config)

    def attach(self, station: int, channel: Channel | None = None, client: int = 0) -> Port:
        """The medium's side of a radio. With no channel it hears, and is heard on, all of them."""
        node = self._node(station, client)
        if self._troubles.has_vanished(node, self.elapsed_s):
            raise RadioLostError(_VANISHED)
        if node in self._ports:
            name = f"client {client}" if station == CLIENT else f"station {station}"
            raise RadioError(f"the mock radio of {name} is open already. Close it first.")
        luck = random.Random(f"{self._air.world.scenario.seed} {station}")
        error_s = 0 if station == CLIENT else luck.uniform(-self._host_error_s, self._host_error_s)
        self._ports[node] = _Port(self, node, channel, self._start_ns + round(error_s * NS_PER_S))
        return self._ports[node]

    def free_client(self) -> int:
        """The first client whose radio is not open."""
        world = self._air.world
        for client in range(world.scenario.clients):
            if world.first_client + client not in self._ports:
                return client
        raise RadioError("the mock radio of every client is open already. Raise `clients`.")

    def advance(self, duration_s: float) -> None:
        """Let time pass. So does any radio's `poll`, until that radio has something to report."""
        self._time.wait(duration_s)

    def run_beside(self, step: Callable[[], float | None]) -> None:
        """Run another node while time passes.

        `step` polls with a time-out of 0, and gives the seconds until its next turn, or None.
        """

        def turn() -> None:
            if (wait_s := step()) is not None:
                self._time.at(self._time.now_ns + max(1, round(wait_s * NS_PER_S)), turn)

        self._time.at(self._time.now_ns, turn)

    def restart(self, station: int, client: int = 0) -> None:
        """Reset a card: its counter returns to 0, and its radio is lost until opened again."""
        self._reset(self._node(station, client), _RESET)

    def inject(self, fault: Fault) -> None:
        """Start a fault, now or when its time has come."""
        named = [self._node(station, 0) for station in fault.stations]
        named += [self._node(CLIENT, client) for client in fault.clients]
        nodes = frozenset(named or range(self._air.world.nodes))

        def strike() -> None:
            self._troubles.begin(fault, nodes, self.elapsed_s)
            if fault.kind in ("reset", "vanish"):
                for node in nodes:
                    self._reset(node, _RESET if fault.kind == "reset" else _VANISHED)

        if fault.at_s:
            self._time.at(self._time.now_ns + round(fault.at_s * NS_PER_S), strike)
        else:
            strike()

    def true_position_m(self, host_ns: Ints, client: int = 0) -> Floats:
        """Where a client was at these times of its host. For evaluation only."""
        time_ps = np.maximum(0, host_ns - self._start_ns) * _PS_PER_NS
        node = np.full_like(time_ps, self._node(CLIENT, client))
        return self._air.world.position_m(node, time_ps)

    @property
    def _now_ps(self) -> int:
        return self._time.now_ns * _PS_PER_NS

    def _node(self, station: int, client: int) -> int:
        world = self._air.world
        if station == CLIENT:
            if not 0 <= client < world.scenario.clients:
                raise RadioError(f"the scenario has no client {client}. Raise its `clients`.")
            return world.first_client + client
        if station not in self._node_of_id:
            raise RadioError(f"the mock venue has no station {station}. Add it to the venue.")
        return self._node_of_id[station]

    def _reset(self, node: int, why: str) -> None:
        self._air.reset_counter(node, self._now_ps)
        if port := self._ports.get(node):
            port.detach(RadioLostError(why))

    def _reaches(self, sender: "_Port", receiver: "_Port") -> bool:
        return not self._troubles.stop_frame(sender.node, receiver.node, self.elapsed_s)

    def _broadcast(self, sender: "_Port", body: bytes) -> None:
        listeners = [
            node
            for node, port in sorted(self._ports.items())
            if port is not sender
            and _same_channel(port.channel, sender.channel)
            and self._reaches(sender, port)
        ]
        tod_ps, receptions = self._air.broadcast(sender.node, listeners, self._now_ps)
        sender.inbox.append(Sent(sender.now_ns(), *sender.stamp(tod_ps)))
        for node, toa_ps, rssi_dbm in receptions:
            if len((port := self._ports[node]).inbox) < _MOST_FRAMES_HELD:
                port.inbox.append(Heard(port.now_ns(), *port.stamp(toa_ps), rssi_dbm, body))

    def _burst(self, initiator: "_Port", target: Target) -> Burst:
        responder = self._ports.get(self._node_of_mac.get(target.mac.lower(), -1))
        if responder is None or responder is initiator or responder.responds_on is None:
            return Burst(RangeStatus.NO_RESPONSE)
        if not _same_channel(responder.responds_on, target.channel):
            return Burst(RangeStatus.WRONG_CHANNEL)
        if not (self._reaches(initiator, responder) and self._reaches(responder, initiator)):
            return Burst(RangeStatus.NO_RESPONSE)
        return self._air.burst(initiator.node, responder.node, self._now_ps)


class _Port:
    """A `Port` in the medium's own process."""

    def __init__(self, medium: Medium, node: int, channel: Channel | None, start_ns: int) -> None:
        self._medium, self._time, self._start_ns = medium, medium._time, start_ns
        self.node, self.channel = node, channel
        self.responds_on: Channel | None = None
        self.inbox: list[Delivery] = []
        self._idle_ns = self._queued = 0
        self._gone: RadioError | None = None

    @property
    def resolution_ps(self) -> int:
        medium = self._medium
        return medium._troubles.resolution_ps(
            self.node, medium.elapsed_s, medium._air.resolution_ps
        )

    def stamp(self, counter_ps: int) -> tuple[int, int]:
        """What the card makes of a reading of its counter, and the step of that."""
        step_ps = self.resolution_ps
        return counter_ps - counter_ps % step_ps, step_ps

    def now_ns(self) -> int:
        return self._start_ns + self._time.now_ns

    def transmit(self, body: bytes) -> None:
        self._check()
        self._medium._broadcast(self, body)

    def measure(self, targets: Sequence[Target]) -> None:
        self._check()
        for target in targets:
            if not 0 <= target.bursts_exponent <= _MOST_BURSTS_EXPONENT:
                raise RadioError(f"bursts_exponent must be from 0 to {_MOST_BURSTS_EXPONENT}.")
            if self._queued + 2**target.bursts_exponent > _MOST_BURSTS_QUEUED:
                raise RadioError("the mock card has too many bursts queued. Poll for the results.")
            self._idle_ns = max(self._idle_ns, self._time.now_ns) + _BURST_NS
            period_ns = max(_BURST_NS, target.burst_period_100ms * NS_PER_S // 10)
            bursts = 2**target.bursts_exponent
            self._queued += bursts
            for burst in range(bursts):
                report = functools.partial(self._report_burst, target, burst == bursts - 1)
                self._time.at(self._idle_ns + burst * period_ns, report)

    def respond(self, channel: Channel) -> None:
        self._check()
        self.responds_on = channel

    def receive(self, timeout_s: float) -> list[Delivery]:
        self._time.wait(timeout_s, done=lambda: self.inbox or self._gone)
        self._check()
        delivered, self.inbox = self.inbox, []
        return delivered

    def close(self) -> None:
        self.detach(RadioError("the mock radio is closed. Open it again."))

    def detach(self, why: RadioError) -> None:
        if self._gone is None:
            self._gone = why
            del self._medium._ports[self.node]

    def _check(self) -> None:
        if self._gone is not None:
            raise self._gone.with_traceback(None)

    def _report_burst(self, target: Target, final: bool) -> None:
        self._queued -= 1
        if self._gone is None:
            status, range_m, rssi_dbm = self._medium._burst(self, target)
            retry_s = _BUSY_S if status is RangeStatus.PEER_BUSY else None
            self.inbox.append(
                RangeResult(
                    self.now_ns(), target.mac, status, range_m, None, rssi_dbm, retry_s, final
                )
            )


def _same_channel(a: Channel | None, b: Channel | None) -> bool:
    return a is None or b is None or a.frequency_mhz == b.frequency_mhz
