"""Each refusal that ftmstack can draw from the kernel, as the user sees it.

Every message is kept in refusals.txt.
"""

import contextlib

import pytest

from ftm_capture.events import RangeStatus
from ftm_capture.radio import Channel, RadioError, RadioLostError, Target
from tests.capture.nl80211.waiting import measure, poll_until, until
from tests.kernel.hwsim import Card, ranged
from tests.kernel.system import block, sh, unprivileged

BAD, GOOD = "02:00:00:00:00:01", "02:00:00:00:00:02"
NARROW = Channel(5180)
MODEST = Card(
    widths=("20", "40"),
    preambles=("HT", "HE"),
    options=("ASAP",),
    max_bursts_exponent=1,
    max_ftms_per_burst=8,
)
REFUSED = [  # A warning is not repeated, so no two neighbours may draw the same text.
    (MODEST, {"channel": Channel(5180, 80)}, "unsupported bandwidth"),
    (MODEST, {"preamble": "vht"}, "invalid preamble"),
    (MODEST, {"asap": False}, "non-ASAP mode not supported"),
    (MODEST, {"bursts_exponent": 2}, "NUM_BURSTS_EXP must be set lower"),
    (MODEST, {"samples_per_burst": 9}, "lower than the device limit"),
    (MODEST, {"request_lci": True}, "LCI request not supported"),
    (MODEST, {"samples_per_burst": 0}, "but non-zero"),
    (MODEST, {"request_civic": True}, "civic location request not supported"),
    (MODEST, {"trigger": "trigger-based"}, "trigger based ranging is not supported"),
    (MODEST, {"lmr_feedback": True}, "LMR feedback set for EDCA"),
    (MODEST, {"trigger": "non-trigger-based"}, "trigger based ranging is not supported"),
    (MODEST, {"bss_color": 5}, "BSS color set for EDCA"),
    (MODEST, {"channel": Channel(2472)}, "channel is disabled"),
    (Card(options=("NON_ASAP",)), {"asap": True}, "FTM: ASAP mode not supported"),
]
NOT_BY_IW = [
    (Card(), {"samples_per_burst": 32}, "lower than 31"),
    (Card(), {"trigger": "trigger-based", "preamble": "ht"}, "must use HE preamble"),
]
both = pytest.mark.parametrize("backend", ["nl80211", "iw"])


@pytest.fixture
def keep(out):
    def keep(message):
        with (out / "refusals.txt").open("a") as file:
            print(message, file=file)
        return message

    return keep


@pytest.fixture
def raises(keep):
    @contextlib.contextmanager
    def raises(kind, pattern):
        with pytest.raises(RadioError) as raised:
            yield
        keep(f"{type(raised.value).__name__}: {raised.value}")
        assert isinstance(raised.value, RadioLostError) == (kind is RadioLostError)
        raised.match(pattern)

    return raises


@both
def test_a_refused_target_is_explained_once_and_costs_no_other(
    radios, medium, opened, caplog, keep, backend
):
    medium.peers = {GOOD: [ranged(5)]}
    on = {}
    for card, options, words in REFUSED + NOT_BY_IW * (backend == "nl80211"):
        on[card] = on.get(card) or opened(backend, radios.add(f"card{len(on)}", card))
        bad = Target(BAD, **{"channel": NARROW, **options})
        good = Target(GOOD, NARROW, asap="ASAP" in card.options)
        caplog.clear()
        results = measure(on[card], bad, good) + measure(on[card], bad)
        assert [result.status for result in results] == ["refused", "success", "refused"], words
        (message,) = map(keep, caplog.messages)
        assert words in message
        assert BAD in message
        assert "ftm doctor" in message


@both
def test_a_card_that_cannot_range(radios, medium, opened, raises, backend):
    with raises(RadioError, "ftm doctor"):
        measure(opened(backend, radios.add("card")), Target(GOOD, NARROW))


@both
def test_a_driver_that_offers_ranging_and_then_refuses(radios, opened, raises, backend):
    """With no medium, hwsim fails as firmware that cannot range does."""
    with raises(RadioError, r"\(-95\).*firmware"):
        measure(opened(backend, radios.add("card", Card())), Target(GOOD, NARROW))


@both
def test_a_user_without_permission(radios, medium, opened, raises, backend):
    radio = opened(backend, radios.add("card", Card()))
    with raises(RadioError, "CAP_NET_ADMIN"), unprivileged():
        measure(radio, Target(GOOD, NARROW))


@both
def test_a_missing_interface(radios, opened, raises, backend):
    radios.add("card", Card())
    with raises(RadioLostError, "absent0"):
        opened(backend, "absent0")


@both
def test_an_interface_that_is_down(radios, medium, opened, raises, backend):
    radio = opened(backend, radios.add("card", Card()))
    sh("ip link set card down")
    with raises(RadioLostError, r"ip link set card up"):
        measure(radio, Target(GOOD, NARROW))


@both
def test_a_blocked_radio(radios, medium, opened, raises, backend):
    radio = opened(backend, radios.add("card", Card()))
    block("card")
    with raises(RadioLostError, "rfkill"):
        measure(radio, Target(GOOD, NARROW))


@both
def test_an_interface_in_monitor_mode(radios, medium, opened, raises, backend):
    radios.add_monitor("card", Card())
    with raises(RadioError, "monitor mode.*set type managed"):
        measure(opened(backend, "card"), Target(GOOD, NARROW))


@both
def test_a_card_that_is_removed_in_a_measurement(radios, medium, opened, raises, backend):
    radio = opened(backend, radios.add("card", Card()))
    medium.peers = {GOOD: None}
    radio.measure([Target(GOOD, NARROW)] * 2)
    until(lambda: medium.asked)
    radios.remove("card")
    with raises(RadioLostError, "card"):
        poll_until(radio, lambda _: False)


@both
def test_a_card_that_another_program_holds(radios, medium, opened, caplog, keep, backend):
    radios.add("card", Card())
    medium.peers = {BAD: None, GOOD: [ranged(5)]}
    radio, other = opened(backend, "card"), opened("nl80211", "card")
    other.measure([Target(BAD, NARROW)])
    assert [r.status for r in measure(radio, Target(GOOD, NARROW))] == [RangeStatus.REFUSED]
    assert "nother program" in keep(caplog.messages[0])
    other.close()
    assert [r.status for r in measure(radio, Target(GOOD, NARROW))] == [RangeStatus.SUCCESS]


def test_beacons_on_a_forbidden_channel(radios, opened, raises):
    radio = opened("nl80211", radios.add("card"), channel=Channel(2472))
    with raises(RadioError, "2472 MHz.*disabled"):
        radio.poll(0)


def test_beacons_that_another_program_takes(radios, opened, raises):
    opened("nl80211", radios.add("card"), channel=NARROW)
    with raises(RadioError, "Another program"):
        opened("nl80211", "card", channel=NARROW)


def test_interfaces_that_cannot_monitor(radios, opened, raises):
    with raises(RadioError, "not a monitor interface"):
        opened("monitor", radios.add("card"))
    radios.add_monitor("mon")
    with raises(RadioError, "CAP_NET_RAW"), unprivileged():
        opened("monitor", "mon")
    sh("ip link set mon down")
    with raises(RadioError, "ip link set mon up"):
        opened("monitor", "mon")
