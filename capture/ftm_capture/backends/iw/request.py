"""The file that ``iw dev IFACE measurement ftm_request FILE`` reads: one target a line."""

from ftm_capture.backends.iw.program import Dialect
from ftm_capture.channels import centre_mhz, default_preamble
from ftm_capture.radio import RadioError, Target
from ftm_engine.venue import canonical_mac

_TRIGGERS = {"trigger-based": "tb", "non-trigger-based": "non_tb"}


def request_line(target: Target, dialect: Dialect) -> str:
    """Raises `RadioError` for what this dialect cannot ask; iw would silently ask for less."""
    channel = target.channel
    centre = centre_mhz(channel)
    if channel.width_mhz > 160:
        raise RadioError("iw cannot ask for over 160 MHz. Use the nl80211 back end.")
    try:
        mac = canonical_mac(target.mac)
    except ValueError as error:
        raise RadioError(f"{error}.") from None
    samples = "ftms_per_burst" if dialect is Dialect.MAINLINE else "spb"
    words = [
        mac,
        f"bw={channel.width_mhz}",  # The patched iw wants these two first, and in this order.
        f"cf={channel.frequency_mhz}",
        f"cf1={centre}",
        _number(samples, target.samples_per_burst, 31 if dialect is Dialect.MAINLINE else 255),
        _number("retries", target.retries, 255),
        _number("bursts_exp", target.bursts_exponent, 15),
        _number("burst_period", target.burst_period_100ms, 65535),
        _number("burst_duration", target.burst_duration, 15),
        "asap" if target.asap else "",
        "lci" if target.request_lci else "",
        "civic" if target.request_civic else "",
    ]
    if dialect is Dialect.MAINLINE:
        words += _mainline_words(target)
    elif _needs_mainline(target):
        raise RadioError(
            "the patched iw chooses the preamble itself, and has no 802.11az options. "
            "Leave them out."
        )
    return " ".join(filter(None, words)) + "\n"


def _needs_mainline(target: Target) -> bool:
    return (
        target.preamble not in (None, default_preamble(target.channel))
        or target.trigger != "edca"
        or target.lmr_feedback
        or target.bss_color is not None
    )


def _mainline_words(target: Target) -> list[str]:
    preamble = target.preamble or default_preamble(target.channel)
    if target.trigger == "edca" and preamble == "he":
        raise RadioError(
            "iw asks for the HE preamble, which 6 GHz needs, only in trigger-based or "
            "non-trigger-based ranging. Use the nl80211 back end."
        )
    return [
        _TRIGGERS.get(target.trigger, f"preamble={preamble}"),
        "lmr_feedback" if target.lmr_feedback else "",
        "" if target.bss_color is None else _number("bss_color", target.bss_color, 63),
    ]


def _number(name: str, value: int, largest: int) -> str:
    if not 0 <= value <= largest:
        raise RadioError(f"{name} cannot be {value}. Choose from 0 to {largest}.")
    return f"{name}={value:d}"
