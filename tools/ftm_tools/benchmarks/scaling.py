"""What `ftm locate` costs, from file to file, when the recording is ten times as long."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ftm_engine.errors import FtmError
from ftm_engine.formats.database import database_text
from ftm_engine.measurements import Kind
from ftm_engine.sim import Scenario, stream
from ftm_tools.benchmarks.figures import Figure
from ftm_tools.benchmarks.station import megabytes

_SHORT_H: dict[Kind, float] = {"broadcast": 0.4, "two-way": 7.2}
"""About 200,000 rows, so that tracking outweighs starting."""

# A child's ru_maxrss starts at its parent's, so the child reads its own peak.
_MEASURED_FTM = """
import atexit, pathlib, time, ftm_tools.cli
atexit.register(lambda: print(time.process_time(), pathlib.Path("/proc/self/status").read_text()))
ftm_tools.cli.main()
"""


def figures() -> Iterator[Figure]:
    for kind, hours in _SHORT_H.items():
        _cost(kind, 0.01)  # Compiles the kernels, if need be.
        short, long = _cost(kind, hours), _cost(kind, 10 * hours)
        for i, (what, unit, at_most) in enumerate([("time", "s", 10), ("memory", "MB", 1.5)]):
            yield Figure(
                name=f"ftm locate, {kind}, {10 * hours:g} h: {what}",
                value=long[i],
                unit=unit,
                peer=f"{hours:g} h",
                peer_value=short[i],
                at_most=at_most,
            )


def _cost(kind: Kind, hours: float) -> tuple[float, float]:
    """Processor seconds and peak resident megabytes of the whole command."""
    with tempfile.TemporaryDirectory() as folder:
        recording, fixes = Path(folder, "walk.csv"), Path(folder, "fixes.csv")
        with recording.open("wb") as file:
            for part in stream(Scenario(kind=kind, duration=hours * 3600)):
                file.write(database_text(part.measurements, part.truth))
        command = sys.executable, "-P", "-c", _MEASURED_FTM, "locate", recording, "-o", fixes
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise FtmError(f"a measured command failed: {done.stderr.strip().splitlines()[-1]}")
    return float(done.stdout.split()[0]), megabytes(done.stdout, "VmHWM")
