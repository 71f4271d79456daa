"""Simulated tags through real processes: a hub as the gateway, three NATS servers and a worker."""

import contextlib
import os
import re
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ftm_engine.formats.venue_file import write_venue
from ftm_engine.sim import Scenario
from ftm_engine.sim.crowd import Crowd
from ftm_engine.tags.layout import Layout
from ftm_engine.tags.pipeline import Pipeline
from ftm_tools.benchmarks.figures import Figure
from ftm_tools.benchmarks.tags import ALL_HEARD, metric, wait_for
from ftmd.testing.process import Process, start_together
from ftmd.testing.servers import Servers
from ftmd.testing.stations import Uploader

_WARM_UP_S = 5
_KINDS = ("reports", "results", "checkpoints")


def measure(tags: int, duration_s: int, on_progress: Callable[[float], None]) -> list[Figure]:
    """A report here is one station's stamp of one packet. The peer is the bare engine."""
    scenario = Scenario.model_validate(ALL_HEARD)
    crowd, venue = Crowd(scenario, tags), scenario.venue
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ftm-bench-")))
        write_venue(folder / "venue.toml", venue)
        spawner = stack.enter_context(ThreadPoolExecutor(1))
        servers = stack.enter_context(contextlib.closing(Servers(folder, 3, spawner)))
        servers.start(*servers.names)
        settings = {"port": 0, "venue": "venue.toml", "store": "hub.sqlite", "tag_patience_s": 600}
        _, worker = daemons = [
            Process(name, [name, "--config"], {**own, "cluster": servers.access}, folder, spawner)
            for name, own in (("hub", settings), ("worker", {"metrics_port": 0}))
        ]
        for daemon in daemons:
            stack.callback(daemon.kill)
        start_together(daemons)
        hub_url, url = (re.findall(r"^http://[\d.:]+", d.output, re.M)[-1] for d in daemons)
        stations = [Uploader(hub_url, station, venue.name) for station in venue.positions]
        engine, uploads, due, engine_s = Pipeline(Layout([venue])), [], [0], 0.0
        for second in range(_WARM_UP_S + duration_s):
            reports = crowd.reports(second)
            uploads.append([s.packed(r) for s, r in zip(stations, reports, strict=True)])
            began_s = time.process_time()
            due.append(due[-1] + len(engine.feed(reports).fixes))
            engine_s += (time.process_time() - began_s) * (second >= _WARM_UP_S)
            on_progress(0.3 * second / (_WARM_UP_S + duration_s))

        def send(seconds: range) -> list[float]:
            """Gives the totals once the hub has the fixes: processor seconds, then bytes."""
            start_s = time.monotonic() - seconds.start
            for second in seconds:
                time.sleep(max(0.0, start_s + second - time.monotonic()))
                for station, its in zip(stations, uploads[second], strict=True):
                    station.send(its)
                on_progress(0.3 + 0.7 * second / len(uploads))
            time.sleep(max(0.0, start_s + seconds.stop - time.monotonic()))
            wait_for(worker, lambda: metric(hub_url, "ftmd_tag_fixes_total") >= due[seconds.stop])
            return [
                *(_cpu_s(daemon.pid) for daemon in daemons),
                sum(_cpu_s(child.pid) for child in servers.children.values()),
                *(metric(url, f'ftmd_worker_bytes_total{{kind="{kind}"}}') for kind in _KINDS),
            ]

        before = send(range(_WARM_UP_S))
        after = send(range(_WARM_UP_S, len(uploads)))
        peak_kb = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{worker.pid}/status").read_text())[0]
    count = tags * len(stations) * duration_s
    hub_s, worker_s, servers_s, *sizes = (
        (a - b) / count for a, b in zip(after, before, strict=True)
    )
    return [
        Figure(
            name="worker's processor time",
            value=1e6 * worker_s,
            unit="µs a report",
            peer="engine alone",
            peer_value=1e6 * engine_s / count,
        ),
        Figure(name="hub's processor time", value=1e6 * hub_s, unit="µs a report"),
        Figure(name="three servers' processor time", value=1e6 * servers_s, unit="µs a report"),
        *(
            Figure(name=k, value=n, unit="bytes a report")
            for k, n in zip(_KINDS, sizes, strict=True)
        ),
        Figure(name="worker's memory", value=int(peak_kb) * 1024 / 1e6, unit="MB"),
    ]


def _cpu_s(pid: int | None) -> float:
    """User and system time, which are fields 14 and 15 in proc_pid_stat(5)."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
