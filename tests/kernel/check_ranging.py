"""Ranging through the real cfg80211, by the nl80211 back end, the iw back end and iw itself."""

import re

import pytest
from msgspec.structs import replace

from ftm_capture.events import RangeStatus
from ftm_capture.radio import Channel, Target
from ftm_engine.units import M_PER_PS
from tests.capture.fake_kernel import number
from tests.capture.nl80211.waiting import measure, until
from tests.capture.real_kernel import BURSTS, EXPECTED, TARGETS, by_peer, outcome
from tests.kernel.hwsim import Card, burst, ranged
from tests.kernel.system import sh

A, B = "02:00:00:00:00:01", "02:00:00:00:00:02"
WIDE = Channel(5180, 80)
both = pytest.mark.parametrize("backend", ["nl80211", "iw"])


def test_both_back_ends_ask_the_same_and_hear_the_same(radios, medium, opened):
    radios.add("card", Card())
    medium.peers = {mac: [burst(**each) for each in bursts] for mac, bursts in BURSTS.items()}
    results = [measure(opened(backend, "card"), *TARGETS) for backend in ("nl80211", "iw")]
    ours, iws = ([replace(result, host_ns=0) for result in by_peer(each)] for each in results)
    assert list(map(outcome, ours)) == EXPECTED
    assert ours == iws
    assert [len(peers) for peers in medium.asked] == [5, 5, 4] * 2
    assert medium.asked[:3] == medium.asked[3:]


def test_iw_by_hand_prints_the_same_range(radios, medium, opened, tmp_path):
    radios.add("card", Card())
    medium.peers = {A: [ranged(12.345, -61)]}
    (request := tmp_path / "request").write_text(
        f"{A} bw=80 cf=5180 cf1=5210 asap ftms_per_burst=3\n"
    )
    printed = sh(f"iw dev card measurement ftm_request {request}")
    (result,) = measure(opened("nl80211", "card"), Target(A, WIDE))
    assert result.range_m == int(re.search(r"RTT_AVG: (\d+)", printed)[1]) * M_PER_PS / 2
    assert result.rssi_dbm == int(re.search(r"RSSI_AVG: (\d+)", printed)[1]) - 2**32 == -61
    (by_hand,), (ours,) = medium.asked
    assert by_hand[:2] == ours[:2]


@both
def test_every_option_reaches_the_driver(radios, medium, opened, backend):
    radios.add("card", Card())
    target = Target(
        *(A, Channel(5975, 160), 7, False, 2, 3, 9, 5, "he", True, True),
        *("non-trigger-based", True, 21),
    )
    measure(opened(backend, "card"), target)
    (((mac, channel, options),),) = medium.asked
    given = (channel[number(f"ATTR_{n}")] for n in ("WIPHY_FREQ", "CHANNEL_WIDTH", "CENTER_FREQ1"))
    assert (mac, *given) == (A, 5975, number("CHAN_WIDTH_160"), 6025)
    expected = {"FTMS_PER_BURST": 7, "NUM_BURSTS_EXP": 2, "BURST_PERIOD": 3, "BURST_DURATION": 9}
    expected |= {"NUM_FTMR_RETRIES": 5, "PREAMBLE": number("PREAMBLE_HE"), "BSS_COLOR": 21}
    expected |= dict.fromkeys(
        ["REQUEST_LCI", "REQUEST_CIVICLOC", "NON_TRIGGER_BASED", "LMR_FEEDBACK"], 0
    )
    assert options == {number(f"PMSR_FTM_REQ_ATTR_{n}"): value for n, value in expected.items()}


@both
def test_requests_shrink_to_the_card_s_limit_of_peers(radios, medium, opened, backend):
    radios.add("card", Card(max_peers=2))
    results = measure(opened(backend, "card"), *TARGETS[:5])
    assert [result.status for result in results] == [RangeStatus.NO_RESPONSE] * 5
    assert [len(peers) for peers in medium.asked] == [2, 2, 1]


@both
def test_a_silent_card_is_cancelled_and_then_works(radios, medium, opened, backend):
    radios.add("card", Card())
    medium.peers = {A: None, B: [ranged(5)]}
    radio = opened(backend, "card")
    assert [r.status for r in measure(radio, Target(A, WIDE))] == [RangeStatus.TIMEOUT]
    assert [r.status for r in measure(radio, Target(B, WIDE))] == [RangeStatus.SUCCESS]


@both
def test_closing_cancels_in_the_driver(radios, medium, opened, backend):
    """hwsim never tells its medium of a cancellation, but is busy until there is one."""
    radios.add("card", Card())
    medium.peers = {A: None, B: [ranged(5)]}
    radio, other = opened(backend, "card"), opened("iw", "card")
    radio.measure([Target(A, WIDE)])
    until(lambda: medium.asked)
    assert measure(other, Target(B, WIDE))[0].status is RangeStatus.REFUSED
    radio.close()
    assert measure(other, Target(B, WIDE))[0].status is RangeStatus.SUCCESS
