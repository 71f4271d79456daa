"""What the hub shows, and its life as a process."""

import contextlib
import http.client
import json
import signal
import socket
import time
from urllib.parse import quote

import msgspec
import pytest
from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

from ftm_capture.events import Arrival, Departure, Packet, RangeResult, RangeStatus, Stamp
from ftm_capture.events import StampSource as Source
from ftm_capture.rawlog import LogWriter
from ftm_engine.units import COUNTER_WRAP_PS
from ftmd.cli import main
from ftmd.hub import api
from ftmd.hub.fleet import Fleet
from ftmd.hub.network import Network
from ftmd.messages import NodeStatus, Report
from ftmd.tokens import create_tokens
from ftmd.uplink import Uplink
from tests.ftmd.hubs import a_fix, a_report, ask, hub_process, port_of, running_hub, wait_until

VENUE = """name = "Lab"
map = {image = "floor.png", x = [0, 10], y = [0, 5]}
station = [
    {id = 1, position = [0, 0, 2], name = "<script>"},
    {id = 2, position = [9, 0, 2]},
    {id = 4, position = [9, 4, 2], mac = "02:00:00:00:00:04"},
    {id = 5, position = [0, 4, 2]},
]
"""
DRIFT_PPM = {1: 20.0, 2: -5.0, 3: -15.0}


@pytest.fixture
def h(tmp_path):
    (tmp_path / "venue.toml").write_text(VENUE)
    (tmp_path / "floor.png").write_bytes(b"\x89PNG and so on")
    with running_hub(tmp_path, venue=tmp_path / "venue.toml", max_streams=2) as h:
        yield h


def send(h, *fixes):
    assert ask(h.url, "/api/v1/reports", a_report(fixes=msgspec.to_builtins(fixes))).status == 200


@contextlib.contextmanager
def stream(url, **headers):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port_of(url), 60)) as link:
        link.request("GET", "/api/v1/positions/stream", headers=headers)
        with link.getresponse() as response:
            yield response


def next_event(response):
    return next(json.loads(line[5:]) for line in response if line.startswith(b"data:"))


def beacons(resolution_ps=100):
    """Three stations whose counters wrap meanwhile. Station 2 hears every other beacon of 1."""

    def stamp(station, time_s):
        ps = round((time_s - 20) * (1e12 + DRIFT_PPM[station] * 1e6)) % COUNTER_WRAP_PS
        return Stamp(ps - ps % resolution_ps, Source.MOCK, resolution_ps)

    for number in range(100):
        for sender, receiver in [(1, 2), (2, 1), (3, 2)]:
            packet, time_s = Packet(sender, 1, number), number / 4 + sender / 100
            yield Departure(0, packet, stamp(sender, time_s))
            if sender != 1 or number % 2:
                yield Arrival(0, packet, receiver, 1, stamp(receiver, time_s), -50.0 - sender)


def test_positions_and_trails(h):
    odd = "a/{b} <script>?"
    send(h, *(a_fix(t, x=t, client=odd) for t in (100.0, 150.0, 200.0)), a_fix(7.0))
    positions = ask(h.url, "/api/v1/positions").json
    assert positions == msgspec.to_builtins([a_fix(200.0, 200.0, odd), a_fix(7.0)])
    trail = f"/api/v1/clients/{quote(odd, safe='')}/trail"
    assert [fix["x"] for fix in ask(h.url, trail).json] == [150, 200]
    assert [fix["x"] for fix in ask(h.url, f"{trail}?start=0&stop=150").json] == [100, 150]
    assert ask(h.url, f"{trail}?seconds=nan").status == 400
    assert ask(h.url, "/api/v1/clients/nobody/trail").status == 404


def test_the_stream_follows_the_positions_and_is_limited(h):
    with stream(h.url) as first, stream(h.url):
        assert next_event(first) == []
        send(h, a_fix(1.0))
        assert next_event(first) == ask(h.url, "/api/v1/positions").json != []
        third = ask(h.url, "/api/v1/positions/stream")
        assert (third.status, third.getheader("Retry-After")) == (429, "5")
    wait_until(lambda: h.hub.streams == 0)


def test_a_stream_that_is_not_read_is_dropped(h, monkeypatch):
    monkeypatch.setattr(api, "_STALLED_S", 0.2)
    monkeypatch.setattr(api, "_STREAM_PERIOD_S", 0.01)
    with stream(h.url):
        wait_until(
            lambda: (
                send(h, *(a_fix(time.time(), client=f"{i:200}") for i in range(2000)))
                or h.hub.streams == 0
            )
        )


def test_the_venue_and_only_a_picture_as_its_floor_plan(h, tmp_path):
    venue = ask(h.url, "/api/v1/venue").json
    assert (venue["name"], venue["station"][1]["position"]) == ("Lab", [9, 0, 2])
    image = ask(h.url, venue["map"]["image"])
    assert (image.getheader("Content-Type"), image.data) == ("image/png", b"\x89PNG and so on")
    (tmp_path / "floor.png").write_text("<svg>Not a picture.</svg>")
    assert "is not a PNG" in ask(h.url, venue["map"]["image"]).json["cause"]


def test_stations_show_health_links_and_drift(h, tmp_path):
    with LogWriter(tmp_path / "1.jsonl", 1) as log:
        log.write([*beacons(), RangeResult(0, "02:00:00:00:00:04", RangeStatus.SUCCESS, 3.0)])
    with Uplink(h.url, "one", tmp_path) as uplink:
        uplink.set_status(NodeStatus(station=1, radio_up=False))
        uplink.close(60)
    stations = {s["id"]: s for s in ask(h.url, "/api/v1/stations").json}
    assert [s["health"] for s in stations.values()] == ["degraded", "ok", "ok", "ok", "unknown"]
    assert (stations[1]["name"], stations[1]["node"]["name"]) == ("<script>", "one")
    assert stations[3]["position"] is None
    drifts = {station: stations[station]["drift_ppm"] for station in DRIFT_PPM}
    assert drifts == pytest.approx(DRIFT_PPM, abs=0.01)
    links = [(link["sender"], link["delivery"], link["rssi_dbm"]) for link in stations[2]["links"]]
    assert links == [(1, 0.5, -51), (3, 1, -53)]


def test_coarse_stamps_give_no_drift_and_silent_links_go():
    network = Network()
    network.feed(beacons(resolution_ps=10**9), now_s=0)
    assert [link.drift_ppm for link in network.links(now_s=1)] == [None] * 3
    assert network.links(now_s=99) == []


def test_a_nodes_clock_offset_ignores_delay_and_follows_a_step():
    fleet = Fleet([])

    def offset_s(now, node_time):
        report = Report(node="n", version="1", time=node_time, status=NodeStatus())
        return fleet.hear(report, "store", now).clock_offset_s

    assert offset_s(100, 130) == 30
    assert offset_s(101.8, 131) == pytest.approx(30, abs=0.01)
    assert offset_s(102, 102) == 0
    assert fleet.nodes()[0].health == "offline"


def test_metrics_count_and_take_no_label_from_a_request(h):
    send(h, a_fix(1.0, client="zebra"), a_fix(2.0, client="zebra"))
    ask(h.url, "/api/v1/clients/zebra/trail")
    ask(h.url, "/api/zebra")
    text = ask(h.url, "/metrics").data.decode()
    families = text_string_to_metric_families(text)
    values = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
    assert values["ftmd_fixes_total",] == 2
    assert values["ftmd_nodes", "ok"] == 1
    assert values["ftmd_requests_total", "/api/v1/clients/{id}/trail", "200"] == 1
    assert "zebra" not in text


def test_the_process_notifies_reloads_and_stops_cleanly(tmp_path):
    (folder := tmp_path / "etc").mkdir()
    tokens = [path.read_text().strip() for path in create_tokens(folder)]
    (folder / "venue.toml").write_text('name = "Old"')
    (folder / "hub.toml").write_text(
        'venue = "venue.toml"\nnode_token_file = "node.token"\nviewer_token_file = "viewer.token"'
    )

    def reload():
        hub.send_signal(signal.SIGHUP)
        for word in (b"RELOADING=1", b"READY=1"):
            wait_until(lambda word=word: word in systemd.recv(4096))

    def venue_name(token):
        return ask(hub.url, "/api/v1/venue", Authorization=f"Bearer {token}").json.get("name")

    systemd = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    systemd.bind(str(tmp_path / "notify"))
    systemd.settimeout(60)
    env = {"NOTIFY_SOCKET": str(tmp_path / "notify"), "WATCHDOG_USEC": "30000000"}
    with systemd, hub_process(tmp_path, "--config", "etc/hub.toml", env=env) as hub:
        assert hub.url.startswith("http://127.0.0.1:")
        assert b"READY=1" in systemd.recv(4096)
        assert b"WATCHDOG=1" in systemd.recv(4096)
        assert ask(hub.url, "/healthz", Authorization=f"Bearer {tokens[0]}\x01").status == 400
        (folder / "venue.toml").write_text("name = ")
        reload()
        assert venue_name(tokens[1]) == "Old"
        (folder / "venue.toml").write_text('name = "New"')
        (folder / "viewer.token").write_text(new := "n" * 20)
        with stream(hub.url, Authorization=f"Bearer {tokens[1]}") as revoked:
            assert next_event(revoked) == []
            reload()
            revoked.read()  # Returns only once the hub ends it.
        assert (venue_name(tokens[1]), venue_name(new)) == (None, "New")
        with stream(hub.url, Authorization=f"Bearer {new}"):
            hub.terminate()
            assert hub.wait(60) == 0
        wait_until(lambda: b"STOPPING=1" in systemd.recv(4096))
    log = (tmp_path / "hub.log").read_text()
    assert "not valid TOML" in log
    assert not [secret for secret in (*tokens, new, "Traceback") if secret in log]
    assert [path.name for path in folder.glob("ftmd-hub*")] == ["ftmd-hub.sqlite"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--port PORT", "Address already in use. Choose another --port"),
        ("--store no/such/store", "writable folder"),
        ("--venue missing.toml", "missing.toml"),
        ("--tls-key venue.toml", "Add --tls-cert"),
        ("--tls-cert venue.toml", "PEM files"),
        ("--config venue.toml", "venue.toml, line 1: there is no setting 'name'"),
    ],
)
def test_a_bad_start_ends_on_one_clear_message(h, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    arguments = ["hub", "--port", "0", *options.replace("PORT", str(port_of(h.url))).split()]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 1
    assert message in result.stderr
