"""Judges the facts: which role a host can take in which mode, on which back end, and why."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from ftm_capture.backends.iw.program import Dialect
from ftm_capture.doctor.facts import Card, Host
from ftm_capture.doctor.firmware import BACKPORT_VERSIONS, is_ac8260, major_version, reported_fault
from ftm_capture.radio import RadioError
from ftm_engine.errors import quoted

Role: TypeAlias = Literal["bsta", "csta", "tag"]
Mode: TypeAlias = Literal["broadcast", "two-way"]


@dataclass(frozen=True)
class Obstacle:
    cause: str
    cure: str

    def __str__(self) -> str:
        return f"{self.cause}. {self.cure}"


@dataclass(frozen=True)
class Verdict:
    role: Role
    mode: Mode
    interface: str
    """Empty if the host has none."""
    backend: str | None
    """The name for `open_radio`; None if there are obstacles."""
    reason: str
    """Why it can, or every cause and cure of why it cannot."""
    obstacles: tuple[Obstacle, ...] = ()


def judge(host: Host, interface: str = "") -> list[Verdict]:
    """A verdict for each role and mode, on each interface or on the one named."""
    cards = [card for card in host.cards if interface in ("", card.interface)]
    if not cards:
        absence = _no_card(host, interface)
        return [Verdict(u.role, u.mode, interface, None, str(absence), (absence,)) for u in _USES]
    return [_verdict(use, host, card) for card in cards for use in _USES]


def choose(
    host: Host, role: Role, mode: Mode | Literal["auto"] = "auto", interface: str = ""
) -> Verdict:
    """The best way to take a role: broadcast where the stamps allow it, or else two-way.

    Raises `RadioError` with every cause and cure if there is none.
    """
    verdicts = [v for v in judge(host, interface) if v.role == role and mode in ("auto", v.mode)]
    if possible := [verdict for verdict in verdicts if verdict.backend]:
        return min(possible, key=lambda verdict: verdict.mode != "broadcast")
    reasons = " ".join(dict.fromkeys(str(o) for verdict in verdicts for o in verdict.obstacles))
    how = "" if mode == "auto" else f" in {mode} mode"
    raise RadioError(f"this host cannot be a {role}{how}: {reasons or 'a tag only broadcasts.'}")


class _Use(NamedTuple):
    role: Role
    mode: Mode
    obstacles: Callable[[Host, Card], Iterator[Obstacle]]
    reason: str


def _verdict(use: _Use, host: Host, card: Card) -> Verdict:
    obstacles = (*use.obstacles(host, card), *_against_any_use(host, card))
    if obstacles:
        reason = " ".join(map(str, obstacles))
        return Verdict(use.role, use.mode, card.interface, None, reason, obstacles)
    if use.mode == "two-way" and _needs_patched_iw(host, card):
        reason = f"The {card.model} has Intel's backport driver, its firmware and the patched iw."
        return Verdict(use.role, use.mode, card.interface, "iw", reason)
    return Verdict(use.role, use.mode, card.interface, "nl80211", use.reason)


def _no_card(host: Host, interface: str) -> Obstacle:
    if host.cards:
        names = ", ".join(card.interface for card in host.cards)
        return Obstacle(f"There is no Wi-Fi interface {quoted(interface)}", f"Choose from {names}.")
    if host.cards_without_interface:
        return Obstacle(
            f"The card {host.cards_without_interface[0]} has no interface",
            "Its driver or firmware did not load: see `dmesg`. In a container, move the card in "
            "or use the host's network.",
        )
    return Obstacle(
        "There is no Wi-Fi card",
        "Fit one that ranges, such as an Intel AX200. `ftm demo` needs no radio.",
    )


def _needs_patched_iw(host: Host, card: Card) -> bool:
    """The backport numbers its attributes its own way, so what nl80211 says of it is moot."""
    ranges_on_mainline = card.device is not None and card.device.ranging is not None
    return is_ac8260(card) and (host.has_backport_driver or not ranges_on_mainline)


def _against_any_use(host: Host, card: Card) -> Iterator[Obstacle]:
    if card.rfkill == "hard":
        yield Obstacle("A switch blocks the radio", "Turn on the radio key, or Wi-Fi in the BIOS.")
    elif card.rfkill == "soft":
        yield Obstacle("rfkill blocks the radio", "Run `rfkill unblock wifi`.")
    if not host.has_net_admin:
        yield Obstacle("This user may not drive the radio", "Run as root, or with CAP_NET_ADMIN.")


def _against_the_interface(card: Card) -> Iterator[Obstacle]:
    """hostapd sees to these itself, so they do not stop a responder."""
    if card.mode not in ("station", "ap", ""):
        cure = f"Take it down, and run `iw dev {card.interface} set type managed`."
        yield Obstacle(f"{card.interface} is in {card.mode} mode", cure)
    if not card.is_up:
        yield Obstacle(f"{card.interface} is down", f"Run `ip link set {card.interface} up`.")


def _undescribed(card: Card) -> Obstacle:
    return Obstacle("nl80211 does not describe the card", f"It fails so: {card.problem}")


def _against_ac8260(host: Host, card: Card) -> Iterator[Obstacle]:
    if not host.has_backport_driver:
        yield Obstacle(
            f"The mainline driver offers no FTM on this {card.model}",
            "Install Intel's backport-iwlwifi driver, on a kernel that it builds for.",
        )
    if (version := major_version(card)) and version not in BACKPORT_VERSIONS:
        yield Obstacle(
            f"Firmware {version} is not known to range",
            f"Install firmware {BACKPORT_VERSIONS[0]} to {BACKPORT_VERSIONS[-1]}.",
        )
    if host.iw.dialect is not Dialect.INTEL:
        yield Obstacle(
            f"The {card.model} needs the patched iw, and "
            + (f"{host.iw.path} is not it" if host.iw.path else "no iw was found"),
            "Build iw with Intel's FTM patch, and put it first on PATH or give its path.",
        )


def _lacking(card: Card, what: str, cure: str) -> Obstacle:
    if fault := reported_fault(card):
        return Obstacle(f"The card does not offer {what}: {fault[0]}", fault[1])
    if card.driver == "iwlwifi":
        cure = f"The firmware decides this: try another version. {cure}"
    return Obstacle(f"The driver {card.driver or 'of this card'} does not offer {what}", cure)


def _against_ranging(host: Host, card: Card) -> Iterator[Obstacle]:
    if _needs_patched_iw(host, card):
        yield from _against_ac8260(host, card)
    elif card.device is None:
        yield _undescribed(card)
    elif card.device.ranging is None:
        yield _lacking(card, "ranging", "The Intel AC9260, AX200 and AX210 are reported to range.")
    yield from _against_the_interface(card)


def _against_responding(host: Host, card: Card) -> Iterator[Obstacle]:
    if _needs_patched_iw(host, card):
        yield from _against_ac8260(host, card)
    elif card.device is None:
        yield _undescribed(card)
    elif not card.device.responds:
        cure = "hostapd would ignore ftm_responder=1, so use another card or an FTM access point."
        yield _lacking(card, "the FTM responder feature", cure)
    if not host.hostapd.path:
        yield Obstacle("hostapd is not installed", "Install hostapd.")
    if host.has_net_admin and not host.has_net_raw:
        yield Obstacle("hostapd may not open raw sockets", "Run as root, or add CAP_NET_RAW.")


def _against_stamping(host: Host, card: Card) -> Iterator[Obstacle]:
    cure = (
        "Use two-way mode. With a radio of your own that stamps finely, choose the back end "
        "pipe or monitor."
    )
    if card.device is None:
        yield _undescribed(card)
    elif card.device.stamped_peers == 0:
        yield Obstacle(
            "The card has no hardware timestamps, and monitor mode's 1 µs is 300 m", cure
        )
    elif not card.device.stamps_broadcasts:
        yield Obstacle(
            f"The card stamps too few addresses at a time ({card.device.stamped_peers}) for the "
            "four stations that a position takes",
            cure,
        )
    yield from _against_the_interface(card)


def _against_sending(host: Host, card: Card) -> Iterator[Obstacle]:
    if card.device is None:
        yield _undescribed(card)
    yield from _against_the_interface(card)


_STAMPS = "The driver offers hardware timestamps for enough addresses."
_USES = (
    _Use("csta", "two-way", _against_ranging, "The driver offers FTM ranging."),
    _Use("bsta", "two-way", _against_responding, "The driver offers to respond, under hostapd."),
    _Use("csta", "broadcast", _against_stamping, _STAMPS),
    _Use("bsta", "broadcast", _against_stamping, _STAMPS),
    _Use("tag", "broadcast", _against_sending, "A tag only sends; the stations must stamp finely."),
)
