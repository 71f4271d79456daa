"""`ftmd air` and `ftmd fault`."""

import re
import subprocess
import sys
import tomllib
import typing
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from ftm_capture.backends import open_radio
from ftm_capture.backends.mock.faults import Kind
from ftm_capture.backends.mock.script import Script
from ftm_capture.radio import RadioConfig, RadioLostError
from ftm_engine.formats.venue_file import write_venue
from ftm_engine.sim import grid_venue
from ftmd.cli import main
from ftmd.commands import fault
from ftmd.testing import Lab

PAGE = (Path(__file__).parents[2] / "docs" / "mock-air.md").read_text()


def ftmd(*arguments):
    return CliRunner().invoke(main, [str(a) for a in arguments], catch_exceptions=False)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """Only its air runs."""
    script = {"clients": 2, "fault": [{"kind": "vanish", "stations": [6]}]}
    lab = Lab(tmp_path_factory.mktemp("air"), speed=20, script=script)
    try:
        lab["air"].start()
        yield lab
    finally:
        lab.close()


def radio(lab, node):
    return open_radio("mock", RadioConfig(device=str(lab.socket_path), node=node))


def test_a_scripted_fault_holds_until_it_is_mended(lab):
    with pytest.raises(RadioLostError, match="vanished"):
        radio(lab, 6)
    assert ftmd("fault", "mend", "--socket", lab.socket_path).exit_code == 0
    mended = radio(lab, 6)
    assert ftmd("fault", "reset", "--station", 6, "--socket", lab.socket_path).exit_code == 0
    with pytest.raises(RadioLostError, match="reset"):
        mended.poll(600)


def test_the_truth_files_follow_each_walk(lab):
    lab.wait_until(lambda: lab.truth_path(1).read_text().count("\n") > 100)
    for client in (0, 1):
        poses = np.loadtxt(lab.truth_path(client).read_text().splitlines()[:100])
        assert np.diff(poses[:, 0]) == pytest.approx(0.1, abs=1e-6)
        time_s, *position_m = poses[-1, :4]
        assert position_m == pytest.approx(lab.true_position_m(time_s, client), abs=1e-3)
        assert poses[-1, 4:].tolist() == [0, 0, 0, 1]


def test_a_node_needs_no_numpy(lab):
    code = (
        "import sys; from ftm_capture.backends import open_radio, RadioConfig; "
        "open_radio('mock', RadioConfig(device=sys.argv[1])).poll(0); "
        "sys.exit('numpy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, lab.socket_path], check=True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["deaf", "--station", 9], "no station 9"),
        (["deaf", "--share", 0.1], "share belongs to the fault loss"),
        (["loss", "--duration", "nan"], "duration"),
        (["deaf", "--station", 10**30], "not in the range"),
    ],
)
def test_a_bad_fault_is_explained(lab, arguments, cause):
    result = ftmd("fault", *arguments, "--socket", lab.socket_path)
    assert result.exit_code != 0
    assert cause in result.stderr


def test_a_radio_is_lost_with_the_air_and_found_after_its_restart(lab):
    before = radio(lab, 1)
    lab["air"].kill()
    for use in (lambda: before.poll(600), lambda: radio(lab, 1)):
        with pytest.raises(RadioLostError, match="ftmd air"):
            use()
    lab["air"].start()
    radio(lab, 1).close()
    assert lab["air"].stop() == 0
    assert not lab.socket_path.exists()
    lab["air"].start()


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ('seed = 1\n[[fault]]\nkind = "melt"', "line 3: fault 1 kind"),
        ('[[fault]]\nkind = "deaf"\nstations = [9]', "fault 1: the mock venue has no station 9"),
        ("[channel]\nhidden = [[1, 9]]", "station 9, which the venue lacks"),
    ],
)
def test_a_bad_script_is_explained_and_leaves_no_socket(tmp_path, script, cause):
    write_venue(venue := tmp_path / "venue.toml", grid_venue())
    (path := tmp_path / "script.toml").write_text(script)
    result = ftmd("air", "--venue", venue, "--socket", tmp_path / "air", "--script", path)
    assert result.exit_code == 1
    assert str(path) in result.stderr
    assert cause in result.stderr
    assert not (tmp_path / "air").exists()


def test_the_page_has_a_valid_script_and_every_kind_of_fault():
    [text] = [t for t in re.findall(r"```toml\n(.*?)```", PAGE, re.S) if "[[fault]]" in t]
    assert len(Script.model_validate(tomllib.loads(text)).faults) == 2
    assert tuple(fault.command.params[0].type.choices) == typing.get_args(Kind)
    assert all(f"`{kind}`" in PAGE for kind in typing.get_args(Kind))
