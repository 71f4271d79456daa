import json

import pytest

from ftm_engine.formats.database import read_database
from ftm_engine.formats.venue_file import write_venue
from tests.capture.air import frame, pcap, stamped, tsft
from tests.capture.made_up_air import Air
from tests.capture.test_beacon import left


@pytest.fixture
def air(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "logs").mkdir()
    air = Air(5)
    air.write(tmp_path / "logs")
    write_venue(tmp_path / "logs" / "venue.toml", air.venue)
    return air


def run(ftm, *arguments):
    return ftm("normalize", "--venue", "logs/venue.toml", "-o", "out.csv", *arguments)


def test_a_folder_becomes_a_database_with_a_report(ftm, air, tmp_path):
    with (tmp_path / "logs" / "node2.jsonl").open("a") as log:
        log.write('{"type":"arr')
    report = json.loads(run(ftm, "logs", "--json").stdout)
    assert report["rows"] == len(read_database("out.csv").measurements) == len(air.receptions)
    assert report["left_out"] == {"skipped": {"torn line in logs/node2.jsonl": 1}}
    assert "out.csv: 160 broadcast rows, 40 of them the client's" in run(ftm, "logs").stdout


def test_saved_iw_output_with_no_times_states_its_period(ftm, air, tmp_path):
    line = "Target: 02:00:00:00:00:{}, status: 0, rtt: -2100 psec, distance: -31 cm\n"
    (tmp_path / "iw.txt").write_text((line.format("01") + line.format("77")) * 3)
    result = run(ftm, "iw.txt", "--period", "0.25")
    rows = read_database("out.csv").measurements
    assert (rows.time_ps / 1e12).tolist() == [0, 0.25, 0.5]
    assert rows.range_m == pytest.approx([-0.31] * 3, abs=0.01)
    assert "0.25 s apart" in result.stderr
    assert "MAC address 02:00:00:00:00:77" in result.stderr


def test_a_network_name_finds_its_station(ftm, air, tmp_path):
    with (tmp_path / "logs" / "venue.toml").open("w") as venue:
        venue.write('[[station]]\nid = 5\nname = "Hall"\nposition = [1, 2, 3]\n')
    (tmp_path / "rtt.csv").write_text("#<Time(ms)>,<Est. Range(m)>,<AP-SSID>\n250,4.5,Hall\n")
    run(ftm, "rtt.csv")
    assert (tmp_path / "out.csv").read_text() == "0.25,NaN,NaN,NaN,4.5,1.0,2.0,3.0,5\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("shopping list\n", "x: this is not a log of a known kind"),
        ("1,0,0,0,4.5,1,2,3,5\n", "x: this is a database CSV already"),
        ("", "x: nothing is logged here"),
        ("time_ms,bssid,range_m\n1,02:00:00:00:00:99,4\n", "MAC address 02:00:00:00:00:99"),
        ('{"type":"range","host_ns":1}\n', "x, line 1: this is not the header of a raw log"),
    ],
)
def test_with_no_rows_there_is_a_message_and_no_file(ftm, air, tmp_path, content, message):
    (tmp_path / "x").write_text(content)
    result = run(ftm, "x")
    assert result.exit_code == 1
    assert message in result.stderr
    assert not (tmp_path / "out.csv").exists()


def test_captures_are_merged_as_the_clients_and_a_stations(ftm, air, tmp_path):
    for name, header in [
        ("client", stamped),
        ("station", lambda n: stamped(n + 5)),
        ("tsft", tsft),
    ]:
        beacons = [header(n) + frame(number=n, report=[left(n - 1)]) for n in range(1, 5)]
        (tmp_path / name).write_bytes(pcap((10**18 + n, b) for n, b in enumerate(beacons)))
    run(ftm, "client", "--station", 2, "station")
    assert read_database("out.csv").measurements.rx.tolist() == [2, -1] * 3
    assert "--station" in run(ftm, "client", "station").stderr
    assert "steps of 1 µs, which is 300 m" in run(ftm, "tsft").stderr


def test_a_log_is_never_overwritten(ftm, air, tmp_path):
    before = (log := tmp_path / "logs" / "node1.jsonl").read_bytes()
    assert "would be lost" in run(ftm, "logs", "-o", log).stderr
    assert log.read_bytes() == before
