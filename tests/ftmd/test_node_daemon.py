"""The daemons' own code in this process, on mock time."""

import dataclasses
import logging
import resource
import shutil
import time
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace
from PIL import Image, ImageDraw

from ftm_capture.backends.mock import Medium
from ftm_capture.backends.mock.faults import Fault
from ftm_capture.backends.nl80211.device import ALL_PEERS, Device
from ftm_capture.events import Announcement, Arrival, Departure
from ftm_capture.lci import decode_lci
from ftm_capture.radio import Capabilities, Channel, RadioConfig, RadioError, Target
from ftm_capture.rawlog import read_log
from ftm_engine.formats.venue_file import write_venue
from ftm_engine.sim import Scenario, grid_venue, ideal_channel
from ftm_engine.venue import Map, Origin, Venue
from ftm_tools.benchmarks.mock_time import MockTime, beaconing_medium
from ftmd.node.bsta import Bsta
from ftmd.node.config import BstaConfig, CstaConfig
from ftmd.node.csta import Csta
from ftmd.node.daemon import Daemon
from ftmd.node.outlets import Outlets
from ftmd.node.radios import choose_mode
from ftmd.service import Service
from tests.capture.fake_kernel import HEADER, FakeKernel
from tests.capture.test_doctor import AX200, host_with

CHANNEL = Channel(5180, 80)
SEND = Outlets.send
MOCK = '[radio]\nbackend = "mock"\ndevice = "air"\n'


def a_venue(offset_m=0.0):
    stations = [
        {"id": s.id, "position": s.position_m, "mac": f"02:00:00:00:00:0{s.id}"}
        | {"frequency": 5180, "width": 80, "calibration": [{"offset": offset_m}]}
        for s in grid_venue().stations
    ]
    return Venue.model_validate({"client_height": 1.4, "station": stations})


class Rig:
    """One daemon among mock stations, with a script of things to do at given times."""

    def __init__(self, folder, monkeypatch):
        self.folder, self.path = folder, folder / "node.toml"
        self.logs, self.venue = folder / "logs/node", folder / "venue.toml"
        self.fixes, self.statuses, self.opened_s = [], [], []
        self.wrap = lambda radio: radio
        write_venue(self.venue, a_venue())
        clock = SimpleNamespace(monotonic=lambda: 1000 + self.medium.elapsed_s)
        monkeypatch.setattr("ftmd.node.daemon.time", clock)
        monkeypatch.setattr(Outlets, "send", lambda _, fixes: self.fixes.extend(fixes))
        monkeypatch.setattr(Outlets, "report", lambda _, status: self.statuses.append(status))

    def air(self, mode="broadcast", without=()):
        scenario = Scenario(seed=2, venue=a_venue(), channel=ideal_channel(noise_m=0.3))
        self.medium = beaconing_medium(scenario) if mode == "broadcast" else Medium(scenario)
        for station in scenario.venue.positions if mode == "two-way" else ():
            if station not in without:
                self.medium.open(RadioConfig(node=station)).respond(CHANNEL)
        return self.medium

    def configure(self, top="", tables=""):
        self.path.write_text(f'venue = "venue.toml"\n{top}\n{MOCK}{tables}\n')

    def reload(self, top="", tables=""):
        self.configure(top, tables)
        self.service.reload_asked = True

    def run(self, end_s, script=None, role=(CstaConfig, Csta)):
        waiting = sorted((script or {}).items())

        def each_turn():
            while waiting and waiting[0][0] <= self.medium.elapsed_s:
                waiting.pop(0)[1]()

        def opener(_, config):
            self.opened_s.append(self.medium.elapsed_s)
            self.radio_config = config
            return self.wrap(self.medium.open(config))

        self.service = MockTime(self.medium, end_s, each_turn)
        Daemon(self.path, *role, self.service, opener).run()

    def errors_m(self, fixes):
        host_ns = np.array([round(fix.time * 1e9) for fix in fixes])
        at_m = np.array([(fix.x, fix.y) for fix in fixes])
        return np.linalg.norm(at_m - self.medium.true_position_m(host_ns)[:, :2], axis=1)

    def replayed(self, ftm, run, *options):
        database, parts = self.folder / "database.csv", self.logs.glob(f"{run:06}-*.jsonl")
        result = ftm("normalise", *parts, "--venue", self.venue, "-o", database)
        assert result.exit_code == 0, result.output
        return ftm("locate", database, "--venue", self.venue, *options).stdout.splitlines()[1:]


def live(folder, run=1):
    parts = sorted(folder.glob(f"{run:06}-*.fixes.csv"))
    return [line for part in parts for line in part.read_text().splitlines()[1:]]


class Changed:
    """A radio with some of its behaviour replaced."""

    def __init__(self, radio, **changes):
        self._radio = radio
        vars(self).update(changes)

    def __getattr__(self, name):
        return getattr(self._radio, name)


@pytest.fixture
def rig(tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    return Rig(tmp_path, monkeypatch)


@pytest.mark.parametrize(
    ("mode", "tracking", "options"),
    [
        ("broadcast", "", ()),
        ("broadcast", "lag = 2\nheight = 1.2", ("--lag", 2, "--height", 1.2)),
        ("broadcast", "wake = 1", ()),
        ("two-way", "", ()),
        ("two-way", 'method = "reference"', ("--method", "reference")),
    ],
)
def test_replay_gives_the_live_fixes_across_rotation_and_a_reset(rig, ftm, mode, tracking, options):
    medium = rig.air(mode)
    write_venue(rig.venue, a_venue(offset_m=0.1))
    quota_mb = 3 if mode == "broadcast" else 0.2
    tables = f"[log]\nquota_mb = {quota_mb}\n[tracking]\n{tracking}"
    rig.configure(f'mode = "{mode}"', tables)
    rig.run(25, {12: lambda: medium.inject(Fault(kind="reset", clients=[0]))})

    parts = sorted(rig.logs.glob("*.jsonl"))
    assert len(parts) >= 3
    assert len(rig.opened_s) == 2
    assert len(live(rig.logs)) == len(rig.fixes) > 200
    assert live(rig.logs) == rig.replayed(ftm, 1, *options)
    assert np.median(rig.errors_m(rig.fixes[-100:])) < 1.5

    (rig.folder / "run.jsonl").write_bytes(b"".join(part.read_bytes() for part in parts))
    replay = rig.folder / "replay.toml"
    radio = '[radio]\nbackend = "replay"\ndevice = "run.jsonl"\nspeed = 1e9\n'
    replay.write_text(f'venue = "venue.toml"\n{radio}[tracking]\n{tracking}')
    Daemon(replay, CstaConfig, Csta, MockTime(medium, float("inf"), lambda: None)).run()
    assert live(rig.folder / "logs/replay") == live(rig.logs)


def test_a_method_that_needs_the_floor_plan_runs_live(rig):
    walls = Image.new("L", (300, 200), 255)
    ImageDraw.Draw(walls).rectangle((10, 10, 290, 190), outline=0, width=4)
    walls.save(rig.folder / "floor.png")
    plan = Map(image=rig.folder / "floor.png", x=(-5, 25), y=(-5, 15))
    write_venue(rig.venue, a_venue().model_copy(update={"map": plan}))
    rig.air("two-way")
    rig.configure('mode = "two-way"', '[tracking]\nmethod = "particle-graph"')
    rig.run(5)
    assert len(rig.fixes) > 10


def test_a_listening_client_sends_nothing_and_needs_no_venue(rig):
    def refuse(*_):
        pytest.fail("the client transmitted")

    rig.air()
    rig.wrap = lambda radio: Changed(radio, send=refuse, measure=refuse, respond=refuse)
    rig.path.write_text(MOCK)
    rig.run(12)
    assert np.median(rig.errors_m(rig.fixes[-50:])) < 1
    assert rig.statuses[-1].errors == ()


def test_a_client_that_wakes_once_a_second_dates_its_fixes_by_when_the_beacons_came(rig):
    """A real host stamps a frame with the time at which it reads it."""
    wakings_s = set()

    def stamped_late(radio):
        def poll(timeout_s):
            wakings_s.add(rig.medium.elapsed_s)
            return [replace(event, host_ns=radio.now_ns()) for event in radio.poll(timeout_s)]

        return Changed(radio, poll=poll)

    rig.air()
    rig.configure()
    rig.run(20)
    awake, rig.fixes, rig.wrap = rig.fixes, [], stamped_late
    rig.air()
    rig.configure(tables="[tracking]\nwake = 1")
    rig.run(20)
    assert len(wakings_s) == 20
    for early, late in zip(awake[200:300], rig.fixes[200:300], strict=True):
        assert (late.x, late.y) == pytest.approx((early.x, early.y), abs=0.2)
        assert late.time == pytest.approx(early.time, abs=0.1)


def test_each_restart_and_each_reload_of_the_tracker_is_a_run_that_replays(rig, ftm):
    rig.air()
    rig.configure()
    rig.run(8)
    script = {
        11: lambda: rig.reload(tables="[log]\nquota_mb = 500"),
        16: lambda: rig.reload(tables="[tracking]\nlag = 1"),
    }
    rig.run(24, script)
    assert len(rig.opened_s) == 3
    assert not list(rig.logs.glob("000004*"))
    for run, options in (1, ()), (2, ()), (3, ("--lag", 1)):
        assert live(rig.logs, run) == rig.replayed(ftm, run, *options) != []


@pytest.mark.parametrize(
    ("top", "tables", "cause"),
    [
        ("mode = 3", "", "line 2"),
        ('name = "other"', "", "Restart it"),
        ("", '[tracking]\nmethod = "reference"\nlag = 1', "cannot smooth"),
        ("", '[hub]\nurl = "http://127.0.0.1:1"\ntoken_file = "absent"', "absent"),
    ],
)
def test_a_bad_reload_keeps_the_old_settings_and_says_so(rig, caplog, top, tables, cause):
    rig.air()
    rig.configure()
    rig.run(8, {2: lambda: rig.reload(top, tables), 6: rig.reload})
    (error,) = {error for status in rig.statuses for error in status.errors}
    assert error.startswith("the old settings stay")
    assert cause in error
    assert caplog.messages.count(error) == 1
    assert rig.statuses[-1].errors == ()
    assert len(rig.opened_s) == 1
    assert rig.fixes


def test_a_reload_moves_the_outputs_or_keeps_the_old_ones(rig, monkeypatch):
    monkeypatch.setattr(Outlets, "send", SEND)
    output = '[[output]]\ntype = "jsonl"\npath = "{}"'.format
    rig.air()
    rig.configure(tables=output("a.jsonl"))
    script = {
        6: lambda: rig.reload(tables=output("absent/b.jsonl")),
        9: lambda: rig.reload(tables=output("b.jsonl")),
    }
    rig.run(12, script)
    first, second = ((rig.folder / name).read_text().count("\n") for name in ("a.jsonl", "b.jsonl"))
    assert first > second > 0
    assert first + second == len(live(rig.logs))
    assert any("absent/b.jsonl" in error for status in rig.statuses for error in status.errors)


def test_an_absent_interface_is_retried_ever_more_slowly_until_it_comes(rig, caplog):
    rig.air().inject(Fault(kind="vanish", clients=[0], duration=15))
    rig.medium.advance(0.01)
    rig.configure()
    rig.run(28)
    assert np.diff(rig.opened_s) == pytest.approx([0.25, 0.5, 1, 2, 4, 5, 5], abs=0.01)
    assert caplog.text.count("The node keeps trying") == 1
    assert (rig.statuses[1].radio_up, rig.statuses[-1].radio_up) == (False, True)
    assert rig.fixes[-1].state == "tracking"


def test_auto_ranges_when_the_stamps_are_coarse_and_says_why(rig, caplog):
    rig.air("two-way").inject(Fault(kind="coarse", clients=[0]))
    rig.medium.advance(0.01)
    rig.configure()
    rig.run(5)
    assert "two-way mode. Broadcast is ruled out" in caplog.text
    assert "1 µs, which is 300 m" in caplog.text
    assert rig.fixes


@pytest.mark.parametrize("admitted", [True, False])
def test_coarse_stamps_give_no_fix_and_the_reason(rig, admitted):
    def rounded(event):
        if not isinstance(event, Arrival) or event.receiver != -1:
            return event
        return replace(event, toa=replace(event.toa, ps=event.toa.ps // 10**6 * 10**6))

    rig.air()
    if admitted:
        rig.medium.inject(Fault(kind="coarse", clients=[0]))
    else:
        rig.wrap = lambda radio: Changed(radio, poll=lambda s: list(map(rounded, radio.poll(s))))
    rig.configure('mode = "broadcast"')
    rig.run(10)
    assert not rig.fixes
    assert not live(rig.logs)
    assert "1 µs, which is 300 m" in rig.statuses[-1].errors[0]


@pytest.mark.parametrize(
    ("mode", "without", "cause"),
    [("auto", (), 'set mode = "two-way"'), ("two-way", (3, 4, 5, 6), "at least 3")],
)
def test_a_client_with_no_fix_says_what_to_check(rig, mode, without, cause):
    rig.air("two-way", without)
    rig.configure(f'mode = "{mode}"')
    rig.run(18)
    assert not rig.fixes
    assert cause in rig.statuses[-1].errors[0]


def test_stations_all_stated_at_one_place_give_no_fix(rig):
    stations = [s.model_copy(update={"position_m": (0, 0, 2)}) for s in a_venue().stations]
    write_venue(rig.venue, Venue(station=stations))
    rig.air("two-way")
    rig.configure('mode = "two-way"')
    rig.run(18)
    assert not rig.fixes
    assert "the same x and y" in rig.statuses[-1].errors[0]


def test_the_trackers_notices_are_logged(rig, caplog):
    medium = rig.air()
    rig.configure()
    rig.run(30, {8: lambda: medium.inject(Fault(kind="deaf", clients=[0], duration=15))})
    notices = [message for message in caplog.messages if message.startswith("row ")]
    assert len(notices) == rig.statuses[-1].counters["notices"] > 0


@pytest.fixture
def limit_files():
    """Make writes fail past a size, as they would on a full disk."""
    old = resource.getrlimit(resource.RLIMIT_FSIZE)
    yield lambda size: resource.setrlimit(resource.RLIMIT_FSIZE, (size or old[0], old[1]))
    resource.setrlimit(resource.RLIMIT_FSIZE, old)


@pytest.mark.parametrize("held_bytes", [1 << 22, 1000])
def test_tracking_outlasts_a_full_disk(rig, ftm, monkeypatch, limit_files, held_bytes):
    monkeypatch.setattr("ftm_capture.rawlog._HELD_BYTES", held_bytes)
    rig.air()
    rig.configure()
    rig.run(22, {6: lambda: limit_files(250_000), 14: lambda: limit_files(None)})
    assert any("cannot write" in error for status in rig.statuses for error in status.errors)
    assert rig.statuses[-1].errors == ()
    assert max(np.diff([fix.time for fix in rig.fixes])[:200]) < 1
    first, replayed = live(rig.logs), rig.replayed(ftm, 1)
    if held_bytes > 1000:
        assert first == replayed
    else:
        assert rig.statuses[-1].counters["unlogged_events"] > 0
        assert first == replayed[: len(first)] != []
        assert live(rig.logs, 2) == rig.replayed(ftm, 2) != []


def station_rig(rig, top="", tables=""):
    rig.medium = Medium(Scenario(venue=a_venue(), channel=ideal_channel()))
    rig.configure(f"station = 1\n{top}", tables)
    return rig.medium.open(RadioConfig())


def test_a_station_beacons_at_its_rate_and_under_a_new_boot_after_a_reload(rig):
    client = station_rig(rig, tables="[beacon]\nrate = 5")
    rig.run(20, {10: lambda: rig.reload("station = 1", "[beacon]\nrate = 2")}, (BstaConfig, Bsta))
    heard = [event.packet for event in client.poll(0) if isinstance(event, Arrival)]
    boots = [packet.boot for packet in heard]
    assert boots == sorted(boots)
    assert [boots.count(boot) for boot in sorted(set(boots))] == pytest.approx([50, 20], abs=2)
    logged = [event for part in sorted(rig.logs.glob("*.jsonl")) for event in read_log(part)]
    assert {type(event) for event in logged} == {Departure, Announcement}
    sent = [event.packet for event in logged if isinstance(event, Departure)]
    assert set(sent) <= set(heard)
    assert len(sent) >= len(heard) - 2


def test_a_station_logs_and_shares_what_it_hears(rig):
    scenario = Scenario(venue=a_venue(), channel=ideal_channel())
    rig.medium = beaconing_medium(scenario, without=[1])
    client = rig.medium.open(RadioConfig())
    rig.configure("station = 1")
    rig.run(3, role=(BstaConfig, Bsta))
    logged = [e for e in read_log(rig.logs / "000001-0001.jsonl") if isinstance(e, Arrival)]
    assert {(e.receiver, e.packet.station) for e in logged} == {(1, s) for s in range(2, 7)}
    shared = {e.toa.ps for e in client.poll(0) if isinstance(e, Arrival) and e.receiver == 1}
    assert {e.toa.ps for e in logged[:-10]} <= shared


def test_a_responder_answers_again_after_a_firmware_reset(rig):
    client = station_rig(rig, 'mode = "two-way"')
    origin = Origin(latitude=48.1, longitude=11.5)
    write_venue(rig.venue, a_venue().model_copy(update={"origin": origin}))

    def ask():
        client.measure([Target("02:00:00:00:00:01", CHANNEL)])

    rig.run(4, {1: ask, 2: lambda: rig.medium.restart(1), 3: ask}, (BstaConfig, Bsta))
    assert [result.status for result in client.poll(0)] == ["success", "success"]
    assert rig.statuses[-1].counters["radio_losses"] == 1
    place = decode_lci(rig.radio_config.lci)
    assert (place.latitude_deg, place.altitude_m) == pytest.approx((48.1, 2.2), abs=0.01)


def test_a_station_that_hears_no_other_says_so(rig):
    station_rig(rig)
    rig.run(17, role=(BstaConfig, Bsta))
    assert "no other station is heard" in rig.statuses[-1].errors[0]


def test_a_replay_that_cannot_work_ends_with_its_cause(rig):
    rig.air()
    rig.configure()
    rig.run(1)
    shutil.move(rig.logs, rig.folder / "recorded")
    radio = '[radio]\nbackend = "replay"\ndevice = "recorded"'
    rig.path.write_text(f'venue = "venue.toml"\nmode = "two-way"\n{radio}')
    with pytest.raises(RadioError, match="cannot range"):
        Daemon(rig.path, CstaConfig, Csta, Service()).run()


class Steps(Service):
    """Goes on with a generator each time that the condition which it yields holds."""

    def __init__(self, steps):
        super().__init__()
        self._steps, self._condition, self._end = steps, lambda: True, time.monotonic() + 120

    def feed(self):
        assert time.monotonic() < self._end
        if not self.stop_asked and self._condition():
            self._condition = next(self._steps, None)
            self.stop_asked = self._condition is None


@pytest.mark.parametrize("role", ["bsta", "csta"])
def test_auto_finds_the_card_and_comes_back_when_it_is_plugged_in_again(
    tmp_path, monkeypatch, caplog, need, role
):
    """On the nl80211 back end: a station with fine stamps, and a client with a stock card."""
    need(HEADER.is_file(), "the kernel's headers (linux-libc-dev) are not installed")
    caplog.set_level(logging.INFO)
    write_venue(tmp_path / "venue.toml", a_venue())
    path = tmp_path / "node.toml"
    path.write_text('venue = "venue.toml"\n' + "station = 1" * (role == "bsta"))
    stamping = dataclasses.replace(AX200, device=Device(stamped_peers=ALL_PEERS))
    card, made = (stamping, (BstaConfig, Bsta)) if role == "bsta" else (AX200, (CstaConfig, Csta))

    def steps():
        work = kernel.sent if role == "bsta" else kernel.measurements
        yield lambda: work
        kernel.unplug()
        yield lambda: "There is no Wi-Fi card" in caplog.text
        kernel.interfaces, done = ("wlan0",), len(work)
        yield lambda: len(work) > done

    with FakeKernel(peers={"02:00:00:00:00:01": 5.0}) as kernel:
        monkeypatch.setattr(
            "ftm_capture.doctor.facts.gather_facts",
            lambda _: host_with(*[card] * len(kernel.interfaces)),
        )
        Daemon(path, *made, Steps(steps())).run()
    said = {
        "bsta": "nl80211 wlan0, in broadcast mode. The driver offers hardware timestamps",
        "csta": "nl80211 wlan0, in two-way mode. The card has no hardware timestamps",
    }
    assert caplog.text.count(said[role]) == 2


FINE = Capabilities(ranges=True, responds=True, sends=True, hears=True, resolution_ps=100)


@pytest.mark.parametrize(
    ("changes", "for_client", "for_station"),
    [
        ({}, "broadcast", "broadcast"),
        ({"resolution_ps": None}, "broadcast", "broadcast"),
        ({"resolution_ps": 10**6}, "two-way", "two-way"),
        ({"resolution_ps": 10**6, "responds": False}, "two-way", "broadcast"),
        ({"sends": False}, "broadcast", "two-way"),
        ({"hears": False}, "two-way", "two-way"),
    ],
)
def test_auto_picks_the_best_mode(changes, for_client, for_station):
    can = dataclasses.replace(FINE, **changes)
    assert choose_mode(can, True, "auto")[0] == for_client
    assert choose_mode(can, False, "auto")[0] == for_station


@pytest.mark.parametrize("wish", ["auto", "broadcast", "two-way"])
def test_a_radio_that_can_do_nothing_is_refused(wish):
    with pytest.raises(RadioError, match="ftm doctor"):
        choose_mode(Capabilities(), True, wish)
