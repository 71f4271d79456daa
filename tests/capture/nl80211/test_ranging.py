import errno
from dataclasses import replace

import pytest

from ftm_capture.backends.nl80211 import ranging
from ftm_capture.events import RangeStatus
from ftm_capture.lci import Lci, decode_lci, encode_lci
from ftm_capture.radio import Channel, RadioError, RadioLostError, Target
from tests.capture.fake_kernel import answer, generic, get, nest, number, parse, put
from tests.capture.nl80211.waiting import measure, poll_until, until

MACS = [f"02:00:00:00:00:{i:02x}" for i in range(1, 13)]
A, B, C = TARGETS = [Target(mac, Channel(5240, 80)) for mac in MACS[:3]]
START = "PEER_MEASUREMENT_START"


def last_request(kernel):
    return [attributes for name, attributes in kernel.requests if name == START][-1]


def last_peer(kernel):
    peers = nest(nest(last_request(kernel), "ATTR_PEER_MEASUREMENTS"), "PMSR_ATTR_PEERS")
    peer = parse(*peers.values())
    ftm = nest(nest(nest(peer, "PMSR_PEER_ATTR_REQ"), "PMSR_REQ_ATTR_DATA"), "PMSR_TYPE_FTM")
    return nest(peer, "PMSR_PEER_ATTR_CHAN"), ftm


@pytest.fixture
def impatient(monkeypatch):
    for name in ("_SETUP_S", "_BURST_S", "_GRACE_S", "_BUSY_PATIENCE_S"):
        monkeypatch.setattr(ranging, name, 0.02)


def test_a_request_byte_for_byte(start):
    kernel, radio = start()
    measure(radio, A)
    assert last_request(kernel) == {
        3: bytes.fromhex("07000000"),
        272: (1250).to_bytes(4, "little"),
        273 | 0x8000: bytes.fromhex(
            "7000 0580  6c00 0180"  # The peers, and the first of them.
            "0a00 0100 020000000001 0000"
            "1c00 0280  0800 2600 78140000  0800 9f00 03000000  0800 a000 5a140000"
            "4000 0380  3c00 0180  3800 0180"  # Request, data, FTM.
            "0400 0100  0800 0200 02000000"  # ASAP, VHT.
            "0500 0300 00000000  0600 0400 00000000  0500 0500 0f000000"
            "0500 0600 03000000  0500 0700 03000000"
        ),
    }


@pytest.mark.parametrize("trigger", ["trigger-based", "non-trigger-based"])
def test_every_burst_option_reaches_the_kernel(start, trigger):
    kernel, radio = start(peers={A.mac: 3.0})
    target = Target(A.mac, A.channel, 17, False, 1, 300, 9, 7, None, True, True, trigger, True, 0)
    assert [r.status for r in measure(radio, target)] == [RangeStatus.SUCCESS] * 2
    expected = {
        "PREAMBLE": b"\4\0\0\0",
        "NUM_BURSTS_EXP": b"\1",
        "BURST_PERIOD": b"\x2c\1",
        "BURST_DURATION": b"\x09",
        "FTMS_PER_BURST": b"\x11",
        "NUM_FTMR_RETRIES": b"\7",
        "REQUEST_LCI": b"",
        "REQUEST_CIVICLOC": b"",
        trigger.upper().replace("-", "_"): b"",
        "LMR_FEEDBACK": b"",
        "BSS_COLOR": b"\0",
    }
    assert last_peer(kernel)[1] == {
        number("PMSR_FTM_REQ_ATTR_" + name): payload for name, payload in expected.items()
    }
    assert get(last_request(kernel), "ATTR_TIMEOUT", "I") > 60_000  # Two waits of 30 s.


@pytest.mark.parametrize(
    ("channel", "preamble", "sent"),
    [
        (Channel(2437), None, ("20", 2437, "HT")),
        (Channel(2437), "legacy", ("20_NOHT", 2437, "LEGACY")),
        (Channel(5200, 40), None, ("40", 5190, "HT")),
        (Channel(5975, 160), None, ("160", 6025, "HE")),
    ],
)
def test_width_centre_and_preamble(start, channel, preamble, sent):
    kernel, radio = start()
    measure(radio, Target(A.mac, channel, preamble=preamble))
    where, ftm = last_peer(kernel)
    assert get(where, "ATTR_CHANNEL_WIDTH", "I") == number("CHAN_WIDTH_" + sent[0])
    assert get(where, "ATTR_CENTER_FREQ1", "I") == sent[1]
    assert get(ftm, "PMSR_FTM_REQ_ATTR_PREAMBLE", "I") == number("PREAMBLE_" + sent[2])


def test_requests_are_split_to_the_cards_limit(start):
    kernel, radio = start(peers={mac: i - 2.0 for i, mac in enumerate(MACS)}, max_peers=5)
    results = measure(radio, *(replace(A, mac=mac) for mac in MACS))
    assert kernel.measurements == [MACS[:5], MACS[5:10], MACS[10:]]
    assert [r.range_m for r in results] == pytest.approx(range(-2, 10), abs=1e-3)


def test_a_peer_named_twice_is_measured_twice(start):
    kernel, radio = start(peers={MACS[9]: 1.0})
    shouted = replace(A, mac=MACS[9].upper())
    assert [r.status for r in measure(radio, shouted, shouted)] == [RangeStatus.SUCCESS] * 2
    assert kernel.measurements == [[MACS[9]], [MACS[9]]]


@pytest.mark.parametrize(
    ("ftm", "expected"),
    [
        ({"RTT_AVG": 53370, "RTT_VARIANCE": 2_250_000, "RSSI_AVG": -58}, (8.0, 0.2248, -58)),
        ({"RTT_AVG": -2100, "RTT_VARIANCE": 0}, (-0.3148, None, None)),
        ({"RTT_AVG": 0, "RSSI_AVG": -141}, (0, None, -70.5)),
        ({"DIST_AVG": -310, "DIST_VARIANCE": 40_000}, (-0.31, 0.2, None)),
    ],
)
def test_values_and_their_units(start, ftm, expected):
    _, radio = start(peers={A.mac: [answer(**ftm)]})
    [result] = measure(radio, A)
    assert (result.range_m, result.sigma_m, result.rssi_dbm) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("status", "ftm", "expected"),
    [
        ("REFUSED", {}, "refused"),
        ("TIMEOUT", {"RTT_AVG": 0}, "timeout"),  # iwlwifi fills in values even then.
        ("SUCCESS", {"RSSI_AVG": -50}, "failure"),
        (99, {}, "failure"),
        ("FAILURE", {"FAIL_REASON": 99}, "failure"),
        ("FAILURE", {"FAIL_REASON": "UNSPECIFIED"}, "failure"),
        *(
            ("FAILURE", {"FAIL_REASON": status.name}, status.value)
            for status in list(RangeStatus)[4:]
        ),
    ],
)
def test_every_status_and_reason(start, status, ftm, expected):
    _, radio = start(peers={A.mac: [answer(status, **ftm)]})
    [result] = measure(radio, A)
    assert (result.status, result.range_m, result.final) == (expected, None, True)


def test_a_busy_peer_says_when_to_retry(start):
    _, radio = start(peers={A.mac: [answer("FAILURE", FAIL_REASON="PEER_BUSY", BUSY_RETRY_TIME=7)]})
    assert measure(radio, A)[0].retry_after_s == 7


def test_the_peers_location_comes_through(start):
    _, radio = start(peers={A.mac: [answer(RTT_AVG=1, LCI=encode_lci(Lci(32.5, -35.25, 9.0)))]})
    [result] = measure(radio, replace(A, request_lci=True))
    assert decode_lci(result.lci) == Lci(32.5, -35.25, 9.0)


@pytest.mark.parametrize(
    ("exponent", "marks", "expected"),
    [
        (2, [False, False, False, True], [(1, False), (2, False), (3, False), (4, True)]),
        (2, [False, True, True], [(1, False), (2, True)]),  # The peer chose fewer bursts,
        (0, [False, True], [(1, False), (2, True)]),  # or more.
        (0, [False], [(1, True)]),  # Older Intel firmware marks no burst as final.
        (1, [False], [(1, False), (None, True)]),
        (0, [], [(None, True)]),
    ],
)
def test_a_target_gets_exactly_one_final_result(start, exponent, marks, expected):
    answers = [answer(final=mark, DIST_AVG=1000 * i) for i, mark in enumerate(marks, 1)]
    _, radio = start(peers={A.mac: answers}, max_peers=1)
    *results, last = measure(radio, replace(A, bursts_exponent=exponent), B)
    assert [(r.range_m, r.final) for r in results] == expected
    assert last.mac == B.mac


def test_only_results_with_our_cookie_and_peers_count(start):
    kernel, radio = start(peers={A.mac: []}, completes=False)
    radio.measure([replace(A, bursts_exponent=8)])
    kernel.report(A.mac, answer(DIST_AVG=1000), cookie=1)  # Ours in its low 32 bits.
    kernel.report(B.mac, answer(DIST_AVG=2000))
    kernel.report(A.mac, put("PMSR_PEER_ATTR_RESP", put("PMSR_RESP_ATTR_STATUS", b"\0")))
    kernel.multicast("config", b"rubbish" + generic(0))
    kernel.report(A.mac, answer(DIST_AVG=3000))
    assert [r.range_m for r in poll_until(radio, bool)] == [3.0]


def test_a_hung_request_times_out_and_is_cancelled(start, impatient, monkeypatch):
    kernel, radio = start(peers={A.mac: [], B.mac: 4.0}, completes=False)
    assert [r.status for r in measure(radio, A)] == [RangeStatus.TIMEOUT]
    until(lambda: kernel.cancelled)
    monkeypatch.undo()
    assert [r.status for r in measure(radio, B)] == [RangeStatus.SUCCESS]


def test_closing_cancels(start):
    kernel, radio = start(peers={A.mac: []}, completes=False)
    radio.measure([A])
    radio.close()
    until(lambda: kernel.cancelled and not kernel.open_sockets)
    with pytest.raises(RadioError, match="closed"):
        radio.poll(0)


@pytest.mark.parametrize(
    ("card", "options", "text"),
    [
        ({"widths": ("80",)}, {"channel": Channel(5180, 160)}, "FTM: unsupported bandwidth"),
        ({}, {"preamble": "dmg"}, "FTM: invalid preamble"),
        ({"options": ("ASAP",)}, {"asap": False}, "FTM: non-ASAP mode not supported"),
        ({"options": ("ASAP",)}, {"request_lci": True}, "FTM: LCI request not supported"),
        ({"max_bursts_exponent": 2}, {"bursts_exponent": 3}, "max NUM_BURSTS_EXP"),
        ({"max_ftms_per_burst": 8}, {"samples_per_burst": 9}, "FTMs per burst"),
    ],
)
def test_a_refused_peer_is_explained_once_and_spares_the_others(start, caplog, card, options, text):
    kernel, radio = start(peers=dict.fromkeys(MACS, 5.0), **card)
    for _ in range(2):
        results = measure(radio, A, replace(B, **options), C)
        assert [r.status for r in results] == ["success", "refused", "success"]
    [warning] = caplog.messages
    assert text in warning
    assert B.mac in warning
    measure(radio, A, B, C)
    assert kernel.measurements[-1] == MACS[:3]


def test_a_busy_card_is_asked_again(start, monkeypatch):
    monkeypatch.setattr(ranging, "_BUSY_PATIENCE_S", 60)
    _, radio = start(peers={A.mac: 5.0}, refusals={START: [(errno.EBUSY,)] * 3})
    assert [r.status for r in measure(radio, A)] == ["success"]


def test_a_card_that_stays_busy_refuses(start, impatient, caplog):
    _, radio = start(refusals={START: [(errno.EBUSY,)] * 1000})
    assert [r.status for r in measure(radio, A, B)] == ["refused"] * 2
    assert "Another program" in caplog.text


@pytest.mark.parametrize(
    ("refusal", "is_lost", "text"),
    [
        ((errno.EPERM,), False, "CAP_NET_ADMIN"),
        ((errno.EOPNOTSUPP,), False, r"not supported \(-95\).*firmware"),
        ((errno.ENETDOWN,), True, "ip link set"),
        ((errno.EIO, "firmware is dead"), True, 'the kernel says "firmware is dead"'),
    ],
)
def test_a_refusal_of_the_radio_itself_raises(start, refusal, is_lost, text):
    _, radio = start(refusals={START: [refusal]}, max_peers=2)
    with pytest.raises(RadioError, match=text) as raised:
        radio.measure(TARGETS)
    assert isinstance(raised.value, RadioLostError) == is_lost
    assert [r.status for r in radio.poll(0)] == ["refused"] * 3


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"mac": "02:00"}, "not a MAC address"),
        ({"samples_per_burst": 256}, "samples_per_burst is 256"),
        ({"retries": -1}, "retries is -1"),
        ({"channel": Channel(2412, 80)}, "no 80 MHz channel"),
    ],
)
def test_what_no_card_could_take_is_refused_before_anything_starts(start, options, text):
    kernel, radio = start()
    with pytest.raises(RadioError, match=text):
        radio.measure([A, replace(B, **options)])
    assert (radio.poll(0), kernel.measurements) == ([], [])
