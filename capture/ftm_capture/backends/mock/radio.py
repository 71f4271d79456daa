"""The host's side of a mock card: it encodes and decodes beacons as the real back ends do."""

from collections import deque
from collections.abc import Sequence

from ftm_capture.backends.mock.port import Heard, Port, Sent
from ftm_capture.events import Departure, Event, Packet, Stamp, StampSource
from ftm_capture.frames.beacon import BeaconDecoder, encode_beacon
from ftm_capture.radio import Beacon, Capabilities, Channel, RadioConfig, Target


class MockRadio:
    """A `Radio` that can do everything."""

    def __init__(self, port: Port, config: RadioConfig) -> None:
        self._port, self._key = port, config.key
        self._decoder = BeaconDecoder(config.node, config.boot, config.key)
        self._leaving: deque[Packet] = deque()
        self.drops = self._decoder.drops
        """How many beacons were not used, by reason."""

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            ranges=True,
            responds=True,
            sends=True,
            hears=True,
            stamp_source=StampSource.MOCK,
            resolution_ps=self._port.resolution_ps,
        )

    def now_ns(self) -> int:
        return self._port.now_ns()

    def send(self, beacon: Beacon) -> None:
        self._port.transmit(encode_beacon(beacon, self._key))
        self._leaving.append(beacon.packet)

    def measure(self, targets: Sequence[Target]) -> None:
        self._port.measure(targets)

    def respond(self, channel: Channel) -> None:
        self._port.respond(channel)

    def poll(self, timeout_s: float) -> list[Event]:
        events: list[Event] = []
        for got in self._port.receive(timeout_s):
            if isinstance(got, Sent):
                events.append(Departure(got.host_ns, self._leaving.popleft(), self._stamp(got)))
            elif isinstance(got, Heard):
                events += self._decoder.decode(
                    got.body, got.host_ns, self._stamp(got), got.rssi_dbm
                )
            else:
                events.append(got)
        return events

    def close(self) -> None:
        self._port.close()

    def _stamp(self, got: Sent | Heard) -> Stamp:
        return Stamp(got.counter_ps, StampSource.MOCK, got.resolution_ps)
