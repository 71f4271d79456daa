import json
import os
import socket
import subprocess
import time

import msgspec
import pytest
from pydantic import TypeAdapter

from ftm_engine.errors import FtmError
from ftm_engine.geodesy import to_geographic
from ftm_engine.venue import Origin
from ftmd.messages import Fix
from ftmd.outputs.fanout import MAX_WAITING_FIXES, Outputs
from ftmd.outputs.nmea import sentences
from ftmd.outputs.settings import OutputSettings

ORIGIN = Origin(latitude=-33.8568, longitude=151.2153, altitude=25, bearing=90)
NOON = 1_797_854_400.0


def fix(second=0.0, name="laptop", state="tracking"):
    return Fix(name, NOON + second, 10.0, 20.0, 1.5, 2.0, 0.5, 0.25, 0.0, state)


@pytest.fixture
def output():
    opened = []

    def start(origin=ORIGIN, **settings):
        opened.append(Outputs([TypeAdapter(OutputSettings).validate_python(settings)], origin))
        return opened[-1]

    yield start
    for outputs in opened:
        outputs.close()


@pytest.fixture
def serve(program):
    children = []

    def start(name, *arguments, **options):
        children.append(subprocess.Popen([program(name), *map(str, arguments)], **options))
        return children[-1]

    yield start
    for child in children:
        child.kill()
        child.communicate()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def eventually(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


def connect(port):
    try:
        return socket.create_connection(("127.0.0.1", port), timeout=30)
    except ConnectionRefusedError:
        return None


@pytest.mark.parametrize(
    ("latitude", "north_m", "east_m"), [(0, 110_574, 111_320), (45, 111_132, 78_847)]
)
def test_a_degree_has_its_known_length(latitude, north_m, east_m):
    origin = Origin(latitude=latitude, longitude=180, altitude=0)
    lat, lon, altitude_m = to_geographic(origin, (east_m / 1e4, north_m / 1e4, 0))
    assert (lat - latitude, lon + 180) == pytest.approx((1e-4, 1e-4), rel=2e-5)
    assert altitude_m == pytest.approx(0, abs=1e-3)


def test_the_bearing_turns_the_venue():
    latitude, longitude, altitude_m = to_geographic(ORIGIN, (0, 100, 2))
    assert latitude == pytest.approx(ORIGIN.latitude_deg, abs=1e-7)
    assert longitude - ORIGIN.longitude_deg == pytest.approx(100 / 92_546, rel=1e-3)
    assert altitude_m == pytest.approx(27, abs=0.01)


def test_json_lines_are_appended(output, tmp_path):
    for second in (0, 1):
        outputs = output(type="jsonl", path=tmp_path / "fixes.jsonl")
        outputs.send([fix(second, name='a"\nb')])
        outputs.close()
    lines = [json.loads(line) for line in (tmp_path / "fixes.jsonl").read_text().splitlines()]
    assert lines == [msgspec.structs.asdict(fix(second, name='a"\nb')) for second in (0, 1)]


def test_a_reader_that_stalls_holds_up_nothing(output, tmp_path):
    os.mkfifo(tmp_path / "fifo")
    outputs = output(type="jsonl", path=tmp_path / "fifo")
    for _ in range(3):
        outputs.send([fix()] * MAX_WAITING_FIXES)
    assert "too slow" in outputs.errors[0]


def test_a_failing_write_is_reported(output):
    outputs = output(type="jsonl", path="/dev/full")
    outputs.send([fix()])
    assert "No space left" in eventually(lambda: outputs.errors)[0]


def test_geojson(output, tmp_path):
    outputs = output(type="geojson", path=tmp_path / "now.geojson", trail=3)
    outputs.send([fix(tenth / 10) for tenth in range(100)])
    outputs.close()
    point, trail = json.loads((tmp_path / "now.geojson").read_text())["features"]
    latitude, longitude, altitude_m = to_geographic(ORIGIN, (10, 20, 1.5))
    assert point["geometry"]["coordinates"][:2] == pytest.approx([longitude, latitude], abs=1e-8)
    assert point["geometry"]["coordinates"][2] == pytest.approx(altitude_m, abs=1e-3)
    assert point["properties"]["time"] == NOON + 9.9
    assert (trail["geometry"]["type"], len(trail["geometry"]["coordinates"])) == ("LineString", 3)


def test_what_cannot_start_says_why(output, tmp_path):
    with pytest.raises(FtmError, match=r"Add an \[origin\] table"):
        output(origin=None, type="nmea")
    with pytest.raises(FtmError, match="jsonl output cannot start: No such file"):
        output(type="jsonl", path=tmp_path / "no/folder")
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(FtmError, match="in use"):
        output(type="nmea", port=taken.getsockname()[1])


def test_a_guess_is_no_fix_in_nmea():
    gga, _, rmc = sentences(fix(state="searching"), ORIGIN).decode().splitlines()
    assert (gga.split(",")[6], rmc.split(",")[2]) == ("0", "V")
    assert max(map(len, sentences(fix(), ORIGIN).splitlines(True))) <= 82


def test_a_real_gpsd_accepts_the_nmea(output, serve):
    ours, theirs = free_port(), free_port()
    outputs = output(type="nmea", port=ours)
    serve("gpsd", "--foreground", "--nowait", "--readonly", "-S", theirs, f"tcp://127.0.0.1:{ours}")
    reports, received, second = {}, b"", 0

    def has_a_fix():
        nonlocal received, second
        second += 1
        outputs.send([fix(second)])
        try:
            *lines, received = (received + watcher.recv(65536)).split(b"\n")
        except TimeoutError:
            return False
        reports.update((report["class"], report) for report in map(json.loads, lines))
        return "GST" in reports and {"altHAE", "time"} <= reports.get("TPV", {}).keys()

    with eventually(lambda: connect(theirs)) as watcher:
        watcher.sendall(b'?WATCH={"enable":true,"json":true}\n')
        watcher.settimeout(0.1)
        eventually(has_a_fix)
    latitude, longitude, _ = to_geographic(ORIGIN, (10, 20, 1.5))
    position, errors = reports["TPV"], reports["GST"]
    assert (position["lat"], position["lon"]) == pytest.approx((latitude, longitude), abs=2e-8)
    assert (position["mode"], position["altHAE"]) == (3, 26.5)
    assert position["time"].startswith("2026-12-21T12:")
    # The venue's x axis points south.
    assert (errors["lat"], errors["lon"], errors["alt"], errors["major"]) == (2, 0.5, 0.25, 2)


@pytest.fixture
def mosquitto(serve, program, tmp_path):
    """Starts a broker that knows the user `lab`, and gives it with its port."""
    port, passwords = free_port(), tmp_path / "passwords"
    subprocess.run(
        [program("mosquitto_passwd"), "-c", "-b", passwords, "lab", "s3cret"], check=True
    )
    as_root = "user root\n" * (os.geteuid() == 0)
    config = tmp_path / "mosquitto.conf"
    config.write_text(f"{as_root}listener {port} 127.0.0.1\npassword_file {passwords}\n")

    def start():
        broker = serve("mosquitto", "-c", config, stderr=subprocess.DEVNULL)
        eventually(lambda: connect(port)).close()
        return broker

    return port, start


def test_a_real_mosquitto_gets_the_fixes_even_across_its_restart(
    output, mosquitto, serve, tmp_path
):
    port, start_broker = mosquitto
    (tmp_path / "password").write_text("s3cret\n")
    login = {"username": "lab", "password_file": tmp_path / "password"}
    outputs = output(type="mqtt", host="127.0.0.1", port=port, qos=1, retain=True, **login)
    for second in (1, 2):
        sent = fix(second, name="a/b+#")
        eventually(lambda: outputs.send([sent]) or outputs.errors)  # noqa: B023
        broker = start_broker()
        options = "-h", "127.0.0.1", "-p", port, "-u", "lab", "-P", "s3cret", "-v", "-W", 60
        reader = serve("mosquitto_sub", *options, "-t", "ftmstack/+/+", stdout=subprocess.PIPE)
        expected = b"ftmstack/positions/a%2Fb%2B%23 " + msgspec.json.encode(sent) + b"\n"
        assert expected in reader.stdout
        eventually(lambda: outputs.send([sent]) or not outputs.errors)  # noqa: B023
        broker.kill()
        broker.wait()


def test_a_wrong_password_is_named(output, mosquitto):
    port, start_broker = mosquitto
    start_broker()
    outputs = output(type="mqtt", host="127.0.0.1", port=port, username="lab")
    eventually(lambda: outputs.send([fix()]) or "refuses (Not authorized)" in str(outputs.errors))
    assert "password_file" in outputs.errors[0]
