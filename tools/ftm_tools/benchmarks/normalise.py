"""How fast the raw logs of six mock stations and a client are merged."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ftm_capture.normalise import normalise_logs
from ftm_tools.benchmarks.figures import Figure, best_seconds
from ftm_tools.demo.nodes import record
from ftm_tools.demo.office import office_scenario


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        scenario = office_scenario(Path(folder, "floor.png"), duration_s=60, seed=1)
        logs, _ = record(scenario, "broadcast", Path(folder), lambda _: None)
        lines = [line for log in logs for line in log.read_text().splitlines()]
        ours_s = best_seconds(lambda: normalise_logs(logs, scenario.venue), repeats=3)
        peer_s = best_seconds(lambda: sum(len(json.loads(line)) for line in lines), repeats=3)
    yield Figure(
        name="normalise seven raw logs",
        value=len(lines) / ours_s,
        unit="lines/s",
        peer="json.loads alone",
        peer_value=len(lines) / peer_s,
    )
