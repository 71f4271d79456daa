"""`ftmd.testing`. The tests in tests/e2e use the rest of it, and kill a lab's parent."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ftm_engine.sim import grid_venue
from ftmd.testing import Lab, LabError

PAGE = Path(__file__).parents[2] / "docs" / "mock-air.md"


def run_pytest(folder, source):
    """As in a user's project, where only the entry point brings the fixture."""
    (folder / "test_mine.py").write_text(source)
    command = [sys.executable, "-m", "pytest", "--strict-markers", f"--basetemp={folder / 'tmp'}"]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("number", [0, 1])
def test_the_examples_of_the_page_pass(tmp_path, number):
    example = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.S)[number]
    assert "1 passed" in run_pytest(tmp_path, example)


def test_the_plugin_loads_no_library_until_it_is_used(tmp_path):
    source = """
import sys

def test_it():
    assert "ftmd.testing.plugin" in sys.modules
    assert not {"numpy", "pydantic", "msgspec", "click", "ftm_capture"} & set(sys.modules)
"""
    assert "1 passed" in run_pytest(tmp_path, source)


def test_a_daemon_that_cannot_start_is_named_and_the_rest_are_stopped(tmp_path):
    lab = Lab(tmp_path, grid_venue(1), hub=False)
    lab["station-1"].config["colour"] = "red"
    with pytest.raises(LabError, match=r"station-1 ended with status 1: .*no setting 'colour'"):
        lab.start()
    assert not any(process.running for process in lab.processes.values())
    assert not [path for path in tmp_path.rglob("*") if path.is_socket()]


def test_a_daemon_outlives_the_thread_that_started_it_and_reloads(tmp_path):
    lab = Lab(tmp_path / ("long" * 30), grid_venue(1), hub=False)
    station = lab["station-1"]
    try:
        with ThreadPoolExecutor(1) as thread:
            thread.submit(station.start).result()
        lab["air"].start()
        station.config["beacon"] = {"rate": 7}
        station.reload()
        lab.wait_until(lambda: "Beaconing at 7 Hz" in station.output)
        with pytest.raises(LabError, match="running already"):
            station.start()
        with pytest.raises(LabError, match=r"waited 0\.1 s for rain"):
            lab.wait_until(lambda: False, "rain", timeout_s=0.1)
    finally:
        lab.close()


def test_a_lab_replaces_no_file(tmp_path):
    (tmp_path / "hub.toml").write_text("port = 1")
    with pytest.raises(LabError, match=r"hub\.toml exists"):
        Lab(tmp_path)
    assert (tmp_path / "hub.toml").read_text() == "port = 1"
