"""CSV logs of Android's Wi-Fi RTT: WifiRttScan's, and any with the fields of `RangingResult`."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path

from ftm_capture.events import RangeResult, RangeStatus
from ftm_capture.importers.interface import Head, Reading
from ftm_engine.errors import InputError, quoted
from ftm_engine.formats.delimited import SAMPLE_LINES, Dialect, Row, has_content, is_number
from ftm_engine.formats.text import read_lines

_METRES = {"mm": Decimal("0.001"), "cm": Decimal("0.01"), "m": Decimal(1)}
_NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9}
_UNITS = {
    word: unit
    for unit, words in {
        "mm": "mm millimeters millimetres",
        "cm": "cm",
        "m": "m meters metres",
        "ns": "ns nanos",
        "us": "us micros",
        "ms": "ms millis milliseconds",
        "s": "s sec secs seconds",
    }.items()
    for word in words.split()
}
_FIELDS = {  # The first pattern that a column's lower-case letters match says what it holds.
    "": r"true|truth|actual|^real|^gt|variance|phone|device",
    "sigma": r"std|sigma|deviation",
    "time": r"time|^date|^t(ms|s)?$|^millis",
    "mac": r"bssid|mac",
    "ssid": r"(?<!r)ssid",
    "rssi": r"rss",
    "status": r"status",
    "successes": r"^(num)?success",
    "range": r"distance|^dist|range",
}
_STATUSES = {  # `RangingResult.STATUS_…`, by number and by name.
    **dict.fromkeys(("0", "success", "ok", "true"), RangeStatus.SUCCESS),
    **dict.fromkeys(("2", "responder_does_not_support_ieee80211mc"), RangeStatus.PEER_NOT_CAPABLE),
}
_EPOCH = datetime.fromtimestamp(0, UTC)
_HEADER_WITHIN = 50


@dataclass(frozen=True)
class _Column:
    index: int
    unit: str | None


def recognises(head: Head) -> bool:
    return any(_columns(line) for line in head.lines[:_HEADER_WITHIN])


def read(path: Path, reading: Reading) -> Iterator[RangeResult]:
    lines = read_lines(path, reading.on_progress)
    header = next((line for _, line in lines if _columns(line)), None)
    if header is None:
        raise InputError(path, "no header names a range and a BSSID", "Restore the header row.")
    names = _cells(header)
    body: Iterator[tuple[int, str]] = (
        (n, line) for n, line in lines if _is_data(line) and _cells(line) != names
    )
    body = itertools.dropwhile(lambda numbered: not re.search(r"\d", numbered[1]), body)  # Units.
    sample = list(itertools.islice(body, SAMPLE_LINES))
    dialect = Dialect.of([header, *(line for _, line in sample)])
    rows = (
        Row(path, number, dialect.split(line), dialect.decimal_mark)
        for number, line in itertools.chain(sample, body)
    )
    first = list(itertools.islice(rows, SAMPLE_LINES))
    table = _Table(_columns(header), first, reading)
    for row, following in itertools.pairwise(itertools.chain(first, rows, [None])):
        assert row is not None
        if len(row.cells) >= len(names) or table.says_it_failed(row):
            yield table.result(row)
        elif following is None:
            reading.skipped["torn line"] += 1
        else:
            cause = f"the row has {len(row.cells)} of the header's {len(names)} cells"
            raise row.error(cause, "Complete or delete the line.")


class _Table:
    def __init__(self, columns: dict[str, _Column], sample: Sequence[Row], reading: Reading):
        self._columns, self._reading = columns, reading
        self._rounds, self._round = 0, set[str]()
        self._range_unit = self._unit("range", sample, _METRES)
        self._time_unit = self._unit("time", sample, _NANOSECONDS)

    def result(self, row: Row) -> RangeResult:
        peer = self._text(row, "mac") or self._text(row, "ssid")
        if not peer:
            raise row.error("the BSSID is missing", "Complete or delete the line.")
        host_ns = self._host_ns(row, peer)
        if (status := self._status(row)) != RangeStatus.SUCCESS:
            return RangeResult(host_ns, peer, status)
        range_m = self._metres(row, "range")
        if range_m is None or self._code(row, "successes") in ("0", "false"):
            return RangeResult(host_ns, peer, RangeStatus.FAILURE)
        rssi = self._number(row, "rssi")
        rssi_dbm = None if rssi is None else float(rssi)
        return RangeResult(host_ns, peer, status, range_m, self._metres(row, "sigma"), rssi_dbm)

    def says_it_failed(self, row: Row) -> bool:
        """Such a row may end early, as a failure has no distance. It still names its peer."""
        named = max(self._columns[f].index for f in ("mac", "ssid", "time") if f in self._columns)
        return named < len(row.cells) and self._status(row) != RangeStatus.SUCCESS

    def _status(self, row: Row) -> RangeStatus:
        named = self._code(row, "status").removeprefix("status_") or "success"
        return _STATUSES.get(named, RangeStatus.FAILURE)

    def _code(self, row: Row, field: str) -> str:
        """A word, or a whole number without the decimals that a spreadsheet may have added."""
        return re.sub(r"[.,]0*$", "", self._text(row, field).lower())

    def _text(self, row: Row, field: str) -> str:
        column = self._columns.get(field)
        return "" if column is None or row.is_unknown(column.index) else row.cells[column.index]

    def _number(self, row: Row, field: str) -> Decimal | None:
        known = self._text(row, field)
        return row.decimal(self._columns[field].index, f"the {field}") if known else None

    def _metres(self, row: Row, field: str) -> float | None:
        if (value := self._number(row, field)) is None:
            return None
        return float(
            value * _METRES.get(self._columns[field].unit or "", _METRES[self._range_unit])
        )

    def _host_ns(self, row: Row, peer: str) -> int:
        if "time" not in self._columns:
            self._reading.assumed_period = True
            if peer in self._round:
                self._rounds, self._round = self._rounds + 1, set()
            self._round.add(peer)
            return round(self._rounds * self._reading.period_s * 1e9)
        text = self._text(row, "time")
        try:
            if is_number(text):
                ns = int((self._number(row, "time") or 0) * _NANOSECONDS[self._time_unit])
            else:
                date = datetime.fromisoformat(text)
                since = date.replace(tzinfo=date.tzinfo or UTC) - _EPOCH
                ns = since // timedelta(microseconds=1) * 1000
        except InputError:
            raise
        except ValueError:
            ns = 2**63
        if abs(ns) >= 2**63:
            cure = "Give a number in the unit that the header names, or an ISO 8601 date and time."
            raise row.error(f"{quoted(text)} is not a time", cure)
        return ns

    def _unit(self, field: str, sample: Sequence[Row], units: Mapping[str, object]) -> str:
        """The unit that the header names; else the one that the values suggest, with a note."""
        column = self._columns.get(field)
        if column and column.unit and column.unit in units:
            return column.unit
        numeric = [row for row in sample if is_number(self._text(row, field))]
        values = [float(self._number(row, field) or 0) for row in numeric]
        size, whole = max((abs(v) for v in values), default=0.0), all(v % 1 == 0 for v in values)
        if field == "range":
            unit = "mm" if size > 200 else "m"
        elif size > 10**11:
            unit = "ns" if size > 10**17 else "us" if size > 10**14 else "ms"
        else:  # Android counts milliseconds since boot, unless this is Unix time.
            unit = "ms" if whole and not 1.5e9 < size < 2.2e9 else "s"
        if values:
            self._reading.notes.append(
                f"the {field} has no unit, and is read in {unit}. If that is wrong, end the "
                f"column's name with the unit ({', '.join(units)})"
            )
        return unit


def _is_data(line: str) -> bool:
    return has_content(line) and not line.startswith("#")


def _cells(line: str) -> list[str]:
    delimiter = max(",;\t|", key=line.count)
    return Dialect(delimiter).split(line.rstrip(",;\t| "))


def _columns(line: str) -> dict[str, _Column]:
    """What a header's columns hold; nothing if the line is no header of ranges."""
    columns: dict[str, _Column] = {}
    for index, name in enumerate(_cells(line[:4096])):
        words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
        field = next((f for f, sign in _FIELDS.items() if re.search(sign, "".join(words))), "")
        if field and len(words) <= 6:
            columns.setdefault(field, _Column(index, _UNITS.get(words[-1])))
    return columns if "range" in columns and {"mac", "ssid"} & set(columns) else {}
