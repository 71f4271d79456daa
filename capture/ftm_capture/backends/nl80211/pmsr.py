"""A target as the attributes of a peer measurement request, and a peer's answer as a result."""

import math
import re

from ftm_capture.backends.nl80211.constants import Failure, Preamble, Status, Width
from ftm_capture.backends.nl80211.messages import Attributes
from ftm_capture.channels import centre_mhz, default_preamble
from ftm_capture.events import RangeResult, RangeStatus
from ftm_capture.radio import RadioError, Target
from ftm_engine.errors import quoted
from ftm_engine.units import M_PER_PS

_LARGEST = {
    "samples_per_burst": 255,
    "bursts_exponent": 15,
    "burst_period_100ms": 65535,
    "burst_duration": 15,
    "retries": 255,
    "bss_color": 255,
}
_STATUSES = {status.value: RangeStatus[status.name] for status in Status}
_FAILURES = {f.value: RangeStatus[f.name] for f in Failure if f is not Failure.UNSPECIFIED}


def peer_request(target: Target) -> Attributes:
    """Only what no card could take is refused here: the kernel knows this card's limits."""
    _check(target)
    centre = centre_mhz(target.channel)
    preamble = target.preamble or (
        default_preamble(target.channel) if target.trigger == "edca" else "he"
    )
    width = Width[f"WIDTH_{target.channel.width_mhz}"]
    if preamble == "legacy" and width is Width.WIDTH_20:
        width = Width.WIDTH_20_NOHT  # iwlwifi takes the frame format from the width.
    channel = {
        "WIPHY_FREQ": target.channel.frequency_mhz,
        "CHANNEL_WIDTH": width,
        "CENTER_FREQ1": centre,
    }
    ftm = {
        "ASAP": target.asap,
        "PREAMBLE": Preamble[preamble.upper()],
        "NUM_BURSTS_EXP": target.bursts_exponent,
        "BURST_PERIOD": target.burst_period_100ms,
        "BURST_DURATION": target.burst_duration,
        "FTMS_PER_BURST": target.samples_per_burst,
        "NUM_FTMR_RETRIES": target.retries,
        "REQUEST_LCI": target.request_lci,
        "REQUEST_CIVICLOC": target.request_civic,
        "TRIGGER_BASED": target.trigger == "trigger-based",
        "NON_TRIGGER_BASED": target.trigger == "non-trigger-based",
        "LMR_FEEDBACK": target.lmr_feedback,
        "BSS_COLOR": target.bss_color,
    }
    address = bytes.fromhex(target.mac.replace(":", ""))
    return {"ADDR": address, "CHAN": channel, "REQ": {"DATA": {"FTM": ftm}}}


def peer_result(peer: Attributes, host_ns: int) -> RangeResult:
    response = peer.get("RESP", {})
    ftm = response.get("DATA", {}).get("FTM", {})
    mac, final = peer.get("ADDR", b"").hex(":"), "FINAL" in response
    status = _STATUSES.get(response.get("STATUS"), RangeStatus.FAILURE)
    range_m = _range_m(ftm)
    if status is RangeStatus.SUCCESS and range_m is not None:
        sigma_m, rssi_dbm = _sigma_m(ftm), _rssi_dbm(ftm)
        return RangeResult(
            host_ns, mac, status, range_m, sigma_m, rssi_dbm, final=final, lci=ftm.get("LCI")
        )
    if status in (RangeStatus.SUCCESS, RangeStatus.FAILURE):
        status = _FAILURES.get(ftm.get("FAIL_REASON"), RangeStatus.FAILURE)
    retry_s = float(ftm["BUSY_RETRY_TIME"]) if "BUSY_RETRY_TIME" in ftm else None
    return RangeResult(host_ns, mac, status, retry_after_s=retry_s, final=final, lci=ftm.get("LCI"))


def _check(target: Target) -> None:
    if not re.fullmatch(r"[0-9a-fA-F]{2}(:[0-9a-fA-F]{2}){5}", target.mac):
        raise RadioError(f"{quoted(target.mac)} is not a MAC address such as 02:00:00:00:00:01.")
    for option, largest in _LARGEST.items():
        value = getattr(target, option)
        if value is not None and not 0 <= value <= largest:
            raise RadioError(f"{option} is {value} for {target.mac}. Give 0 to {largest}.")


def _range_m(ftm: Attributes) -> float | None:
    if "RTT_AVG" in ftm:
        return float(ftm["RTT_AVG"] * M_PER_PS / 2)
    return ftm["DIST_AVG"] / 1000 if "DIST_AVG" in ftm else None


def _sigma_m(ftm: Attributes) -> float | None:
    """A variance of 0, as from a single sample, says nothing of the error."""
    if ftm.get("RTT_VARIANCE"):
        return math.sqrt(ftm["RTT_VARIANCE"]) * M_PER_PS / 2
    return math.sqrt(ftm["DIST_VARIANCE"]) / 1000 if ftm.get("DIST_VARIANCE") else None


def _rssi_dbm(ftm: Attributes) -> float | None:
    """The header says half dBm, but iwlwifi, the one card driver that ranges, copies whole dBm
    from a signed byte. Only what no such byte could hold is taken for halves.
    """
    rssi = ftm.get("RSSI_AVG")
    return None if rssi is None else rssi / 2 if rssi < -128 else float(rssi)
