"""The console output of ESP-IDF's `wifi/ftm` example, and of the Arduino core's FTM initiator."""

import re
import statistics
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from ftm_capture.events import RangeResult, RangeStatus
from ftm_capture.importers.interface import Head, Reading
from ftm_capture.importers.time_prefix import PrefixReader
from ftm_engine.formats.text import read_lines
from ftm_engine.units import M_PER_PS

_MAC = r"([0-9A-Fa-f]{2}(?::[0-9A-Fa-f]{2}){5})"
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_LOGGED = re.compile(r"\b[EWIDV] \((\d{1,10}|\d\d:\d\d:\d\d\.\d{3})\) ")
_PEER = re.compile(rf"(?:Starting FTM (?:session )?with|FTM procedure with Peer\() ?{_MAC}")
_NETWORK = re.compile(r"(?:ftm_station: Scanning for|ftm> ftm .{0,80}(?:-s |--ssid=)) ?(\S+)")
_ESTIMATE = re.compile(
    r"(?:Estimated Distance -|FTM Estimate: Distance:) (-?\d{1,10})\.(-?\d{1,2}) m"
)
_RSSI = re.compile(r"Avg RSSI: (-?\d{1,3})\b")
_FAILURE = re.compile(
    r"failed! \(Status - (\d+)\)|FTM Error: (\w+)|FTM procedure (?:failed|(timed out))!"
)
_TABLE_HEADER = re.compile(r"\|\s*(?:Diag\s*\|\s*)?RTT\s*\|")
_TABLE_CELL = re.compile(r"-?\d{1,10}")
_STATUSES = {  # `wifi_ftm_status_t`, by number and by the name that Arduino prints.
    **dict.fromkeys(("1", "UNSUPPORTED"), RangeStatus.PEER_NOT_CAPABLE),
    **dict.fromkeys(("2", "CONF_REJECTED"), RangeStatus.REJECTED),
    **dict.fromkeys(("3", "NO_RESPONSE"), RangeStatus.NO_RESPONSE),
    "5": RangeStatus.INVALID_TIMESTAMP,
    "timed out": RangeStatus.TIMEOUT,
}
_UNNAMED = "unnamed"


def recognises(head: Head) -> bool:
    marks = (
        "ftm_station:",
        "Estimated RTT - ",
        "FTM Estimate: ",
        "FTM Report",
        "wifi:Starting FTM",
    )
    return any(mark in line for line in head.lines for mark in marks)


def read(path: Path, reading: Reading) -> Iterator[RangeResult]:
    """One result a session: the chip's estimate, which has its analogue delays taken off."""
    console = _Console(reading, PrefixReader(datetime.fromtimestamp(path.stat().st_mtime, UTC)))
    for _, line in read_lines(path, reading.on_progress):
        if result := console.take(_COLOUR.sub("", line)):
            yield result
    console.end_table()
    if console.tables:
        reading.notes.append(
            "it has no `Estimated Distance` lines, so each range is the median raw RTT of a "
            "report, which includes the chip's delays. `ftm calibrate` fits them"
        )
        yield from console.tables


class _Console:
    """What the lines so far have said about the session under way."""

    def __init__(self, reading: Reading, prefixes: PrefixReader) -> None:
        self.tables: list[RangeResult] | None = []
        """The ranges of the per-frame reports; None once an estimate has shown."""
        self._reading = reading
        self._peer = self._network = _UNNAMED
        self._rssi_dbm: float | None = None
        self._just_failed = False
        self._prefixes = prefixes
        self._time_ns: int | None = None
        self._booted_ns = self._sessions = 0
        self._rtt_column: int | None = None
        self._rtts_ps: list[int] = []

    def take(self, line: str) -> RangeResult | None:
        if "|" in line:
            self._take_table(line)
        else:
            self.end_table()
        self._take_time(line)
        if (found := _NETWORK.search(line)) and found[1] != self._network:
            self._peer = self._network = found[1]
        if found := _PEER.search(line):
            self._peer = found[1].lower()
        if found := _RSSI.search(line):
            self._rssi_dbm = float(found[1])
        if found := _ESTIMATE.search(line):
            self.tables, self._just_failed = None, False
            return self._result(RangeStatus.SUCCESS, _centimetres(found[1], found[2]) / 100)
        if found := _FAILURE.search(line):
            reason = found[1] or found[2] or found[3]
            repeated, self._just_failed = self._just_failed and not reason, bool(found[1])
            if not repeated:  # The example reports a failure twice, first with its status.
                return self._result(_STATUSES.get(reason, RangeStatus.FAILURE), None)
        return None

    def end_table(self) -> None:
        if self._rtts_ps and self.tables is not None:
            range_m = statistics.median(self._rtts_ps) * M_PER_PS / 2
            self.tables.append(self._result(RangeStatus.SUCCESS, range_m))
        self._rtts_ps = []

    def _take_table(self, line: str) -> None:
        cells = [cell.strip() for cell in line.split("|")]
        if _TABLE_HEADER.search(line):
            self.end_table()
            self._rtt_column = cells.index("RTT")
        elif self._rtt_column and self._rtt_column < len(cells) - 1:
            found = _TABLE_CELL.fullmatch(cells[self._rtt_column])
            self._rtts_ps += [_signed(int(found[0]))] if found else []

    def _take_time(self, line: str) -> None:
        """The time that the host or the chip put on a line; failing that, the chip's uptime."""
        logged = _LOGGED.search(line)
        if not (logged or "FTM E" in line):
            return
        try:
            prefix = self._prefixes.read(line)
            if logged and not prefix and ":" in logged[1]:
                prefix = self._prefixes.read(logged[1])
        except ValueError:
            prefix = None
        if prefix and abs(prefix.time_ns) < 2**63:
            self._time_ns = prefix.time_ns
        elif logged and ":" not in logged[1]:
            uptime_ns = int(logged[1]) * 10**6
            if self._time_ns and self._booted_ns + uptime_ns < self._time_ns - 10**9:
                self._booted_ns = self._time_ns  # The chip was reset.
            self._time_ns = self._booted_ns + uptime_ns

    def _result(self, status: RangeStatus, range_m: float | None) -> RangeResult:
        if self._time_ns is None:
            self._reading.assumed_period = True
            host_ns = round(self._sessions * self._reading.period_s * 1e9)
        else:
            host_ns = self._time_ns
        self._sessions += 1
        rssi_dbm, self._rssi_dbm = self._rssi_dbm, None
        return RangeResult(host_ns, self._peer, status, range_m, rssi_dbm=rssi_dbm)


def _centimetres(whole: str, hundredths: str) -> int:
    """The example prints cm / 100 and cm % 100, so −1.05 m comes out as ``-1.-5``."""
    size = abs(int(whole)) * 100 + abs(int(hundredths))
    return -size if "-" in whole + hundredths else _signed(size)


def _signed(value: int) -> int:
    """The chip keeps ranges and RTTs in unsigned 32-bit fields."""
    return value - 2**32 if value >= 2**31 else value
