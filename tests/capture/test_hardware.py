"""`pytest --hardware` with no card. The kernel lab runs it on two radios."""

from types import SimpleNamespace

import pytest

from ftm_capture.doctor.facts import Card, Host
from tests.capture import cards, fake_iw
from tests.capture.hardware import without_names


def test_a_cause_loses_its_names_addresses_and_folders():
    text = "wlx00c0ca123456: Overlapping BSS: A4:2b:B0:01:02:03 in '/home/a b/bin/iw', 20/40 MHz"
    cleaned = without_names(text, {"station": "wlx00c0ca123456"})
    assert cleaned == "STATION: Overlapping BSS: ADDRESS in 'iw', 20/40 MHz"


@pytest.mark.parametrize(
    ("change", "about", "message"),
    [
        ({"station": "wlan0"}, [], "name two cards.*has wlan0, wlan1"),
        ({"station": "wlan7"}, [], "name two cards"),
        ({"distance": None}, [], "metres between"),
        ({"frequency": 2413}, [], "not a Wi-Fi channel"),
        ({}, ["\ttype managed", "\tssid home"], "is in use"),
        ({}, ["\ttype AP"], "is in use"),
        ({}, ["\ttype managed", "\twiphy 0"], "of one card"),
    ],
)
def test_unfit_cards_are_refused(monkeypatch, program, tmp_path, change, about, message):
    program("ip")
    both = (Card(interface="wlan0"), Card(interface="wlan1"))
    host = Host(kernel="6.12", has_net_admin=True, has_net_raw=True, cards=both)
    monkeypatch.setattr(cards, "gather_facts", lambda _: host)
    monkeypatch.setattr(cards, "ask", lambda *_: about)
    options = {"client": "wlan0", "station": "wlan1", "distance": 2, "frequency": 2412, "width": 20}
    with pytest.raises(pytest.UsageError, match=message):
        cards.Cards(SimpleNamespace(iw=fake_iw.install(tmp_path), **options | change))
