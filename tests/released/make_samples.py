"""`python -m tests.released.make_samples` stores what this release writes, for later ones to open.

Run it once for a release that changes a format, and never change an earlier release's archive.
"""

import contextlib
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from ftm_engine import Venue, write_venue
from ftm_engine.sim import grid_venue
from ftmd.testing import Lab

COMMANDS = [
    "simulate venue.toml --kind two-way --duration 130 -o walk.csv",
    "survey walk.csv -o walk.survey",
    "locate walk.csv --survey walk.survey -o fixes.csv",
    "fit walk.csv -o twin.toml",
    "campaign campaign.toml --out campaign",
    "deploy venue.toml --hub pc1 --station 1=pc1 --client laptop --no-wheels",
]


def ftm(command):
    subprocess.run([sys.executable, "-m", "ftm_tools", *command.split()], check=True)


def make(scratch):
    stations = [
        {"id": i, "position": at, "mac": f"02:00:00:00:00:0{i}", "frequency": 5180, "width": 80}
        for i, at in grid_venue(4).positions.items()
    ]
    zone = {"name": "all", "corners": [(-9, -9), (19, -9), (19, 19), (-9, 19)]}
    venue = Venue(name="Sample", client_height=1.4, station=stations, zone=[zone])
    write_venue("venue.toml", venue)
    Path("campaign.toml").write_text('scenario = "twin.toml"\nseeds = 2\nmethods = ["nls"]\n')
    for command in COMMANDS:
        ftm(command)
    shutil.rmtree("deploy/hosts")
    shutil.rmtree("deploy/secrets")
    with Lab(scratch, "venue.toml", tags=1) as lab:
        lab.wait_for_fix()
        ftm(f"record --hub {lab.url} -o dataset --at 5,5 --duration 4")
        lab.wait_for_tag()
    shutil.copy(scratch / "hub.sqlite", ".")
    shutil.copytree(lab.log_folder("client"), "client")


if __name__ == "__main__":
    archive = Path(__file__).with_name(version("ftmstack"))
    with tempfile.TemporaryDirectory() as kept, tempfile.TemporaryDirectory() as scratch:
        with contextlib.chdir(kept):
            make(Path(scratch))
        shutil.make_archive(archive, "zip", kept)
