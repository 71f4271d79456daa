"""`pytest --hardware`, run as its user would, on two hwsim radios."""

import json
import re
import subprocess
import sys

from tests.kernel.hwsim import Card, failed, ranged
from tests.kernel.system import sh

CLIENT, STATION = "wlx02000000aa00", "wlx02000000aa01"


def test_the_contract_holds_and_the_report_names_nobody(radios, medium, out):
    def answer(mac, frequency_mhz):
        """Only a radio that has sent hostapd's beacons on that channel responds."""
        heard_mhz, _ = medium.access_points.get(mac, (None, None))
        return [ranged(3.0) if heard_mhz == frequency_mhz else failed()]

    medium.answer = answer
    radios.add(CLIENT, Card())
    sh(f"ip link set {radios.add(STATION)} down")
    path = out / "hardware-report.json"
    options = f"--hardware --client {CLIENT} --station {STATION} --distance 3 --report {path}"
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", *options.split()]
    with (out / "hardware.txt").open("w") as log:
        status = subprocess.run(command, stdout=log, stderr=log).returncode
    assert status == 0, (out / "hardware.txt").read_text()

    report = json.loads(path.read_text())
    assert len(report["tests"]) >= 24
    assert {test["outcome"] for test in report["tests"].values()} == {"passed"}
    assert report["client"]["driver"] == "mac80211_hwsim"
    for backend in ("nl80211", "iw"):
        assert {round(each["range_m"], 3) for each in report["seen"][backend]["ranges"]} == {3.0}
    assert not re.search(r"wlx|aa:0|/", path.read_text())
    assert sorted(re.findall(r"Interface (\S+)", sh("iw dev"))) == [CLIENT, STATION]
    assert re.findall(r"wlx\w+", sh("ip link show up")) == [CLIENT]
