"""The doctor's findings, as JSON's types and as text."""

import textwrap
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from ftm_capture.backends.nl80211.device import ALL_PEERS, Device
from ftm_capture.doctor.advice import advise
from ftm_capture.doctor.facts import Card, Host, Program
from ftm_capture.doctor.verdicts import Obstacle, Verdict, judge

FORMAT_VERSION = 1
_ROLES = {"csta": "client (csta)", "bsta": "station (bsta)", "tag": "tag"}
_LABEL_COLUMNS = 29


def as_record(host: Host) -> dict[str, Any]:
    return {
        "version": FORMAT_VERSION,
        "host": asdict(host),
        "roles": [{"possible": v.backend is not None, **asdict(v)} for v in judge(host)],
        "advice": [asdict(advice) for advice in advise(host)],
    }


def as_text(host: Host, columns: int = 100) -> str:
    verdicts = judge(host)
    sections = {"Host": _rows(_host_rows(host), columns)}
    for card in host.cards:
        sections[f"Interface {card.interface}"] = _rows(_card_rows(card), columns)
    for interface in dict.fromkeys(verdict.interface for verdict in verdicts):
        rows = _verdict_rows([verdict for verdict in verdicts if verdict.interface == interface])
        sections[f"What {interface or 'this host'} can do"] = _rows(rows, columns)
    sections["With no radio"] = ["  The hub, the mock radio, replays and all work on files."]
    sections["If you get stuck"] = list(_advice_lines(host, columns))
    return "\n\n".join("\n".join([title, *lines]) for title, lines in sections.items())


def _rows(rows: Iterator[tuple[str, str]], columns: int) -> list[str]:
    return [_wrapped(f"  {label}".ljust(_LABEL_COLUMNS), text, columns) for label, text in rows]


def _wrapped(start: str, text: str, columns: int) -> str:
    return textwrap.fill(
        text or "unknown",
        max(columns, len(start) + 30),
        initial_indent=start,
        subsequent_indent=" " * len(start),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _host_rows(host: Host) -> Iterator[tuple[str, str]]:
    yield "kernel", host.kernel + (", with a backport driver" if host.has_backport_driver else "")
    yield (
        "permissions",
        f"CAP_NET_ADMIN {_yes(host.has_net_admin)}, CAP_NET_RAW {_yes(host.has_net_raw)}",
    )
    yield "iw", _program(host.iw)
    yield "hostapd", _program(host.hostapd)
    for model in host.cards_without_interface:
        yield "card", f"{model}, with no interface"
    if not host.cards and not host.cards_without_interface:
        yield "card", "none, so no driver, firmware or rfkill switch"


def _program(program: Program) -> str:
    dialect = f"{program.dialect} dialect" if program.dialect else ""
    return ", ".join(filter(None, [program.path, program.version, dialect, program.problem]))


def _card_rows(card: Card) -> Iterator[tuple[str, str]]:
    yield "card", card.model
    yield "driver", card.driver
    yield "firmware", card.firmware
    yield "address", card.mac
    yield "state", ("up" if card.is_up else "down") + (f", {card.mode} mode" if card.mode else "")
    yield "rfkill", card.rfkill if card.rfkill == "unblocked" else f"{card.rfkill} blocked"
    yield from _device_rows(card.device) if card.device else [("nl80211", card.problem)]


def _device_rows(device: Device) -> Iterator[tuple[str, str]]:
    if limits := device.ranging:
        widths, options = "/".join(map(str, limits.widths_mhz)), ", ".join(limits.options)
        yield "nl80211 ranging", f"{limits.max_peers} peers a request; {widths} MHz; {options}"
        yield "preambles", ", ".join(limits.preambles)
        if samples := limits.max_samples_per_burst:
            yield "samples a burst", f"at most {samples}"
        if limits.max_bursts_exponent is not None:
            yield "bursts a request", f"at most {2**limits.max_bursts_exponent}"
    else:
        yield "nl80211 ranging", "no"
    yield "nl80211 responder", _yes(device.responds)
    if device.responds:
        yield "responder channels", _spans(device.access_point_mhz)
    peers = {0: "no", 1: "for 1 address", ALL_PEERS: "for all addresses"}
    count = device.stamped_peers
    yield "hardware timestamps", peers.get(count, f"for {count} addresses")


def _spans(frequencies_mhz: tuple[int, ...]) -> str:
    """Neighbouring channels are joined: "2412-2462, 5180-5240 MHz"."""
    spans: list[list[int]] = []
    for mhz in sorted(frequencies_mhz):
        if spans and mhz - spans[-1][-1] <= 20:
            spans[-1][1:] = [mhz]
        else:
            spans.append([mhz])
    return ", ".join("-".join(map(str, span)) for span in spans) + " MHz" if spans else "none"


def _verdict_rows(verdicts: list[Verdict]) -> Iterator[tuple[str, str]]:
    """A cure is given once, where its cause first appears."""
    told: set[Obstacle] = set()
    for verdict in verdicts:
        label = f"{_ROLES[verdict.role]}, {verdict.mode}"
        if verdict.backend:
            yield label, f"yes  Back end {verdict.backend}. {verdict.reason}"
        else:
            causes = (f"{o.cause}." if o in told else str(o) for o in verdict.obstacles)
            yield label, "no   " + " ".join(causes)
            told.update(verdict.obstacles)


def _advice_lines(host: Host, columns: int) -> Iterator[str]:
    for advice in advise(host):
        yield f"  {advice.symptom}"
        yield _wrapped("      ", f"{advice.cause} {advice.cure}", columns)
        yield from (_wrapped("    ! ", fact, columns) for fact in advice.here)


def _yes(fact: bool) -> str:
    return "yes" if fact else "no"
