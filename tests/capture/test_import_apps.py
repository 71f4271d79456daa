"""The ESP-IDF and Android importers, on made-up logs in the layouts that those programs write."""

import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftm_capture.events import RangeStatus
from ftm_capture.importers import android, esp_idf
from ftm_capture.importers.interface import Reading
from ftm_capture.importers.recognise import recognise
from ftm_engine.errors import InputError

A, B = "02:00:00:00:00:0a", "02:00:00:00:00:0b"
OK = RangeStatus.SUCCESS
TABLE = f"""\
W (1010) wifi:Starting FTM session with {A} in 0.100 Sec
W (1900) wifi:FTM session ends with 3 valid readings out of 4, Avg raw RTT: 40.0 nSec, Avg RSSI: -51
I (1900) ftm_station: FTM Report:
I (1910) ftm_station: | Diag |   RTT   |  RSSI  |
I (1910) ftm_station: |     1|  39000  |   -50  |
I (1920) ftm_station: |     2| INVALID |   -52  |
I (1920) ftm_station: |     3|  40000  |   -51  |
I (1930) ftm_station: |     4|  47000  |   -51  |
"""
ESP = f"""\
{TABLE}\x1b[0;32mI (2000) ftm_station: Estimated RTT - 27 nSec, Estimated Distance - 4.05 meters
W (2500) wifi:Starting FTM session with {B} in 0.100 Sec
I (3000) ftm_station: FTM procedure with Peer({B}) failed! (Status - 3)
E (3000) ftm_station: FTM procedure failed!
E (9000) ftm_station: FTM procedure timed out!
rst:0x1 (POWERON)
Starting FTM with {A} on channel 1
I (700) ftm_station: Estimated RTT - -2 nSec, Estimated Distance - 0.-30 meters
"""
SCAN = f"""\
#<Time(ms)>,<True Range(m)>,<Est. Range(m)>,<Std dev(m)>,<Successes#>,<Burst#>,<RSSI(dBm)>,<AP-MAC>
1000,5.0,4.321,0.25,7,8,-50,{A}
1200,5.0,0.0,0.0,0,8,0,{B}
1400,5.0,-0.12,0.5,7,8,-40,{A}
"""
FIELDS = f"""\
Walk 3
status;distanceStdDevMm;BSSID;distanceMm;rangingTimestampMillis;rssi
0;250;{A};4321;1000;-50
1;;{B};;1200;
STATUS_SUCCESS;500;{A};-120;1400;-40
0;500;02:0"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("apps") / "log"

    def run(text, importer, encoding="utf-8"):
        path.write_text(text, encoding=encoding)
        assert recognise(path) is importer
        events = list(importer.read(path, reading := Reading(period_s=0.5)))
        return [(e.host_ns // 10**6, e.mac, e.status, e.range_m) for e in events], reading

    return run


def test_esp_sessions_give_the_chips_estimate(read):
    assert read(ESP, esp_idf)[0] == [
        (2000, A, OK, 4.05),
        (3000, B, RangeStatus.NO_RESPONSE, None),
        (9000, B, RangeStatus.TIMEOUT, None),
        (9700, A, OK, -0.3),
    ]


def test_an_esp_report_with_no_estimate_gives_its_median_and_says_so(read):
    results, reading = read(TABLE, esp_idf)
    assert results == [(1930, A, OK, pytest.approx(5.99585))]
    assert "median raw RTT" in reading.notes[0]


@pytest.mark.parametrize(
    ("start", "time_ms"),
    [("[1800000000.25] I (7) ", 1_800_000_000_250), ("I (00:01:02.500) ", 62_500)],
)
def test_a_time_of_day_goes_before_the_chips_uptime(read, start, time_ms):
    line = "ftm_station: Estimated RTT - 7 nSec, Estimated Distance - 1.05 meters\n"
    assert read(start + line, esp_idf)[0] == [(time_ms, "unnamed", OK, 1.05)]


def test_android_deviation_and_rssi_are_read(tmp_path):
    (path := tmp_path / "scan.csv").write_text(SCAN)
    first = next(android.read(path, Reading()))
    assert (first.sigma_m, first.rssi_dbm) == (0.25, -50)


def test_arduino_output_has_no_times_and_no_address(read):
    text = "FTM Estimate: Distance: 1.50 m, Return Time: 10 ns\nFTM Error: CONF_REJECTED\n"
    results, reading = read(text, esp_idf)
    assert results == [(0, "unnamed", OK, 1.5), (500, "unnamed", RangeStatus.REJECTED, None)]
    assert reading.assumed_period


@pytest.mark.parametrize(
    "text",
    [
        SCAN,
        FIELDS,
        SCAN.replace(",0,8,", ",0.0,8.0,"),
        SCAN.replace(">\n", ">\nms,m,m\n"),
        SCAN.replace(",", ";").replace(".", ","),
        SCAN.replace("#<Time", "# <Time"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_android_columns_are_found_by_name(read, text, encoding):
    results, reading = read(text, android, encoding)
    assert results == [
        (1000, A, OK, 4.321),
        (1200, B, RangeStatus.FAILURE, None),
        (1400, A, OK, -0.12),
    ]
    assert not reading.notes
    assert reading.skipped.total() == (text == FIELDS)


@pytest.mark.parametrize(
    ("time", "distance", "time_ms"),
    [
        ("1800000000123", "4500", 1_800_000_000_123),
        ("1800000000.123", "4.5", 1_800_000_000_123),
        ("2027-01-15T09:00:00.123+01:00", "4.5", 1_800_000_000_123),
        ("86123", "4500", 86_123),
    ],
)
def test_missing_units_are_inferred_aloud(read, time, distance, time_ms):
    results, reading = read(f"timestamp,bssid,distance\n{time},{A},{distance}\n", android)
    assert results == [(time_ms, A, OK, 4.5)]
    assert "the range has no unit" in reading.notes[0]


def test_with_no_times_a_round_ends_when_a_peer_recurs(read):
    results, _ = read(f"mac,range_cm\n{A},100\n{B},200\n{A},300\n", android)
    assert results == [(0, A, OK, 1.0), (0, B, OK, 2.0), (500, A, OK, 3.0)]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4.321", "far", "line 2: the range .*'far'"),
        ("1200", "noon", "line 3: 'noon' is not a time"),
        (f",8,0,{B}", "", "line 3: the row has 5 of the header's 8 cells"),
    ],
)
def test_a_bad_android_row_is_named(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(SCAN.replace(old, new), android)


@given(st.sampled_from([(ESP, esp_idf), (SCAN, android), (FIELDS, android)]), st.data())
def test_mangled_logs_give_results_or_a_message(tmp_path_factory, sample, data):
    text, importer = sample
    for _ in range(3):
        at = data.draw(st.integers(0, len(text)))
        patch = data.draw(st.text('0123456789-.,;|e"\n é', max_size=25))
        text = text[:at] + patch + text[at + data.draw(st.integers(0, 9)) :]
    (path := tmp_path_factory.getbasetemp() / "mangled").write_text(text)
    with contextlib.suppress(InputError):
        for result in importer.read(path, Reading()):
            assert (result.range_m is not None) == (result.status == OK)
            assert abs(result.host_ns) < 2**63
