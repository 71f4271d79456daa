"""Simulated tags through the HTTP ingest path and the store of a real hub process."""

import contextlib
import dataclasses
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.formats.venue_file import write_venue
from ftm_engine.sim import Scenario
from ftm_engine.sim.crowd import Crowd
from ftm_engine.tags.packing import Rows
from ftm_tools.benchmarks.tag_errors import errors_of
from ftmd.connection import Connection
from ftmd.testing.process import Process
from ftmd.testing.stations import Uploader, stored_fixes

T = TypeVar("T")

_WARM_UP_S, _TAIL_S = 5, 2
ALL_HEARD = {"channel": {"broadcast": {"loss": 0}, "reach_m": 1e6}}
_QUEUE = 'ftmd_tag_backlog_stamps{stage="queue"}'
_CPU = "process_cpu_seconds_total"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Result:
    tags: int
    duration_s: int
    realtime_factor: float
    """Seconds of reports tracked in a second, when they are sent as fast as the hub takes them."""
    lost: int
    """Packets of both passes that have no fix in the store."""
    duplicated: int
    fixes: int
    latency_p50_ms: float
    """From when the uploads that close a window are due until its fixes are served."""
    latency_p99_ms: float
    pushbacks: int
    hub_cpu_cores: float
    """Processor seconds for a second of reports, in real time."""
    memory_mb: float
    """The hub's peak resident size."""
    error_p50_m: float
    error_p95_m: float
    inside_ellipse_95: float


def measure(tags: int, duration_s: int, on_progress: Callable[[float], None]) -> Result:
    """Six stations send `duration_s` of reports in real time, and then as many at full speed."""
    scenario = Scenario.model_validate(ALL_HEARD)
    crowd, venue = Crowd(scenario, tags), scenario.venue
    paced = range(_WARM_UP_S, _WARM_UP_S + duration_s)
    rushed = range(paced.stop, paced.stop + duration_s)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ftm-bench-")))
        write_venue(folder / "venue.toml", venue)
        config = {"port": 0, "store": "hub.sqlite", "venue": "venue.toml", "max_store_mb": 1e6}
        hub = Process(
            "hub", ["hub", "--config"], config, folder, stack.enter_context(ThreadPoolExecutor(1))
        )
        senders = stack.enter_context(ThreadPoolExecutor(len(venue.stations)))
        stack.callback(hub.kill)
        hub.start()
        url = re.findall(r"^http://\S+$", hub.output, re.M)[-1]
        stations = [Uploader(url, station, venue.name) for station in venue.positions]
        uploads = []
        for second in range(rushed.stop + _TAIL_S):
            uploads.append(
                [s.packed(r) for s, r in zip(stations, crowd.reports(second), strict=True)]
            )
            on_progress(0.25 * second / rushed.stop)

        def send(seconds: range, period_s: float) -> Floats:
            """How long after it was due each second's last upload was acknowledged."""
            start_s = time.monotonic()

            def run(station: int) -> Iterator[float]:
                for turn, second in enumerate(seconds):
                    due_s = start_s + turn * period_s
                    time.sleep(max(0.0, due_s - time.monotonic()))
                    stations[station].send(uploads[second][station])
                    yield time.monotonic() - due_s
                    on_progress(min(0.25 + 0.75 * second / rushed.stop, 1))

            delays_s = list(senders.map(lambda station: list(run(station)), range(len(stations))))
            wait_for(hub, lambda: metric(url, _QUEUE) == 0)
            return np.asarray(np.max(delays_s, axis=0))

        send(range(_WARM_UP_S), 0)
        cpu_s = -metric(url, _CPU)
        latencies_ms = 1000 * send(paced, 1)
        cpu_s, began_s = cpu_s + metric(url, _CPU), time.monotonic()
        send(rushed, 0)
        taken_s = time.monotonic() - began_s
        send(range(rushed.stop, rushed.stop + _TAIL_S), 0)
        blocks = wait_for(hub, lambda: stored_fixes(folder / "hub.sqlite"))
        peak_kb = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{hub.pid}/status").read_text())[0]
    keys, errors_m, inside = np.hstack(
        [_scored(b, crowd, paced.start, rushed.stop) for b in blocks]
    )
    distinct = len(np.unique(keys))
    return Result(
        tags=tags,
        duration_s=duration_s,
        realtime_factor=duration_s / taken_s,
        lost=2 * duration_s * tags - distinct,
        duplicated=len(keys) - distinct,
        fixes=len(keys),
        latency_p50_ms=float(np.median(latencies_ms)),
        latency_p99_ms=float(np.percentile(latencies_ms, 99, method="higher")),
        pushbacks=sum(station.pushbacks for station in stations),
        hub_cpu_cores=cpu_s / duration_s,
        memory_mb=int(peak_kb) * 1024 / 1e6,
        error_p50_m=float(np.median(errors_m)),
        error_p95_m=float(np.percentile(errors_m, 95)),
        inside_ellipse_95=float(inside.mean()),
    )


def _scored(fixes: Rows, crowd: Crowd, first: int, stop: int) -> Floats:
    fixes = fixes[(fixes["number"] >= first) & (fixes["number"] < stop)]
    tag = crowd.index_of(fixes["tag"])
    errors = errors_of(fixes, crowd.true_position_m(tag, fixes["number"]))
    return np.array([tag * stop + fixes["number"], *errors])


def metric(url: str, name: str) -> float:
    with Connection(url, timeout_s=120) as hub:
        lines = hub.request("GET", "/metrics").decode().splitlines()
    return next(float(line.split()[-1]) for line in lines if line.startswith(f"{name} "))


def wait_for(hub: Process, condition: Callable[[], T | None]) -> T:
    while not (value := condition()):
        hub.check()
        time.sleep(0.05)
    return value
