import math
from types import SimpleNamespace

import pytest

from ftm_capture.backends import open_radio
from ftm_capture.radio import RadioConfig, RadioError
from ftm_engine.units import CLIENT
from tests.capture.made_up_air import Air, shifted


@pytest.fixture
def clock(monkeypatch):
    """The replay's host clock, which moves only while it sleeps."""
    clock = SimpleNamespace(s=0.0, monotonic=lambda: clock.s)
    clock.sleep = lambda s: setattr(clock, "s", clock.s + s + 1e-9)
    monkeypatch.setattr("ftm_capture.backends.replay.time", clock)
    return clock


def play(path, **config):
    radio, events = open_radio("replay", RadioConfig(device=str(path), **config)), []
    with pytest.raises(EOFError):  # noqa: PT012
        while True:
            events += (due := radio.poll(0.05))
            assert not due or radio.now_ns() >= due[-1].host_ns
    return events, radio


@pytest.mark.parametrize("speed", [0.5, 20, math.inf])
@pytest.mark.parametrize("step_s", [0, -3600])
def test_a_log_is_played_whole_at_its_speed(tmp_path, clock, speed, step_s):
    air = Air(10, relay=True)
    log = shifted(air.logs[CLIENT], step_s, after_s=5)
    events, radio = play(air.write(tmp_path, {CLIENT: log})[0], speed=speed)
    assert events == log
    assert clock.s == pytest.approx(10 / speed, rel=0.05)
    assert (radio.capabilities.hears, radio.capabilities.resolution_ps) == (True, 100)


def test_a_folder_plays_the_log_of_the_configured_node(tmp_path):
    air = Air(3)
    air.write(tmp_path)
    assert play(tmp_path, node=2, speed=math.inf)[0] == air.logs[2]
    with pytest.raises(RadioError, match="no log of node 9"):
        open_radio("replay", RadioConfig(device=str(tmp_path), node=9))


def test_another_programs_log_is_played_and_a_poll_keeps_its_time_out(tmp_path, clock):
    (path := tmp_path / "rtt.csv").write_text("time_s,ssid,range_m\n0,a,1.5\n60,a,2.5\n")
    radio = open_radio("replay", RadioConfig(device=str(path)))
    assert radio.capabilities.ranges
    assert [event.range_m for event in radio.poll(1)] == [1.5]
    assert radio.poll(2) == []
    assert radio.now_ns() == pytest.approx(2e9)
