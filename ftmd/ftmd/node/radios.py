"""Opens a node's radio, and settles in which mode it works and why."""

import dataclasses
import platform
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

from ftm_capture.lci import Lci, encode_lci
from ftm_capture.radio import Capabilities, Radio, RadioConfig, RadioError
from ftm_engine.geodesy import to_geographic
from ftm_engine.units import CLIENT, COARSEST_USABLE_PS, M_PER_PS
from ftmd.node.config import Mode
from ftmd.node.setup import CARD_BACKENDS, Setup

Opener: TypeAlias = Callable[[str, RadioConfig], Radio]

NO_CHANNEL = (
    "no channel is given. Add frequency = 5180 and width = 80, or your own, to the stations in "
    "the venue or to [radio]."
)
_OF_A_TAG: tuple[Mode, str] = "broadcast", "A tag only sends."


@dataclasses.dataclass(frozen=True, kw_only=True)
class Opened:
    radio: Radio
    boot: int
    mode: Mode
    name: str
    """The back end and its device."""
    reason: str
    """Why this mode."""
    facts: dict[str, Any]


def open_best(setup: Setup[Any], boot: int, opener: Opener) -> Opened:
    """Raises `RadioError` with the cause and the cure if the radio is absent or unable."""
    settings = setup.config.radio
    is_tag = setup.config.role == "tag"
    is_client = setup.node == CLIENT and not is_tag
    wish: Mode | Literal["auto"] = "broadcast" if is_tag else setup.config.mode
    backend, device, reason = settings.backend, setup.device, ""
    facts: dict[str, Any] = {"kernel": platform.release()}
    if backend in CARD_BACKENDS:
        from ftm_capture.doctor.facts import gather_facts
        from ftm_capture.doctor.verdicts import choose, judge

        host = gather_facts(settings.iw)
        facts = dataclasses.asdict(host)
        if backend == "auto":
            best = choose(host, "csta" if is_client else "bsta", wish, device)
            reason = best.reason
            if wish == "auto" and best.mode == "two-way":
                verdicts = judge(host, best.interface)
                lost = next(v for v in verdicts if (v.role, v.mode) == (best.role, "broadcast"))
                reason = f"{lost.obstacles[0].cause}. {reason}"
            backend, device, wish = str(best.backend), best.interface, best.mode

    config = RadioConfig(
        device=device,
        node=setup.node,
        boot=boot,
        channel=None if wish == "two-way" else setup.channel,
        key=setup.key,
        lci=_lci(setup),
        program=settings.iw,
        speed=settings.speed,
    )
    radio = opener(backend, config)
    try:
        if is_tag and not radio.capabilities.sends:
            raise RadioError("the radio cannot send beacons. Choose another back end.")
        mode, why = _OF_A_TAG if is_tag else choose_mode(radio.capabilities, is_client, wish)
        if mode == "broadcast" and backend == "nl80211" and setup.channel is None:
            raise RadioError(NO_CHANNEL)
    except RadioError:
        radio.close()
        raise
    name = f"{backend} {device}"
    return Opened(radio=radio, boot=boot, mode=mode, name=name, reason=reason or why, facts=facts)


def _lci(setup: Setup[Any]) -> bytes | None:
    """Where on Earth a responder says that it stands."""
    if setup.node == CLIENT or setup.venue.origin is None:
        return None
    return encode_lci(Lci(*to_geographic(setup.venue.origin, setup.venue.positions[setup.node])))


def choose_mode(
    can: Capabilities, is_client: bool, wish: Mode | Literal["auto"]
) -> tuple[Mode, str]:
    """Broadcast where the stamps allow it, or else two-way; and the reason."""
    broadcasts = can.hears and (is_client or can.sends)
    two_way = can.ranges if is_client else can.responds
    no_broadcast = f"the radio cannot {'send' if can.hears else 'hear'} beacons"
    no_two_way = f"the radio cannot {'range' if is_client else 'answer ranging'}"
    if wish != "auto":
        if broadcasts if wish == "broadcast" else two_way:
            return wish, "The configuration asks for it."
        cause = no_broadcast if wish == "broadcast" else no_two_way
        raise RadioError(f'{cause}. Set mode = "auto", or run `ftm doctor`.')
    coarseness = too_coarse(can)
    if broadcasts and not coarseness:
        return "broadcast", "The radio stamps beacons, which serves any number of clients."
    if two_way:
        return "two-way", f"Broadcast is ruled out: {coarseness if broadcasts else no_broadcast}."
    if broadcasts:
        return "broadcast", f"It is all that is left: {no_two_way}."
    raise RadioError(f"{no_broadcast}, and {no_two_way}. Run `ftm doctor`.")


def too_coarse(can: Capabilities) -> str:
    """Why the radio's stamps can give no position; empty if they can, or if that is not known."""
    step_ps = can.resolution_ps or 0
    if step_ps <= COARSEST_USABLE_PS:
        return ""
    return (
        f"the radio's time stamps come in steps of {step_ps / 1e6:g} µs, which is "
        f"{step_ps * M_PER_PS:,.0f} m"
    )
