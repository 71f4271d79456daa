"""The speed of the reference tracker, and of `ftm locate` from file to file."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ftm_engine.errors import FtmError
from ftm_engine.formats.database import write_database
from ftm_engine.sim import Scenario, simulate_broadcast
from ftm_engine.trackers.interface import Options
from ftm_engine.tracking import locate
from ftm_tools.benchmarks.figures import Figure, best_seconds
from ftm_tools.benchmarks.filterpy_peer import filterpy_rows_per_s

_SHORT_ROWS = 27_423
"""As many as in Intel's RD.csv."""


def figures(recording: Path | None = None) -> Iterator[Figure]:
    """With `recording`, the whole command is timed on that file and not on a simulated one."""
    hour = simulate_broadcast(Scenario(seed=1, duration=3600))
    rows, (x, y, z) = hour.measurements, hour.truth.position_m[0].tolist()
    peer_rows_per_s = filterpy_rows_per_s(rows)

    def beside_filterpy(name: str, rows_per_s: float, at_least: float) -> Figure:
        return Figure(
            name=name,
            value=rows_per_s,
            unit="rows/s",
            peer="filterpy",
            peer_value=peer_rows_per_s,
            at_least=at_least,
        )

    seconds = best_seconds(lambda: locate(rows, "reference", Options(start_m=(x, y, z))))
    yield beside_filterpy("reference tracker, in memory", len(rows) / seconds, 100)

    with tempfile.TemporaryDirectory() as folder:
        short, long, fixes = (Path(folder, f"{name}.csv") for name in ("short", "long", "fixes"))
        write_database(short, rows[:_SHORT_ROWS], hour.truth[:_SHORT_ROWS])
        write_database(long, rows, hour.truth)
        command = "-m", "ftm_tools", "locate", "-o", str(fixes)
        reference = *command, "--method", "reference", f"--start={x},{y},{z}"
        extra_s = _python_seconds(*reference, str(long)) - _python_seconds(*reference, str(short))
        extra_rows = len(rows) - _SHORT_ROWS
        yield beside_filterpy("reference, file to file, per extra row", extra_rows / extra_s, 10)
        yield Figure(
            name=f"the whole of ftm locate, {recording.name if recording else 'simulated file'}",
            value=_python_seconds(*command, str(recording or short)),
            unit="s",
            peer="import numpy, pandas",
            peer_value=_python_seconds("-c", "import numpy, pandas"),
            at_most=3,
        )


def _python_seconds(*arguments: str) -> float:
    def run() -> None:
        done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
        if done.returncode:
            raise FtmError(f"a timed command failed: {done.stderr.strip().splitlines()[-1]}")

    return best_seconds(run)
