import ctypes
import errno
import json
import struct
from dataclasses import replace

import pytest

from ftm_capture.backends.iw.program import Dialect
from ftm_capture.backends.nl80211.device import ALL_PEERS, Device, RangingLimits
from ftm_capture.doctor import facts
from ftm_capture.doctor.advice import advise
from ftm_capture.doctor.facts import Card, Host, Program, gather_facts
from ftm_capture.doctor.report import as_text
from ftm_capture.doctor.verdicts import choose, judge
from ftm_capture.radio import RadioError
from tests.capture import fake_iw
from tests.capture.fake_kernel import HEADER, FakeKernel

LIMITS = RangingLimits(max_peers=5, widths_mhz=(20, 80), preambles=("ht",), options=("asap",))
INTEL = Device(ranging=LIMITS, responds=True, access_point_mhz=(2412, 5745))
AX200 = Card(
    interface="wlan0",
    model="Intel AX200",
    driver="iwlwifi",
    firmware="77.ad46c98b.0 cc-a0-77.ucode",
    mode="station",
    device=INTEL,
)
AC8260 = replace(AX200, model="Intel AC8260", firmware="31.560484.0", device=Device())
AX210 = replace(AX200, model="Intel AX210", firmware="59.601f3a66.0 ty-a0-gf-a0-59.uc")
AX211 = replace(AX200, model="PCI 8086:51f0", firmware="83.e8f84e98.0 so-a0-gf-a0-83.u")
FINE = replace(AX200, device=replace(INTEL, stamped_peers=ALL_PEERS))
PATCHED = {"iw": Program(path="/opt/iw", dialect=Dialect.INTEL), "has_backport_driver": True}
USES = ["csta two-way", "bsta two-way", "csta broadcast", "bsta broadcast", "tag broadcast"]


def host_with(*cards, **changes):
    host = Host(
        kernel="6.12.0",
        has_net_admin=True,
        has_net_raw=True,
        cards=cards,
        iw=Program(path="/sbin/iw", dialect=Dialect.MAINLINE),
        hostapd=Program(path="/sbin/hostapd"),
    )
    return replace(host, **changes)


def verdicts(host):
    return {f"{verdict.role} {verdict.mode}": verdict for verdict in judge(host)}


@pytest.mark.parametrize(
    ("host", "backends"),
    [
        (host_with(), "- - - - -"),
        (host_with(AX200), "nl80211 nl80211 - - nl80211"),
        (host_with(AX200, iw=Program()), "nl80211 nl80211 - - nl80211"),
        (host_with(AX200, hostapd=Program()), "nl80211 - - - nl80211"),
        (host_with(AX200, has_net_admin=False), "- - - - -"),
        (host_with(replace(AX200, is_up=False)), "- nl80211 - - -"),
        (host_with(AX211), "nl80211 nl80211 - - nl80211"),  # The driver's word beats a report.
        (host_with(FINE), "nl80211 nl80211 nl80211 nl80211 nl80211"),
        (host_with(AC8260), "- - - - nl80211"),
        (host_with(AC8260, **PATCHED), "iw iw - - nl80211"),
        (host_with(replace(AC8260, device=None), **PATCHED), "iw iw - - -"),
        (host_with(replace(AC8260, device=INTEL)), "nl80211 nl80211 - - nl80211"),
    ],
)
def test_which_back_end_takes_which_role(host, backends):
    found = verdicts(host)
    assert " ".join(found[use].backend or "-" for use in USES) == backends
    for verdict in found.values():
        assert bool(verdict.obstacles) == (verdict.backend is None)
        assert all(o.cause and o.cure and str(o) in verdict.reason for o in verdict.obstacles)


@pytest.mark.parametrize(
    ("host", "use", "words"),
    [
        (host_with(), 0, ["no Wi-Fi card", "ftm demo"]),
        (host_with(cards_without_interface=("Intel AX210",)), 0, ["AX210 has no", "dmesg"]),
        (host_with(AC8260), 0, ["backport-iwlwifi", "/sbin/iw is not it"]),
        (host_with(replace(AC8260, firmware="22.361476.0"), **PATCHED), 0, ["22", "31 to 36"]),
        (host_with(replace(AX210, device=Device())), 0, ["firmware 59", "newer iwlwifi firmware"]),
        (host_with(replace(AX211, device=Device())), 0, ["firmware 83", "above 79"]),
        (host_with(Card(interface="w", driver="rtw89", device=Device())), 0, ["rtw89", "AX200"]),
        (host_with(replace(AX200, device=None, problem="It broke.")), 0, ["It broke."]),
        (host_with(replace(AX200, rfkill="soft")), 0, ["rfkill unblock wifi"]),
        (host_with(replace(AX200, rfkill="hard", is_up=False)), 0, ["BIOS", "set wlan0 up"]),
        (host_with(replace(AX200, mode="monitor")), 0, ["set type managed"]),
        (host_with(AX200, has_net_admin=False), 0, ["CAP_NET_ADMIN"]),
        (host_with(AX200, has_net_raw=False), 1, ["CAP_NET_RAW"]),
        (host_with(replace(AX200, device=Device(ranging=LIMITS))), 1, ["ftm_responder=1"]),
        (host_with(AX200), 2, ["1 µs is 300 m", "two-way mode", "pipe"]),
        (host_with(replace(AX200, device=Device(stamped_peers=1))), 3, ["(1)", "two-way mode"]),
    ],
)
def test_each_no_has_its_cause_and_cure(host, use, words):
    reason, text = verdicts(host)[USES[use]].reason, " ".join(as_text(host).split())
    assert [word for word in words if word not in reason or word not in text] == []


def test_auto_takes_broadcast_only_where_the_stamps_allow():
    assert choose(host_with(AX200), "csta").mode == "two-way"
    both = host_with(AX200, replace(FINE, interface="wlan1"))
    assert (choose(both, "bsta").mode, choose(both, "bsta").interface) == ("broadcast", "wlan1")
    assert choose(both, "bsta", interface="wlan0").mode == "two-way"
    assert choose(both, "bsta", "two-way").mode == "two-way"


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (("csta", "broadcast"), "csta in broadcast mode: The card has no hardware timestamps"),
        (("bsta", "auto", "eth0"), "no Wi-Fi interface 'eth0'. Choose from wlan0.$"),
        (("tag", "two-way"), "a tag only broadcasts"),
    ],
)
def test_an_impossible_choice_is_explained(arguments, text):
    with pytest.raises(RadioError, match=text):
        choose(host_with(AX200), *arguments)


@pytest.mark.parametrize(
    ("card", "symptoms"),
    [
        (AC8260, ["long run"]),
        (AX200, ["on 5 GHz"]),
        (replace(AX211, device=Device()), ["(-95)", "ignores ftm_responder"]),
        (replace(AX211, firmware="79.27f1c37b.0 so-a0-gf-a0-79.u"), ["on 5 GHz"]),
        (replace(AX210, firmware="62.49eeb572.0 ty-a0-gf-a0-62.uc"), ["on 5 GHz"]),
        (replace(AX200, driver="ath10k_pci"), []),
        (Card(interface="w", device=Device(responds=True, access_point_mhz=(2412,))), ["5 GHz"]),
    ],
)
def test_advice_that_fits_the_host_comes_first(card, symptoms):
    advice = advise(host_with(card))
    assert [bool(each.here) for each in advice] == [i < len(symptoms) for i in range(8)]
    assert all(symptom in each.symptom for symptom, each in zip(symptoms, advice, strict=False))


@pytest.fixture
def root(tmp_path, monkeypatch):
    """root(files): an otherwise empty /sys and /proc for the doctor to read."""
    monkeypatch.setattr(facts, "_ROOT", tmp_path)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")
        return tmp_path

    return write


@pytest.fixture
def lab_pc(root, need, monkeypatch):
    need(HEADER.is_file(), "the kernel's headers (linux-libc-dev) are not installed")
    pci, net = "sys/bus/pci/devices", "sys/class/net/wlan0"
    folder = root(
        {
            "proc/self/status": "CapPrm:\t000001ffffffffff\nCapEff:\t0000000000001000",
            "sys/module/compat/refcnt": "4",
            "sys/bus/pci/drivers/iwlwifi/bind": "",
            f"{pci}/a/class": "0x028000",
            f"{pci}/a/vendor": "0x8086",
            f"{pci}/a/device": "0x24f3",
            f"{pci}/a/net/wlan0/mtu": "1500",
            f"{pci}/b/class": "0x028000",
            f"{pci}/b/vendor": "0x10ec",
            f"{pci}/b/device": "0xc822",
            f"{pci}/c/class": "0x030000",
            "sys/class/net/eth0/flags": "0x1003",
            f"{net}/flags": "0x1002",
            f"{net}/address": "02:00:00:00:00:aa",
            f"{net}/phy80211/rfkill3/soft": "1",
            f"{net}/phy80211/rfkill3/hard": "0",
        }
    )
    (folder / net / "device").symlink_to(folder / pci / "a")
    (folder / pci / "a/driver").symlink_to(folder / "sys/bus/pci/drivers/iwlwifi")

    def ethtool(_, number, request):
        name, pointer = struct.unpack_from("16sP", request)
        assert (number, name.rstrip(b"\0"), ctypes.string_at(pointer, 1)) == (
            0x8946,
            b"wlan0",
            b"\3",
        )
        ctypes.memmove(pointer + 68, b"31.560484.0\0", 12)  # ethtool_drvinfo's fw_version.

    monkeypatch.setattr(facts.fcntl, "ioctl", ethtool)
    return folder


def test_facts_are_read_from_sysfs_ethtool_nl80211_and_iw(lab_pc):
    with FakeKernel(max_peers=0, stamped_peers=0):
        host = gather_facts(fake_iw.install(lab_pc, "intel"))
    [card] = host.cards
    expected = replace(AC8260, mac="02:00:00:00:00:aa", is_up=False, rfkill="soft")
    assert replace(card, device=Device()) == expected
    assert card.device.responds
    assert (host.has_net_admin, host.has_net_raw, host.has_backport_driver) == (True, False, True)
    assert host.cards_without_interface == ("PCI 10ec:c822",)
    assert host.iw.dialect is Dialect.INTEL


def test_a_failing_kernel_and_a_missing_iw_are_facts_too(lab_pc, ftm):
    with FakeKernel(refusals={"GET_WIPHY": [(errno.EIO,)]}):
        result = ftm("doctor", "--iw", lab_pc / "no-iw")
    text = " ".join(result.stdout.split())
    assert result.exit_code == 0
    for words in ["Intel AC8260", "31.560484.0", "soft blocked", "(-5)", "no-iw is not a program"]:
        assert words in text


def test_the_doctor_works_with_no_radio(root, ftm, program):
    program("iw"), program("hostapd")
    assert "There is no Wi-Fi card" in ftm("doctor").stdout
    record = json.loads(ftm("doctor", "--json").stdout)
    assert (record["version"], record["host"]["cards"], len(record["advice"])) == (1, [], 8)
    assert record["host"]["iw"]["dialect"] == "mainline"
    assert record["host"]["hostapd"]["version"].startswith("2.")
    assert [role["possible"] for role in record["roles"]] == [False] * 5
