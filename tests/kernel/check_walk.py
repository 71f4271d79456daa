"""`ftmd csta` on a walk: simulator, hwsim, mac80211, cfg80211, our back end, log and tracker."""

import csv
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from ftm_capture.backends.mock.air import Air
from ftm_capture.events import RangeStatus
from ftm_engine.formats.venue_file import read_venue
from ftm_engine.sim import Scenario
from tests.kernel.hwsim import Card, failed, ranged

STATIONS = [(0, 0), (10, 0), (20, 0), (0, 10), (10, 10), (20, 10)]
ROUTE = [(3, 3), (17, 3), (17, 8), (3, 8)]
WALK_S = 60


class Walker:
    """Answers from the simulator, whose time starts with the first request."""

    def __init__(self, venue):
        walk = {"route": ROUTE, "stop_chance": 0}
        self._air = Air(Scenario(venue=venue, walk=walk), resolution_ps=1)
        self._nodes = {station.mac: node for node, station in enumerate(venue.stations)}
        self._start_s = None
        self.elapsed_s, self.ranges_m, self.truth_m = 0.0, [], []

    def answer(self, mac, frequency_mhz):
        self._start_s = self._start_s or time.monotonic()
        self.elapsed_s = time.monotonic() - self._start_s
        world, time_ps = self._air.world, round(self.elapsed_s * 1e12)
        status, range_m, rssi_dbm = self._air.burst(world.first_client, self._nodes[mac], time_ps)
        if status is not RangeStatus.SUCCESS:
            return [failed(status.name)]
        self.ranges_m.append(range_m)
        self.truth_m += [world.position_m(np.array([world.first_client]), np.array([time_ps]))[0]]
        return [ranged(range_m, rssi_dbm)]


def test_a_client_tracks_a_walk_and_its_log_becomes_a_database(radios, medium, stack, out):
    (folder := out / "walk").mkdir()
    (folder / "venue.toml").write_text(
        "client_height = 1.4\n"
        + "".join(
            f'[[station]]\nid = {i}\nmac = "02:00:00:00:00:0{i}"\nposition = [{x}, {y}, 2.2]\n'
            "frequency = 5180\nwidth = 80\n"
            for i, (x, y) in enumerate(STATIONS, 1)
        )
    )
    (folder / "client.toml").write_text('venue = "venue.toml"\n')
    walker = Walker(read_venue(folder / "venue.toml"))
    medium.answer = walker.answer
    radios.add("card", Card())

    programs, said = Path(sys.executable).parent, folder / "ftmd.txt"
    log = stack.enter_context(said.open("w"))
    daemon = subprocess.Popen([programs / "ftmd", "csta", "client.toml"], cwd=folder, stderr=log)
    stack.callback(daemon.kill)
    while walker.elapsed_s < WALK_S or len(walker.ranges_m) < 100:
        assert daemon.poll() is None, said.read_text()
        time.sleep(1)
    daemon.terminate()
    assert daemon.wait(120) == 0, said.read_text()
    assert "on nl80211 card, in two-way mode" in said.read_text()

    (raw,), (live,) = (folder.glob(f"logs/client/*.{end}") for end in ("jsonl", "fixes.csv"))
    normalise = [programs / "ftm", "normalise", raw, "--venue", "venue.toml", "-o", "walk.csv"]
    subprocess.run(normalise, cwd=folder, check=True)
    database = np.loadtxt(folder / "walk.csv", delimiter=",")
    assert database.shape[1] == 9
    assert len(database) >= len(walker.ranges_m) - len(STATIONS)  # The last round may be cut.
    assert database[:, 4] == pytest.approx(walker.ranges_m[: len(database)], abs=1e-3)

    fixes = list(csv.DictReader(live.read_text().splitlines()))
    assert len(fixes) >= 0.8 * len(database)
    track_m = np.array([(float(fix["x"]), float(fix["y"])) for fix in fixes])
    truth_m = np.array(walker.truth_m)[[int(fix["row"]) for fix in fixes], :2]
    error_m = np.percentile(np.linalg.norm(track_m - truth_m, axis=1), [50, 95])
    figures = {"rows": len(database), "fixes": len(fixes), "error_50_95_m": error_m.tolist()}
    (folder / "figures.json").write_text(json.dumps(figures) + "\n")
    assert np.ptp(truth_m[:, 0]) > 10
    assert error_m[0] < 2
    assert error_m[1] < 5
