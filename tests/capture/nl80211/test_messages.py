"""Our numbers against the system's headers, and the decoders against any bytes."""

import contextlib
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftm_capture.backends.nl80211 import constants, messages
from ftm_capture.backends.nl80211.pmsr import peer_result
from ftm_capture.events import RangeStatus
from ftm_engine.units import M_PER_PS
from tests.capture.fake_kernel import HEADER, address, answer, enumerators, generic, put, put_int

PREFIXES = {
    constants.Command: "NL80211_CMD_",
    constants.InterfaceType: "NL80211_IFTYPE_",
    constants.Feature: "NL80211_EXT_FEATURE_",
    constants.Preamble: "NL80211_PREAMBLE_",
    constants.Width: "NL80211_CHAN_",
    constants.Status: "NL80211_PMSR_STATUS_",
    constants.Failure: "NL80211_PMSR_FTM_FAILURE_",
}


def declared(kind):
    for number, name, *_ in kind.nla_map:
        yield kind.header_prefix + name, number
        if nest := getattr(kind, f"nest_{name}", None):
            yield from declared(nest)


def ours():
    numbers = {prefix + m.name: m.value for kind, prefix in PREFIXES.items() for m in kind}
    for kind in (messages.NL80211, messages.CONTROL, messages.EXTENDED_ACK):
        numbers.update(declared(kind))
    return numbers


def test_every_number_is_the_one_in_the_systems_headers():
    theirs = {}
    for name in ("nl80211.h", "genetlink.h", "netlink.h"):
        theirs |= enumerators(HEADER.with_name(name))
    assert len(ours()) > 140
    assert {name: theirs.get(name) for name in ours()} == ours()
    assert set(PREFIXES) == {k for k in vars(constants).values() if isinstance(k, type)}


def test_a_c_compiler_agrees(program):
    includes = "#include <linux/genetlink.h>\n#include <linux/nl80211.h>\n"
    checks = "".join(f'_Static_assert({name} == {n}, "{name}");\n' for name, n in ours().items())
    command = [program("cc"), "-fsyntax-only", "-xc", "-"]
    compiled = subprocess.run(command, input=includes + checks, text=True, capture_output=True)
    assert compiled.returncode == 0, compiled.stderr


def result_message(response):
    peer = put(1, put("PMSR_PEER_ATTR_ADDR", address("02:00:00:00:00:01")), response)
    return generic(132, put("ATTR_PEER_MEASUREMENTS", put("PMSR_ATTR_PEERS", peer)))


def results_of(data):
    measurements = messages.decode(messages.NL80211, data).get("PEER_MEASUREMENTS", {})
    return [peer_result(peer, 0) for peer in measurements.get("PEERS", [])]


@given(st.integers(-(2**63), 2**63 - 1), st.integers(1, 2**64 - 1), st.integers(-128, 0))
def test_every_value_keeps_its_sign_and_size(rtt_ps, variance, rssi):
    data = result_message(answer(RTT_AVG=rtt_ps, RTT_VARIANCE=variance, RSSI_AVG=rssi))
    [result] = results_of(data)
    assert result.range_m == pytest.approx(rtt_ps * M_PER_PS / 2)
    assert result.sigma_m == pytest.approx(variance**0.5 * M_PER_PS / 2)
    assert result.rssi_dbm == rssi


@given(
    st.lists(st.tuples(st.integers(0, 115), st.integers(0, 255)), max_size=4), st.integers(0, 99)
)
def test_a_damaged_result_is_refused_or_well_formed(changes, cut):
    data = bytearray(result_message(answer(RTT_AVG=53370, RSSI_AVG=-58, LCI=b"12345678")))
    for at, byte in changes:
        data[at] = byte
    with contextlib.suppress(ValueError):
        for result in results_of(bytes(data[: len(data) - cut * (cut < 30)])):
            assert (result.range_m is not None) == (result.status is RangeStatus.SUCCESS)


@given(st.sampled_from([22, 32, 47, 271, 273, 4, 88]), st.binary(max_size=60))
def test_any_bytes_in_an_attribute_decode_or_raise_value_error(attribute, payload):
    with contextlib.suppress(ValueError):
        assert len(messages.decode(messages.NL80211, generic(1, put(attribute, payload)))) == 1


@given(st.binary(max_size=50), st.integers(-128, 0), st.none() | st.integers(0, 2**64 - 1))
def test_the_quick_decoder_of_frames_agrees_with_pyroute2(frame, rssi, stamp):
    data = generic(
        "CMD_FRAME",
        put_int("ATTR_IFINDEX", "I", 7),
        put_int("ATTR_RX_SIGNAL_DBM", "i", rssi),
        put("ATTR_FRAME", frame),
        put("ATTR_PAD"),
        put_int("ATTR_RX_HW_TIMESTAMP", "Q", stamp),
    )
    assert messages.decode_frame(data) == messages.decode(messages.NL80211, data)
    with pytest.raises(ValueError, match="does not fit"):
        messages.decode_frame(data + bytes(4) + frame)


def test_an_array_entry_of_no_length_does_not_hang():
    with pytest.raises(ValueError, match="shorter than its header"):
        messages.decode(messages.NL80211, generic(1, put("ATTR_WIPHY_BANDS", bytes(8))))
