"""Each verdict of `ftm doctor`, against what happens when the role is tried."""

import contextlib
import json
import platform
import re

from ftm_capture.events import RangeStatus
from ftm_capture.radio import Channel, RadioError, Target
from ftmd.node.radios import too_coarse
from tests.capture.air import beacon
from tests.capture.nl80211.waiting import measure, poll_until
from tests.kernel.hwsim import Card, ranged
from tests.kernel.system import block, sh, unprivileged

PEER, CHANNEL = "02:00:00:00:00:01", Channel(2412)


def test_the_facts(radios, ftm, out):
    card = Card(3, ("20", "80"), ("HT", "VHT"), ("ASAP", "REQ_LCI"), 4, 16)
    radios.add("card", card)
    host = json.loads(ftm("doctor", "--json").stdout)["host"]
    (facts,) = host["cards"]
    assert host["kernel"] == platform.release()
    assert host["iw"]["version"] in sh("iw --version")
    assert (facts["driver"], facts["mac"]) == ("mac80211_hwsim", radios.macs["card"])
    assert facts["device"]["ranging"] == {
        "max_peers": 3,
        "widths_mhz": [20, 80],
        "preambles": ["ht", "vht"],
        "options": ["asap", "lci"],
        "max_bursts_exponent": 4,
        "max_samples_per_burst": 16,
    }
    free = re.findall(r"\* (\d+) MHz \[\d+\] \([\d.]+ dBm\)$", sh("iw phy"), re.MULTILINE)
    assert sorted(facts["device"]["access_point_mhz"]) == sorted(map(int, free))
    (out / "doctor.txt").write_text(ftm("doctor").stdout)


def test_every_verdict_comes_true(radios, medium, opened, ftm):
    medium.peers = {PEER: [ranged(5)]}
    radios.add("able", Card())
    radios.add("plain")
    radios.add_monitor("monitor", Card())
    sh(f"ip link set {radios.add('resting', Card())} down")
    block(radios.add("blocked", Card()))

    def ranges(radio, name):
        return measure(radio, Target(PEER, CHANNEL))[0].status is RangeStatus.SUCCESS

    def responds(radio, name):
        radio.respond(CHANNEL)
        poll_until(radio, lambda _: radios.macs[name] in medium.access_points)
        return True

    def stamps(radio, name):
        return not too_coarse(radio.capabilities)

    def sends(radio, name):
        radio.send(beacon())
        return bool(poll_until(radio, bool))

    # hostapd changes its interface, so it comes last.
    trials = {"csta broadcast": stamps, "bsta broadcast": stamps, "tag broadcast": sends}
    trials |= {"csta two-way": ranges, "bsta two-way": responds}
    said = verdicts(ftm)
    happened = dict.fromkeys(said, False)
    for name in radios.macs:
        radio = opened("nl80211", name, channel=CHANNEL)
        for use, trial in trials.items():
            with contextlib.suppress(RadioError):
                happened[name, use] = trial(radio, name)
        radio.close()
    assert said == happened
    assert [name for name, use in said if use == "csta two-way" and said[name, use]] == ["able"]


def test_an_ordinary_user_is_told_no(radios, ftm):
    radios.add("able", Card())
    assert any(verdicts(ftm).values())
    with unprivileged():
        assert not any(verdicts(ftm).values())


def verdicts(ftm):
    roles = json.loads(ftm("doctor", "--json").stdout)["roles"]
    return {(r["interface"], f"{r['role']} {r['mode']}"): r["possible"] for r in roles}
