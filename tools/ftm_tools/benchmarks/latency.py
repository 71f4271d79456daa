"""From a frame to its fix, timed from outside a real `ftmd csta` that uploads to a real hub.

The clock starts before a frame is written to the client's pipe, and stops when the fixes that it
releases have been read from the client's JSON lines. So it covers two wakings of a process, the
beacon's decoding, the raw log, the normaliser, the tracker, the fixes CSV and the output's thread.
The protocol's own wait, for the beacons that carry a frame's ToD and ToAs, is a separate figure.
"""

import contextlib
import json
import os
import select
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ftm_capture.backends.mock.port import Heard
from ftm_capture.events import Stamp, StampSource
from ftm_capture.frames.beacon import BeaconDecoder
from ftm_engine.errors import FtmError
from ftm_engine.sim import Scenario
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.registry import DEFAULT_METHOD
from ftm_engine.units import CLIENT
from ftm_tools.benchmarks.figures import Figure
from ftm_tools.benchmarks.mock_time import beaconing_medium
from ftmd.node.live import LiveTracker
from ftmd.testing import Lab

_SCENARIO = Scenario(seed=1, duration=50)
_PAUSE_S = 0.004
"""Before each exchange. Six stations at 4 Hz leave 42 ms, which would give too few samples."""
_PATIENCE_S = 30.0


def figures() -> Iterator[Figure]:
    frames = _frames()
    ages_s = list(_ages_of_fixes_s(frames))
    took_ms, echo_ms = [], []
    with (
        tempfile.TemporaryDirectory() as folder,
        _client(Path(folder)) as (radio, output),
        subprocess.Popen("cat", stdin=subprocess.PIPE, stdout=subprocess.PIPE) as echo,
    ):
        assert echo.stdin
        assert echo.stdout
        for frame, ages in zip(frames, ages_s, strict=True):
            echo_ms.append(_exchange_ms(echo.stdin.fileno(), frame, echo.stdout.fileno(), 1))
            elapsed_ms = _exchange_ms(radio, frame, output, len(ages))
            if ages:
                took_ms.append(elapsed_ms)
    waits_ms = [1000 * age_s for ages in ages_s for age_s in ages]
    median_ms, p99_ms = np.percentile(took_ms, [50, 99]).tolist()
    yield Figure(name="frame to fix: median", value=median_ms, unit="ms")
    yield Figure(name="frame to fix: 99%", value=p99_ms, unit="ms", at_most=5)
    # On a busy machine this shows how much of the tail is the wait for a processor.
    yield Figure(name="frame through cat: 99%", value=float(np.percentile(echo_ms, 99)), unit="ms")
    median_ms, p99_ms = np.percentile(waits_ms, [50, 99]).tolist()
    yield Figure(name="wait for later beacons at 4 Hz: median", value=median_ms, unit="ms")
    yield Figure(name="wait for later beacons at 4 Hz: 99%", value=p99_ms, unit="ms")


def _frames() -> list[Heard]:
    medium = beaconing_medium(_SCENARIO)
    port = medium.attach(CLIENT)
    medium.advance(_SCENARIO.duration_s)
    return [frame for frame in port.receive(0) if isinstance(frame, Heard)]


def _ages_of_fixes_s(frames: list[Heard]) -> Iterator[list[float]]:
    """For each frame, how old the fixes that it releases are by then."""
    decoder, venue = BeaconDecoder(CLIENT, 1, None), _SCENARIO.venue
    live = LiveTracker("broadcast", venue, DEFAULT_METHOD, Options(height_m=venue.client_height_m))
    for frame in frames:
        toa = Stamp(frame.counter_ps, StampSource.EXTERNAL, frame.resolution_ps)
        batches = live.feed(decoder.decode(frame.body, frame.host_ns, toa))
        fixes = [fix for batch in batches for fix in live.messages(batch, "client")]
        yield [frame.host_ns / 1e9 - fix.time for fix in fixes]


@contextlib.contextmanager
def _client(folder: Path) -> Iterator[tuple[int, int]]:
    """A running client: the FIFO that is its radio, and the FIFO that takes its fixes."""
    lab = Lab(folder, _SCENARIO.venue)
    lab.stations.clear()
    del lab.processes["air"]
    lab["client"].config["radio"] = {"backend": "pipe", "device": "radio"}
    lab["client"].config["output"] = [{"type": "jsonl", "path": "fixes"}]
    with contextlib.ExitStack() as stack:
        for name in "radio", "fixes":
            os.mkfifo(folder / name)
        radio = stack.enter_context((folder / "radio").open("r+b", buffering=0))
        fixes = stack.enter_context((folder / "fixes").open("r+b", buffering=0))
        stack.enter_context(lab)
        yield radio.fileno(), fixes.fileno()


def _exchange_ms(radio: int, frame: Heard, output: int, fixes: int) -> float:
    """The time from writing this frame to having read so many lines."""
    stamp = {"toa_ps": frame.counter_ps, "resolution_ps": frame.resolution_ps}
    record = {"type": "frame", "host_ns": frame.host_ns, "body": frame.body.hex(), **stamp}
    line = json.dumps(record).encode() + b"\n"
    time.sleep(_PAUSE_S)
    start_s = time.perf_counter()
    os.write(radio, line)
    while fixes > 0 and select.select([output], [], [], _PATIENCE_S)[0]:
        fixes -= os.read(output, 1 << 16).count(b"\n")
    if fixes:
        raise FtmError("the client gave other fixes than its tracker does in this process.")
    return 1000 * (time.perf_counter() - start_s)
