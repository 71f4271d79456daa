"""Reads what `iw` prints while it ranges, in every dialect, live or from a saved file.

Mainline prints a block of lines for each burst. The patched iw prints one ``Target:`` line, with
or without variances and RSSI. Text before the start of a line, such as a time, is passed over.
"""

import math
import re
from dataclasses import dataclass, field

from ftm_capture.events import RangeResult, RangeStatus
from ftm_engine.units import M_PER_PS

_MAC = r"(?P<mac>(?:[0-9a-fA-F]{2}:){5}[0-9a-fA-F]{2})"
_INT = r"-?\d{1,20}"
_SIGN = r"[^\d()\-]{0,8}(?:-(?<=\+-)|-(?<=\+/-))?"
"""± in any encoding, or as +/-."""

_PEER = re.compile(
    rf"Peer {_MAC}:(?: status=(?P<status>\d{{1,3}}) \(\w+\))?(?: @(?P<boot_ns>\d{{1,20}}))?"
)
_FIELD = re.compile(rf"\b((?:RTT|DIST|RSSI)_(?:AVG|VARIANCE)): +({_INT})\s*$")
_FAILED = re.compile(r"FTM failed: \w+ \((\d{1,3})\)(?: retry after (\d{1,10})s)?")
_TARGET = re.compile(rf"Target: {_MAC}, +status: (?P<status>\d{{1,3}})\b")
_TARGET_VALUES = re.compile(
    rf", +rtt: (?P<RTT_AVG>{_INT})(?: \({_SIGN}(?P<RTT_VARIANCE>{_INT})\))? ?psec, +distance: "
    rf"{_INT}(?: \({_SIGN}{_INT}\))? ?cm(?:, +rssi: (?P<RSSI_AVG>{_INT}) dBm)?"
)
_LCI = re.compile(r"LCI: ((?:[0-9a-f]{2} ?){1,16})\s*$")
_REQUEST_STATUS = re.compile(r"FTM result! Status: (\d{1,3})")
_BETWEEN_PEERS = re.compile(r"Peer[ :]|Target:|Success to put|FTM result!")
_ENDS_REQUEST = re.compile(r"peer measurement complete|Failed to measure|command failed")

_PEER_STATUSES = (RangeStatus.SUCCESS, RangeStatus.REFUSED, RangeStatus.TIMEOUT)
"""`enum nl80211_peer_measurement_status`; the patched `nl80211_msrment_status` starts alike."""
_FAILURE_REASONS = (
    RangeStatus.FAILURE,
    RangeStatus.NO_RESPONSE,
    RangeStatus.REJECTED,
    RangeStatus.WRONG_CHANNEL,
    RangeStatus.PEER_NOT_CAPABLE,
    RangeStatus.INVALID_TIMESTAMP,
    RangeStatus.PEER_BUSY,
    RangeStatus.BAD_CHANGED_PARAMS,
)
"""`enum nl80211_peer_measurement_ftm_failure_reasons`."""
_TARGET_STATUSES = (
    RangeStatus.SUCCESS,
    RangeStatus.PEER_NOT_CAPABLE,
    RangeStatus.PEER_BUSY,
    RangeStatus.TIMEOUT,
    RangeStatus.NO_RESPONSE,
)
"""The patched `enum nl80211_ftm_response_status`."""

_FARTHEST_M = 100_000.0
_LONGEST_LCI_BYTES = 255


@dataclass(slots=True)
class Burst:
    """What iw printed about one burst with one peer."""

    mac: str
    status: RangeStatus
    prefix: str
    """The text before its first line."""
    boot_ns: int | None = None
    """The kernel's CLOCK_BOOTTIME, which mainline prints."""
    final: bool = False
    retry_after_s: float | None = None
    values: dict[str, int] = field(default_factory=dict)
    lci: bytes = b""

    def result(self, host_ns: int, final: bool) -> RangeResult:
        """A success with no plausible range becomes a failure."""
        if self.status is RangeStatus.SUCCESS and (measured := self._range()):
            range_m, sigma_m = measured
            return RangeResult(
                host_ns,
                self.mac,
                self.status,
                range_m,
                sigma_m,
                self._rssi_dbm(),
                final=final,
                lci=self.lci or None,
            )
        status = RangeStatus.FAILURE if self.status is RangeStatus.SUCCESS else self.status
        return RangeResult(host_ns, self.mac, status, retry_after_s=self.retry_after_s, final=final)

    def _rssi_dbm(self) -> float | None:
        """Intel cards give dBm. What is too low for that is the half dBm that nl80211 states."""
        rssi = _signed(self.values.get("RSSI_AVG", 0))
        return None if not -256 < rssi < 0 else rssi / 2 if rssi < -128 else float(rssi)

    def _range(self) -> tuple[float, float | None] | None:
        """The RTT comes first: it is finer, and the patched iw can print twice the distance."""
        for name, unit_m in (("RTT", M_PER_PS / 2), ("DIST", 0.001)):
            if f"{name}_AVG" in self.values:
                range_m = _signed(self.values[f"{name}_AVG"]) * unit_m
                variance = self.values.get(f"{name}_VARIANCE", 0)
                sigma_m = math.sqrt(variance) * unit_m if 0 < variance < 2**63 else None
                return (range_m, sigma_m) if abs(range_m) <= _FARTHEST_M else None
        return None


class Parser:
    """Takes lines, and gives each burst once a later line shows that it is whole."""

    def __init__(self) -> None:
        self.requests_ended = 0
        self.request_status = RangeStatus.SUCCESS
        """What the patched iw last said of a request as a whole."""
        self.just_opened: Burst | None = None
        """The burst that began on the last line, if one did."""
        self._open: Burst | None = None

    def feed(self, line: str) -> Burst | None:
        """The burst that this line closes, if any."""
        self.just_opened = begin_burst(line)
        if self.just_opened:
            closed, self._open = self._open, self.just_opened
            return closed
        if _ENDS_REQUEST.search(line):
            self.requests_ended += 1
            return self.finish()
        if said := _REQUEST_STATUS.search(line):
            self.request_status = _named(_PEER_STATUSES, said[1])
        if _BETWEEN_PEERS.search(line):
            return self.finish()
        if self._open:
            _add_detail(self._open, line)
        return None

    def finish(self) -> Burst | None:
        """The burst that is still open at the end of the output."""
        closed, self._open = self._open, None
        return closed


def begin_burst(line: str) -> Burst | None:
    """The burst that starts on this line, if one does."""
    if peer := _PEER.search(line):
        status = _named(_PEER_STATUSES, peer["status"]) if peer["status"] else RangeStatus.FAILURE
        boot_ns = int(peer["boot_ns"] or 0) or None
        return Burst(peer["mac"].lower(), status, line[: peer.start()], boot_ns, "(final)" in line)
    if target := _TARGET.search(line):
        status = _named(_TARGET_STATUSES, target["status"])
        burst = Burst(target["mac"].lower(), status, line[: target.start()])
        if values := _TARGET_VALUES.match(line, target.end()):
            burst.values = {name: int(text) for name, text in values.groupdict().items() if text}
        _add_detail(burst, line)  # The patched iw starts its LCI on the same line.
        return burst
    return None


def _add_detail(burst: Burst, line: str) -> None:
    if value := _FIELD.search(line):
        burst.values.setdefault(value[1], int(value[2]))
    elif failed := _FAILED.search(line):
        reason = _named(_FAILURE_REASONS, failed[1])
        if reason is not RangeStatus.FAILURE or burst.status is RangeStatus.SUCCESS:
            burst.status = reason
        burst.retry_after_s = float(failed[2]) if failed[2] else None
    elif (dump := _LCI.search(line)) and len(burst.lci) < _LONGEST_LCI_BYTES:
        burst.lci += bytes.fromhex(dump[1])


def _named(statuses: tuple[RangeStatus, ...], code: str) -> RangeStatus:
    return statuses[int(code)] if int(code) < len(statuses) else RangeStatus.FAILURE


def _signed(value: int) -> int:
    """Undo printing as unsigned: 4294967238 is −58. No true value is that large."""
    for bits in (32, 64):
        if value >> (bits - 1) == 1:
            return value - (1 << bits)
    return value
