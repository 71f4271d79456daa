import itertools

import pydantic
import pytest

from ftm_capture.backends.mock import Medium
from ftm_capture.backends.mock.faults import Fault
from ftm_capture.backends.mock.port import Heard
from ftm_capture.events import Arrival, RangeStatus
from ftm_capture.radio import Channel, RadioConfig, RadioError, RadioLostError, Target
from ftm_engine.sim import Scenario, ideal_channel
from ftm_engine.units import CLIENT
from tests.capture.air import beacon

NODES = (1, 2, 3, CLIENT)
EVERY_LINK = set(itertools.permutations(NODES, 2))
TARGET = Target("02:00:00:00:00:01", Channel(5180))


@pytest.fixture
def medium():
    stations = [{"id": i, "position": (i, 0, 2), "mac": f"02:00:00:00:00:0{i}"} for i in (1, 2, 3)]
    return Medium(Scenario(venue={"station": stations}, channel=ideal_channel()))


def links(medium, frames=1):
    """A (sender, receiver) for each frame that arrives when every node sends."""
    ports = {node: medium.attach(node) for node in NODES}
    for node in NODES * frames:
        ports[node].transmit(str(node).encode())
    heard = [
        (int(got.body), node)
        for node, port in ports.items()
        for got in port.receive(0)
        if isinstance(got, Heard)
    ]
    for port in ports.values():
        port.close()
    return heard


@pytest.mark.parametrize(
    ("fault", "is_cut"),
    [
        (Fault(kind="deaf", stations=[2]), lambda tx, rx: rx == 2),
        (Fault(kind="deaf", clients=[0]), lambda tx, rx: rx == CLIENT),
        (Fault(kind="mute", stations=[2]), lambda tx, rx: tx == 2),
        (Fault(kind="mute"), lambda tx, rx: True),
        (Fault(kind="loss", stations=[3], share=1), lambda tx, rx: 3 in (tx, rx)),
        (Fault(kind="partition", stations=[1, 2]), lambda tx, rx: (tx in (1, 2)) != (rx in (1, 2))),
    ],
)
def test_a_fault_cuts_just_its_links_for_just_its_time(medium, fault, is_cut):
    medium.inject(fault.model_copy(update={"at_s": 5, "duration_s": 2}))
    medium.advance(4.9)
    assert set(links(medium)) == EVERY_LINK
    medium.advance(0.2)
    assert set(links(medium)) == {link for link in EVERY_LINK if not is_cut(*link)}
    medium.advance(2)
    assert set(links(medium)) == EVERY_LINK


def test_loss_takes_its_share(medium):
    medium.inject(Fault(kind="loss", share=0.3))
    assert len(links(medium, frames=100)) / 1200 == pytest.approx(0.7, abs=0.05)


def test_mending_one_node_leaves_the_others_broken(medium):
    medium.inject(Fault(kind="mute", stations=[1, 2]))
    medium.inject(Fault(kind="mend", stations=[1]))
    assert {sender for sender, _ in links(medium)} == {1, 3, CLIENT}
    medium.inject(Fault(kind="mend"))
    assert set(links(medium)) == EVERY_LINK


@pytest.mark.parametrize("kind", ["deaf", "mute", "partition"])
def test_ranging_needs_both_directions(medium, kind):
    medium.attach(1).respond(TARGET.channel)
    client = medium.open(RadioConfig())
    medium.inject(Fault(kind=kind, stations=[1], duration=1))
    for status in (RangeStatus.NO_RESPONSE, RangeStatus.SUCCESS):
        client.measure([TARGET])
        assert [result.status for result in client.poll(1)] == [status]
        medium.advance(1)


def test_a_vanished_interface_comes_back_with_its_counter_reset(medium):
    port = medium.attach(1)
    medium.inject(Fault(kind="vanish", stations=[1], duration=3))
    for use in (lambda: port.receive(0), lambda: medium.attach(1)):
        with pytest.raises(RadioLostError, match="vanished"):
            use()
    medium.advance(3)
    (port := medium.attach(1)).transmit(b"")
    assert port.receive(0)[0].counter_ps == pytest.approx(3e12, rel=1e-4)


def test_coarse_stamps_say_that_they_are(medium):
    station, client = medium.open(RadioConfig(node=1, boot=1)), medium.open(RadioConfig())
    medium.inject(Fault(kind="coarse", clients=[0], duration=1))
    for number, step_ps in enumerate([10**6, 100]):
        station.send(beacon(1, number))
        [toa] = [event.toa for event in client.poll(0) if isinstance(event, Arrival)]
        assert (toa.resolution_ps, toa.ps % step_ps) == (step_ps, 0)
        assert client.capabilities.resolution_ps == step_ps
        assert station.poll(0)[0].tod.resolution_ps == 100
        medium.advance(1)


def test_a_fault_for_an_unknown_node_is_refused_at_once(medium):
    with pytest.raises(RadioError, match="no station 9"):
        medium.inject(Fault(kind="reset", stations=[9], at=100))
    with pytest.raises(RadioError, match="no client 1"):
        medium.inject(Fault(kind="reset", clients=[1]))


@pytest.mark.parametrize(
    "settings",
    [
        {"kind": "deaf", "share": 0.1},
        {"kind": "loss", "resolution_ps": 10},
        {"kind": "reset", "duration": 1},
        {"kind": "partition"},
    ],
)
def test_a_setting_that_would_do_nothing_is_refused(settings):
    with pytest.raises(pydantic.ValidationError):
        Fault(**settings)
