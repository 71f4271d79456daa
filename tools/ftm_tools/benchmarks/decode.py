"""From the bytes of a monitor interface to events, beside scapy's dissection of the same bytes."""

import struct
from collections import deque
from collections.abc import Iterator

from ftm_capture.events import Arrival, Departure, Packet, Stamp, StampSource
from ftm_capture.frames.beacon import BeaconDecoder, encode_beacon
from ftm_capture.frames.layers import dissect
from ftm_capture.frames.mac import broadcast_action, read_action
from ftm_capture.frames.radiotap import read_radiotap
from ftm_capture.radio import Beacon
from ftm_tools.benchmarks.figures import Figure, best_seconds

_STATIONS, _WINDOW_PERIODS, _FRAMES, _SCAPY_FRAMES = 6, 4, 3000, 120
_KEY = bytes(range(32))
_TSFT_FLAGS_SIGNAL_TIMESTAMP = 1 << 0 | 1 << 1 | 1 << 5 | 1 << 22
_RADIOTAP = struct.Struct("<BxHIQBb6xQHBB")


def figures() -> Iterator[Figure]:
    frames = list(_traffic())
    ours = len(frames) / best_seconds(lambda: _decode(frames))
    some = frames[:_SCAPY_FRAMES]
    scapy = len(some) / best_seconds(lambda: [dissect(frame) for frame in some], repeats=3)
    name = f"decode authenticated beacons of {_STATIONS} stations"
    yield Figure(name=name, value=ours, unit="frames/s", at_least=20_000)
    yield Figure(
        name="the same, beside scapy",
        value=ours,
        unit="frames/s",
        peer="scapy dissection",
        peer_value=scapy,
    )
    # Hearing one beacon in four from each station, a receiver has seen none of a report before.
    sparse = [f for i, f in enumerate(frames) if i // _STATIONS % _WINDOW_PERIODS == 0]
    yield Figure(
        name=f"decode with all {_STATIONS * _WINDOW_PERIODS} report entries new",
        value=len(sparse) / best_seconds(lambda: _decode(sparse)),
        unit="frames/s",
        at_least=20_000,
    )


def _decode(frames: list[bytes]) -> None:
    decoder = BeaconDecoder(key=_KEY)
    for frame in frames:
        reception = read_radiotap(frame)
        action = reception and read_action(reception.frame)
        if not (
            reception
            and action
            and decoder.decode(action.body, 0, reception.stamp, reception.rssi_dbm)
        ):
            raise AssertionError("a frame of the benchmark gave no events")


def _traffic() -> Iterator[bytes]:
    """Stations that send in turn and all hear one another, once their reports are full."""
    window = _STATIONS * _WINDOW_PERIODS
    reports: list[deque[Departure | Arrival]] = [deque(maxlen=window) for _ in range(_STATIONS)]
    for turn in range(window + _FRAMES):
        number, sender = divmod(turn, _STATIONS)
        packet, time_ns = Packet(sender, 1, number), turn * 50_000_000
        if turn >= window:
            beacon = Beacon(packet, (sender * 5.0, 20.3, 2.19), 0.3, tuple(reports[sender]))
            header = _RADIOTAP.pack(
                0, _RADIOTAP.size, _TSFT_FLAGS_SIGNAL_TIMESTAMP, turn, 0, -58, time_ns, 1, 2, 2
            )
            yield header + broadcast_action(bytes(6), encode_beacon(beacon, _KEY))
        stamp = Stamp(time_ns * 1000, StampSource.HARDWARE, 1000)
        for station, report in enumerate(reports):
            heard = Arrival(time_ns, packet, station, 1, stamp, -60.0)
            report.append(Departure(time_ns, packet, stamp) if station == sender else heard)
