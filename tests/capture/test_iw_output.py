"""The parser of iw's output, through the importer of saved files."""

import gzip
import os
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftm_capture.backends.iw.output import Parser
from ftm_capture.events import RangeStatus
from ftm_capture.importers import iw
from ftm_capture.importers.interface import Head, Reading
from ftm_engine.errors import InputError
from tests.capture.fake_iw import printed

A, B = "02:00:00:00:00:01", "02:00:00:00:00:02"
DIALECTS = ["mainline", "intel", "intel-variance"]
S = 10**9
NOON = round(datetime(2024, 5, 31, 12, tzinfo=UTC).timestamp()) * S
COMPLETE = "wdev 0x1 (phy #0): peer measurement complete\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("iw") / "iw.txt"

    def results(text, reading=None):
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        os.utime(path, ns=(NOON + 250 * 86400 * S,) * 2)
        return list(iw.read(path, reading or Reading()))

    return results


def prefixed(prefix, text):
    return "".join(prefix + line for line in text.splitlines(keepends=True))


@pytest.mark.parametrize("sign", ["±", "+/-", "+-", "Â±", "\ufffd", "?"])
@pytest.mark.parametrize("space", [" ", ""])
def test_the_number_after_the_sign_is_a_variance(read, sign, space):
    values = f"rtt: -2100 ({sign}1440000) psec, distance: -31 ({sign}324){space}cm, rssi: -41 dBm"
    (result,) = read(f"Target: {A}, status: 0, {values}\n")
    assert (result.range_m, result.sigma_m) == pytest.approx((-0.31478, 0.17988), abs=1e-5)
    assert result.rssi_dbm == -41


def test_zeros_that_stand_for_absent_values_and_a_doubled_distance(read):
    values = "rtt: 53370 (±0) psec, distance: 1600 (±0) cm, rssi: 0 dBm"
    (result,) = read(f"Target: {A}, status: 0, {values}")
    assert (round(result.range_m, 3), result.sigma_m, result.rssi_dbm) == (8.0, None, None)


@pytest.mark.parametrize(
    ("rtt", "range_m"), [(2**32 - 6671, -1.0), (2**64 - 6671, -1.0), (2**50, None)]
)
def test_unsigned_and_absurd_values(read, rtt, range_m):
    (result,) = read(f"Target: {A}, status: 0, rtt: {rtt} psec, distance: 0 cm\n")
    assert result.range_m == pytest.approx(range_m, abs=1e-3)


def test_the_patched_statuses(read):
    lines = [f"Target: {A}, status: {n}, rtt: 0 psec, distance: 0 cm\n" for n in range(1, 6)]
    expected = ["peer-not-capable", "peer-busy", "timeout", "no-response", "failure"]
    assert [(r.status, r.range_m) for r in read("".join(lines))] == [(s, None) for s in expected]


@given(
    st.sampled_from(DIALECTS),
    st.lists(st.tuples(st.sampled_from([A, B]), st.none() | st.floats(-50, 500)), max_size=8),
    st.sampled_from(["", "1717156800.25 ", "[2024-05-31 12:00:00] ", "May 31 12:00:00 pc iw[7]: "]),
    st.binary(max_size=40),
)
def test_what_is_printed_is_read_back(read, dialect, bursts, prefix, lci):
    text = "".join(printed(dialect, mac, range_m, lci=lci) for mac, range_m in bursts)
    results = read(prefixed(prefix, text))
    assert [r.mac for r in results] == [mac for mac, _ in bursts]
    assert [r.range_m for r in results] == pytest.approx([m for _, m in bursts], abs=1e-4)
    assert all(r.lci == (lci or None) for r in results if r.range_m is not None)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_file_cut_anywhere_gives_no_wrong_value(read, dialect):
    data = printed(dialect, A, 8.0, boot_ns=5 * S).encode()
    (whole,) = read(data)
    for end in range(len(data)):
        for result in read(data[:end]):
            assert result.range_m in (None, whole.range_m)
            assert result.sigma_m in (None, whole.sigma_m)
            assert result.rssi_dbm in (None, whole.rssi_dbm)


def test_a_damaged_heading_does_not_lend_its_values_to_the_peer_before(read):
    first = printed("mainline", A, 8.0).partition("      RTT_AVG")[0]
    second = printed("mainline", B, 3.0).partition("\n")[2].replace("02:00:00", "#")
    reading = Reading()
    assert [r.range_m for r in read(first + second, reading)] == [None]
    assert reading.skipped == {"damaged line": 1}


PIECES = "".join(printed(d, A, 8.0, 5 * S, lci=b"abc") for d in DIALECTS).split(" ")
JUMBLE = st.lists(
    st.sampled_from([*PIECES, "\n", "12:00:00", "Feb 30", "9" * 30, f"\nPeer {A}: status=0 (X)\n"])
    | st.text(max_size=5)
    | st.integers().map(str)
).map(" ".join)


@given(JUMBLE)
def test_rubbish_gives_sound_results_or_an_input_error(read, text):
    parser = Parser()
    bursts = [*map(parser.feed, text.split("\n")), parser.finish()]
    for result in (burst.result(0, True) for burst in bursts if burst):
        assert (result.status is RangeStatus.SUCCESS) == (result.range_m is not None)
    try:
        times = [result.host_ns for result in read(text)]
    except InputError:
        return
    assert all(0 <= time_ns < 2**63 for time_ns in times)


@pytest.mark.parametrize("dialect", DIALECTS[:2])
@pytest.mark.parametrize("own_line", [False, True])
@pytest.mark.parametrize(
    ("prefix", "time_ns"),
    [
        ("1717156800 ", NOON),
        ("1717156800.123456789: ", NOON + 123456789),
        ("1717156800,5\t", NOON + S // 2),
        ("1717156800250,", NOON + S // 4),
        ("1717156800000000007 ", NOON + 7),
        ("[1717156800.25] ", NOON + S // 4),
        ("[   12.500000] ", 12 * S + S // 2),
        ("May 31 12:00:00 ", NOON),
        ("May 31 12:00:00.250000 ", NOON + S // 4),
        ("Fri May 31 12:00:00 UTC 2024 ", NOON),
        ("Fri May 31 01:00:00 PM UTC 2024 ", NOON + 3600 * S),
        ("2024-05-31T12:00:00Z ", NOON),
        ("2024-05-31T14:00:00,25+02:00 ", NOON + S // 4),
        ("[2024-05-31 12:00:00.250000]: ", NOON + S // 4),
        ("2024/05/31 07:00:00 -0500 ", NOON),
        ("00:01:05 ", 65 * S),
    ],
)
def test_times(read, dialect, own_line, prefix, time_ns):
    text, reading = printed(dialect, A, 8.0, boot_ns=5 * S), Reading()
    (result,) = read(f"{prefix.strip()}\n{text}" if own_line else prefixed(prefix, text), reading)
    assert (result.host_ns, reading.assumed_period) == (time_ns, False)


@pytest.mark.parametrize(
    "stamps", [("23:59:59 ", "00:00:01 "), ("Dec 31 23:59:59 ", "Jan  1 00:00:01 ")]
)
def test_days_and_years_turn(read, stamps):
    first, second = read("".join(prefixed(s, printed("intel", A, 8.0)) for s in stamps))
    assert second.host_ns - first.host_ns == 2 * S


@pytest.mark.parametrize("prefix", ["31/05/2024 12:00:00 ", "2024-13-01 12:00:00 ", "12:61:00 "])
def test_a_time_that_cannot_be_read_is_named(read, prefix):
    with pytest.raises(InputError, match=f"line 2: '{prefix.strip()}' is not a time"):
        read(prefixed(prefix, printed("intel", A, 8.0)))


@pytest.mark.parametrize(("start", "start_ns"), [("", 0), ("1717156800\n", NOON)])
def test_with_no_times_each_round_takes_a_period(read, start, start_ns):
    round_ = printed("intel", A, 8.0) + printed("intel", B, None)
    failed = "command failed: Device or resource busy (-16)\n"
    reading = Reading(period_s=0.25)
    results = read(f"{start}1\n{round_}2\n{round_}{failed}{round_}", reading)
    assert [(r.host_ns - start_ns) / S for r in results] == [0, 0, 0.25, 0.25, 0.75, 0.75]
    assert reading.assumed_period
    assert reading.skipped == {"request that failed as a whole": 1}


def test_mainline_is_timed_by_the_kernel_even_across_a_reboot(read):
    boots_s = [900, 900.5, 0, 901.5, 20, 21]
    text = "".join(printed("mainline", A, 8.0, round(s * S)) + COMPLETE for s in boots_s)
    assert [r.host_ns / S for r in read(text)] == [900, 900.5, 900.5, 901.5, 902.5, 903.5]


def test_the_kernel_s_time_refines_whole_seconds(read):
    stamps = [("12:00:00 ", 7.0), ("12:00:00 ", 7.5), ("12:00:01 ", 8.25)]
    text = "".join(prefixed(p, printed("mainline", A, 8.0, round(s * S))) for p, s in stamps)
    assert [r.host_ns / S - 43200 for r in read(text)] == [0, 0.5, 1.25]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252", "cp437", "mac-roman"])
def test_however_it_was_saved(read, encoding):
    text = prefixed("1717156800 ", printed("intel-variance", A, 8.0))
    assert read(gzip.compress(text.replace("\n", "\r\n").encode(encoding))) == read(text)


def test_colours_and_no_break_spaces(read):
    text = printed("mainline", A, 8.0)
    pasted = prefixed("\x1b[32m1717156800\x1b[0m ", text.replace(" ", "\xa0"))
    assert read(pasted) == read(prefixed("1717156800 ", text))


def test_recognition():
    for dialect in DIALECTS:
        assert iw.recognises(Head(b"", tuple(printed(dialect, A, None).splitlines())))
    assert not iw.recognises(Head(b"", ("0.1,1,2,3,4.5,1,2,3,7", f"{A} bw=80 cf=5240")))
