import json
import os
import re
import subprocess
import sys

import pytest
from PIL import Image

from ftm_engine.errors import FtmError
from ftm_engine.formats.venue_file import read_venue
from ftmd.deploy.deployment import Deployment
from ftmd.deploy.wheels import bundle_wheels
from ftmd.hub.config import load_config
from ftmd.node.config import BstaConfig, CstaConfig, TagConfig, read_config

NAME = '$(touch pwned) "\n[hub]'
STATION = """
[[station]]
id = {0}
name = {1}
mac = "02:00:00:00:00:0{0}"
position = [{0}, 0, 2]
frequency = 5180
width = 80
"""
# These stand in for other hosts: they run the command here, with every file under $HOSTS/HOST.
STAND_INS = {
    "ssh": """while [ "$1" != -- ]; do shift; done
[ "$2" != down ] || { echo "ssh: connect to host down: No route to host" >&2; exit 255; }
DESTDIR="$HOSTS/$2" exec sh -c "$3" """,
    "sudo": 'exec "$@"',
    "useradd": "true",
    "chgrp": "true",
    "systemctl": """mkdir -p "$DESTDIR"; echo "$@" >> "$DESTDIR/systemctl.log"
if [ "$1" = show ] && [ -e "$DESTDIR/etc/systemd/system/$2.service" ]; then
    printf 'NRestarts=2\\nStatusText=Beaconing\\nLoadState=loaded\\nSubState=running\\n'
elif [ "$1" = show ]; then echo LoadState=not-found; fi""",
}


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.new("L", (8, 8), 255).save("my plan.png")
    plan = '[map]\nimage = "my plan.png"\nx = [0, 8]\ny = [0, 8]\n'
    stations = "".join(STATION.format(i, json.dumps(NAME)) for i in (1, 2, 3))
    (tmp_path / "venue.toml").write_text(plan + stations)
    (tmp_path / "bin").mkdir()
    for name, script in STAND_INS.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    monkeypatch.setenv("HOSTS", str(tmp_path / "hosts"))
    monkeypatch.setenv("PYTHON", sys.executable)


@pytest.fixture
def hosts(ftm, tmp_path):
    options = "--no-wheels", "--hub", "me@pc1.lab", "--client", "laptop", "--mode", "two-way"
    assert ftm("deploy", "venue.toml", *options).exit_code == 0
    return tmp_path / "deploy/hosts"


def test_each_configuration_is_one_that_its_daemon_takes(hosts):
    station = read_config(hosts / "station-2/etc/config.toml", BstaConfig)
    client = read_config(hosts / "client-laptop/etc/config.toml", CstaConfig)
    hub = load_config(hosts / "hub/etc/config.toml", {})
    assert (station.station, station.hub.url) == (2, "http://pc1.lab:8470")
    assert station.key_file.read_text() == client.key_file.read_text()
    assert station.hub.token_file.read_text() == hub.node_token_file.read_text()
    assert hub.admin_token_file.read_text() == (hosts / "../secrets/admin.token").read_text()
    venue = read_venue(client.venue)
    assert venue.map.image.is_file()
    assert venue.stations[0].name == NAME


def test_a_tag_gets_its_id_and_the_venue_key_but_no_token(ftm, hosts):
    assert ftm("deploy", "--no-wheels", "--mode", "auto", "--tag", "../a=b=me@pi1").exit_code == 0
    tag = read_config(hosts / "tag-pi1/etc/config.toml", TagConfig)
    assert (tag.tag, tag.hub) == ("../a=b", None)
    assert tag.key_file.read_text() == (hosts / "station-1/etc/venue.key").read_text()
    assert not list(hosts.glob("tag-pi1/etc/*.token"))
    assert "CAP_NET_RAW" in (hosts / "tag-pi1/ftmd-tag.service").read_text()
    assert "tag-pi1" in ftm("deploy", "--no-wheels").stdout


def test_secrets_go_only_where_they_are_needed_and_stay_the_same(ftm, hosts):
    def secrets():
        paths = [path for path in hosts.glob("*/etc/*") if path.suffix in (".key", ".token")]
        assert {path.stat().st_mode & 0o777 for path in paths} == {0o600}
        return {str(path.relative_to(hosts)): path.read_text() for path in paths}

    before = secrets()
    assert [name for name in before if "viewer" in name] == ["hub/etc/viewer.token"]
    assert [name for name in before if "admin" in name] == ["hub/etc/admin.token"]
    assert "hub/etc/venue.key" not in before
    assert ftm("deploy", "--no-wheels").exit_code == 0
    assert secrets() == before


@pytest.mark.parametrize(
    ("unit", "capabilities"),
    [
        ("station-1/ftmd-bsta.service", "CAP_NET_ADMIN CAP_NET_RAW"),
        ("client-laptop/ftmd-csta.service", "CAP_NET_ADMIN"),
        ("hub/ftmd-hub.service", ""),
    ],
)
def test_systemd_accepts_each_unit_and_finds_it_hardened(hosts, program, unit, capabilities):
    def analyse(*arguments):
        command = [program("systemd-analyze"), *arguments, hosts / unit]
        return subprocess.run(command, capture_output=True, text=True)

    verdict = analyse("verify")
    assert (verdict.returncode, verdict.stdout + verdict.stderr) == (0, "")
    exposure = re.search(r"exposure level .*: ([\d.]+)", analyse("security", "--offline=1").stdout)
    assert float(exposure[1]) < 2.5
    assert f"\nCapabilityBoundingSet={capabilities}\n" in (hosts / unit).read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--station", "1=-oProxyCommand=x"], "is not a host"),
        (["--hub", "pc1;reboot"], "is not a host"),
        (["--station", "pc1"], "ID=HOST"),
        (["--station", "9=pc9"], "station 9, which the venue does not have"),
        (["--station", "1=pc", "--client", "me@pc"], "are both on"),
        (["--tls-key", "venue.toml"], "both --tls-cert and --tls-key"),
        (["--tag", "pi1"], "ID=HOST"),
        (["--tag", "x" * 33 + "=pi1"], "1 to 32 bytes"),
        (["--tag", "a=pi1", "--mode", "two-way"], "tags need stations that beacon"),
        (["--install"], "no host is named"),
    ],
)
def test_bad_requests(ftm, arguments, message):
    result = ftm("deploy", "venue.toml", "--no-wheels", *arguments)
    assert result.exit_code
    assert message in result.stderr


def test_installing_needs_no_network_and_carries_on_past_a_dead_host(ftm, need, tmp_path):
    deployment = Deployment(tmp_path / "deploy", {"venue": tmp_path / "venue.toml"})
    deployment.write(wheels=False)
    try:
        bundle_wheels(deployment.folder, deployment.fleet, "bsta")
    except FtmError as error:
        need(False, str(error))
    assert not list(tmp_path.glob("deploy/wheels/bsta/numba*"))

    result = ftm("deploy", "--no-wheels", "--station", "1=down", "--station", "2=pc2", "--install")
    assert "not installed: station-1." in result.stderr
    pc2 = tmp_path / "hosts/pc2"
    assert "restart ftmd-bsta" in (pc2 / "systemctl.log").read_text()
    command = [pc2 / "opt/ftmstack/bsta/bin/ftmd", "bsta", "--check", "--config", "config.toml"]
    checked = subprocess.run(command, cwd=pc2 / "etc/ftmstack/bsta", capture_output=True, text=True)
    assert "is in order" in checked.stdout, checked.stderr
    assert not list(tmp_path.rglob("pwned"))

    result = ftm("deploy", "--status", "--station", "3=pc3", "--json")
    states = [status["service"]["state"] for status in json.loads(result.stdout)]
    assert (result.exit_code, states) == (1, ["unreachable", "running", "not installed", "no host"])
    assert re.search(r"station-2 +pc2 +running +2 +Beaconing", ftm("deploy", "--status").stdout)
