"""What a station costs: a real `ftmd bsta` among five others at 5 Hz, uploading to a real hub."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from ftm_capture.frames.keys import create_key
from ftm_tools.benchmarks.figures import Figure
from ftmd.messages import NodeView
from ftmd.testing import Lab

_MEASURED_S = 12.0
_IMPORT_A_CARDS_CODE = """
import pathlib, ftmd.cli, ftmd.node.bsta, ftmd.node.daemon, ftmd.uplink
status = pathlib.Path("/proc/self/status")
before = status.read_text()
import ftm_capture.backends.nl80211.radio, ftm_capture.doctor.verdicts
ftm_capture.doctor.facts.gather_facts()
print(before, status.read_text(), sep="\\0")
"""


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        lab = Lab(folder)
        lab.clients.clear()
        create_key(key := Path(folder, "venue.key"))
        for station in lab.stations:
            station.config |= {"key_file": str(key), "beacon": {"rate": 5}}
        with lab, lab.connect() as hub:

            def all_are_uploading() -> bool:
                nodes = hub.get("/api/v1/nodes", list[NodeView])
                busy = [
                    n for n in nodes if n.uploaded_until and "beacons_heard" in n.status.counters
                ]
                return len(busy) == len(lab.stations)

            lab.wait_until(all_are_uploading, "every station to hear and upload")
            process = Path("/proc", str(lab.stations[0].pid))
            start_s, used_s = time.monotonic(), _cpu_s(process)
            time.sleep(_MEASURED_S)
            share = (_cpu_s(process) - used_s) / (time.monotonic() - start_s)
            peak_mb = megabytes((process / "status").read_text(), "VmHWM")
            lab.check()
    yield Figure(name="bSTA at 5 Hz: processor", value=100 * share, unit="% of a core", at_most=3)
    yield Figure(name="bSTA at 5 Hz: peak memory", value=peak_mb, unit="MB", at_most=80)
    with_card_mb = peak_mb + _card_code_mb()
    yield Figure(name="… with the nl80211 code loaded", value=with_card_mb, unit="MB", at_most=80)


def megabytes(status: str, field: str) -> float:
    """A size from the text of /proc/PID/status."""
    return int(re.findall(rf"^{field}:\s*(\d+) kB", status, re.MULTILINE)[0]) * 1024 / 1e6


def _cpu_s(process: Path) -> float:
    """User and system time, of all its threads."""
    fields = (process / "stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _card_code_mb() -> float:
    """What a station on a real card loads, and one on mock air does not."""
    output = subprocess.check_output([sys.executable, "-P", "-c", _IMPORT_A_CARDS_CODE], text=True)
    before, after = output.split("\0")
    return megabytes(after, "VmRSS") - megabytes(before, "VmRSS")
