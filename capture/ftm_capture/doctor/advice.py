"""Where users get stuck: each symptom, its cause and cure, and what points to it on this host."""

from collections.abc import Callable
from dataclasses import dataclass

from ftm_capture.doctor.facts import Card, Host
from ftm_capture.doctor.firmware import is_ac8260, reported_fault
from ftm_engine.venue import band_of


@dataclass(frozen=True)
class Advice:
    symptom: str
    cause: str
    cure: str
    here: tuple[str, ...] = ()
    """The facts of this host that make it likely."""


def advise(host: Host) -> list[Advice]:
    """Every piece of advice, that which fits this host first."""
    advice = [
        Advice(symptom, cause, cure, _signs(host, sign)) for symptom, cause, cure, sign in _TROUBLES
    ]
    return sorted(advice, key=lambda each: not each.here)


def _signs(host: Host, sign: Callable[[Card], str]) -> tuple[str, ...]:
    return tuple(f"{card.interface}: {fact}" for card in host.cards if (fact := sign(card)))


def _no_sign(card: Card) -> str:
    """The cause lies with the access point."""
    return ""


def _bad_firmware(card: Card) -> str:
    fault = reported_fault(card)
    return f"{fault[0]}. {fault[1]}" if fault else ""


def _low_band_only(card: Card) -> str:
    if card.device is None or not card.device.responds:
        return ""
    if not any(band_of(mhz) == "5" for mhz in card.device.access_point_mhz):
        return "its regulatory rules allow no access point on 5 GHz now."
    return "it is such a card." if card.driver == "iwlwifi" and not is_ac8260(card) else ""


def _no_responder(card: Card) -> str:
    lacks_it = card.device is not None and not card.device.responds and not is_ac8260(card)
    return "its driver does not advertise it." if lacks_it else ""


def _overheats(card: Card) -> str:
    return f"it is an {card.model}." if is_ac8260(card) else ""


_TROUBLES: tuple[tuple[str, str, str, Callable[[Card], str]], ...] = (
    (
        "NO_RESPONSE from an access point that works",
        "It answers only on 5 GHz, or the request names the wrong channel or width.",
        "Copy its 5 GHz address, frequency and width from `ftm scan` into the venue.",
        _no_sign,
    ),
    (
        "Operation not supported (-95) after an upgrade",
        "Some firmware does not range. Reports: so-a0-gf-a0 79 does, 81 and later do not; on the "
        "AX210, 59 does not and 62 does.",
        "Go back to the firmware that worked.",
        _bad_firmware,
    ),
    (
        "hostapd will not respond on 5 GHz",
        "Intel cards other than the AC8260 were seen to respond on 2.4 GHz only.",
        "Put the station on 2412, 2437 or 2462 MHz.",
        _low_band_only,
    ),
    (
        "hostapd ignores ftm_responder=1",
        "The driver does not advertise the responder feature.",
        "Use another card or firmware, or an access point with FTM.",
        _no_responder,
    ),
    (
        "A working responder is missing from a scan",
        "Some access points answer without advertising it.",
        "List them with `ftm scan --all`, and try the address in the venue.",
        _no_sign,
    ),
    (
        "Four requests in ten time out at two a second",
        "The access point seems to pace its clients.",
        "Lengthen the schedule's period to 1 s or more.",
        _no_sign,
    ),
    (
        "Ranges are negative, or off by metres",
        "Each pair of devices, band and width has its own offset. Negative ranges are data.",
        "Measure at known distances, and run `ftm calibrate`.",
        _no_sign,
    ),
    (
        "Ranging degrades over a long run",
        "The AC8260 overheats when it ranges without a pause.",
        "Lower the schedule's duty_cycle.",
        _overheats,
    ),
)
