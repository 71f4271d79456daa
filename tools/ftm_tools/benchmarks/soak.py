"""Whether memory stays flat: a whole cSTA daemon and its stations' beaconing, on mock time."""

import multiprocessing
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from ftm_engine.errors import FtmError
from ftm_engine.formats.fixes_file import read_fixes
from ftm_engine.sim import Scenario, grid_venue
from ftm_tools.benchmarks.figures import Figure
from ftm_tools.benchmarks.mock_time import MockTime, beaconing_medium
from ftm_tools.benchmarks.station import megabytes
from ftmd.node.config import CstaConfig
from ftmd.node.csta import Csta
from ftmd.node.daemon import Daemon

_QUOTA_MB = 10
_CONFIG = f"""
radio = {{ backend = "mock", device = "air" }}
log = {{ folder = "log", quota_mb = {_QUOTA_MB} }}
tracking = {{ wake = 1 }}
output = [{{ type = "jsonl", path = "/dev/null" }}]
"""
_SETTLED_S = 900.0
"""By then every bounded table is full, and the quota is in force."""


def figures(hours: float = 1.0) -> Iterator[Figure]:
    # In a new process, where no memory that other work has freed can hide growth.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        resident_mb, folder_mb = pool.submit(_soak, hours * 3600).result()
    span, growth_mb = f"{hours:g} simulated h", max(resident_mb) - resident_mb[0]
    yield Figure(name=f"cSTA after {span}: memory", value=resident_mb[-1], unit="MB")
    yield Figure(name="… most growth after 15 min", value=growth_mb, unit="MB", at_most=2)
    yield Figure(name="… its log folder", value=folder_mb, unit="MB", at_most=_QUOTA_MB)


def _soak(duration_s: float) -> tuple[list[float], float]:
    """Resident memory each minute once settled, and the log folder's size at the end."""
    scenario = Scenario.model_validate({"venue": grid_venue(4), "schedule": {"beacon_hz": 2}})
    medium = beaconing_medium(scenario)
    resident_mb: list[float] = []

    def sample() -> None:
        if medium.elapsed_s >= _SETTLED_S + 60 * len(resident_mb):
            resident_mb.append(megabytes(Path("/proc/self/status").read_text(), "VmRSS"))

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "client.toml")).write_text(_CONFIG)
        service = MockTime(medium, duration_s, sample)
        Daemon(path, CstaConfig, Csta, service, lambda _, config: medium.open(config)).run()
        files = sorted(Path(folder, "log").glob("0*"))
        if not any(len(read_fixes(file)) for file in files[-4:] if file.suffix == ".csv"):
            raise FtmError("the client had stopped tracking, so its memory says nothing.")
        return resident_mb, sum(file.stat().st_size for file in files) / 1e6
