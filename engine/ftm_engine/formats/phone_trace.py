"""Phone walks, as the Indoor Location Competition 2020 publishes them: time, type, values."""

import re
from array import array

import numpy as np

from ftm_engine.arrays import Floats, Ints
from ftm_engine.errors import InputError, quoted
from ftm_engine.formats.delimited import Dialect, Row, has_content
from ftm_engine.formats.numeric_table import NumericTable
from ftm_engine.formats.times import MAX_SPAN_S, origin_for
from ftm_engine.signals import PhoneWalk, Sensor
from ftm_engine.truth import Recording, Truth
from ftm_engine.units import MAX_METRES, PS_PER_S

MAX_ROWS = 10_000_000
"""A walk is read whole, since a row's truth depends on the waypoint after it."""

_RECORD = re.compile(r"""\s*"?\d[\d.,E+]*?"?( *[\t;,|] *| +)"?TYPE_[A-Z]""")
_WAYPOINT = len(Sensor)
_TYPES = {f"TYPE_{sensor.name}": int(sensor) for sensor in Sensor} | {"TYPE_WAYPOINT": _WAYPOINT}
_BSSID = re.compile(r"[0-9a-fA-F]{2}([:-][0-9a-fA-F]{2}){5}")
_CURE = "Correct or delete the line."


def is_phone_trace(table: NumericTable) -> bool:
    return any(_RECORD.match(" ".join(row.cells)) for row in table.preamble + table.sample)


def read_phone_trace(table: NumericTable) -> Recording[PhoneWalk]:
    """Waypoints become the truth, on straight lines between them. Other types are passed over."""
    records = _records(table)
    line, row, sensor, time_ms, bssid = records[:, :5].T.astype(np.int64)
    values = records[:, 5:]
    for bad, cause in (
        (~(np.abs(values) <= MAX_METRES).all(axis=1), "a value is not finite, or is too large"),
        (np.abs(time_ms - np.median(time_ms)) > MAX_SPAN_S * 500, "the time is weeks off"),
        ((sensor == Sensor.WIFI) & (np.abs(values[:, 0] + 85) > 115), "the RSS is not in dBm"),
    ):
        if bad.any():
            raise InputError(table.path, cause, _CURE, int(line[bad.argmax()]))
    marks = sensor == _WAYPOINT
    if marks.all():
        raise InputError(table.path, "the phone walk holds no sensor sample and no scan")
    kept = ~marks
    origin_s = origin_for(int(time_ms[kept][0]) // 1000, [])
    (wifi,) = np.nonzero(sensor == Sensor.WIFI)
    ends_scan = np.zeros(len(row), dtype=np.bool_)
    ends_scan[wifi] = np.diff(time_ms[wifi], append=-1) != 0
    walk = PhoneWalk(
        row=row[kept],
        time_ps=(time_ms[kept] - 1000 * origin_s) * (PS_PER_S // 1000),
        sensor=sensor[kept],
        values=values[kept],
        bssid=bssid[kept],
        ends_scan=ends_scan[kept],
        client_origin_s=origin_s,
    )
    position_m = _between(time_ms[marks], values[marks], time_ms[kept])
    return Recording(walk, Truth(row=walk.row, position_m=position_m))


def _between(marked_ms: Ints, marks_m: Floats, time_ms: Ints) -> Floats:
    position_m = np.full((len(time_ms), 3), np.nan)
    order = np.argsort(marked_ms, kind="stable")
    for axis in (0, 1) if len(order) else ():
        along_m = marks_m[order, axis]
        position_m[:, axis] = np.interp(time_ms, marked_ms[order], along_m, np.nan, np.nan)
    return position_m


def _records(table: NumericTable) -> Floats:
    """A row a record: its line, row, type, time in ms, BSSID and three values."""
    records, count = array("d"), 0
    dialect: Dialect | None = None
    for chunk in table.chunks:
        for line, text in chunk.lines():
            if dialect is None and (match := _RECORD.match(text)):
                dialect = Dialect(match[1].strip(" ") or " ")
            if dialect is None or text.startswith("#"):
                continue
            # A network's name may hold a stray quote, so only quoted files are unquoted.
            plain = dialect.delimiter == "\t" and '"TYPE_' not in text
            cells = text.split("\t") if plain else dialect.split(text)
            kind = cells[1].strip() if len(cells) > 1 else ""
            if kind in _TYPES:
                records.extend((line, count, *_record(Row(table.path, line, cells), _TYPES[kind])))
            elif not kind.startswith("TYPE_"):
                if has_content(text):
                    cause = "the line is not a record: a time, a type such as TYPE_WIFI, and values"
                    raise InputError(table.path, cause, _CURE, line)
                continue
            count += 1
        if count > MAX_ROWS:
            cause = f"the walk has more rows than the limit of {MAX_ROWS:,}"
            raise InputError(table.path, cause, "Split it.")
    if not records:
        raise InputError(table.path, "the phone walk holds no sensor sample and no scan")
    return np.array(records).reshape(-1, 8)


def _record(row: Row, kind: int) -> tuple[float, ...]:
    time_ms = _number(row, 0, "the time")
    if not 0 <= time_ms < 1e14 or "E" in row.cells[0]:
        raise row.error(f"the time {quoted(row.cells[0])} is not whole Unix milliseconds", _CURE)
    if kind != Sensor.WIFI:
        z = 0.0 if kind == _WAYPOINT else _number(row, 4, "z")
        return kind, time_ms, 0, _number(row, 2, "x"), _number(row, 3, "y"), z
    # A network's name may be empty or hold the delimiter, so the BSSID is sought from the end.
    for at in range(len(row.cells) - 4, 1, -1):
        if _BSSID.fullmatch(mac := row.cells[at].strip()):
            bssid = int(mac.replace(":", "").replace("-", ""), 16)
            rss_dbm, mhz = _number(row, at + 1, "the RSS"), _number(row, at + 2, "the frequency")
            age_s = min((time_ms - _number(row, at + 3, "last seen")) / 1000, MAX_SPAN_S)
            return kind, time_ms, bssid, rss_dbm, mhz, age_s
    raise row.error("the Wi-Fi record is not a name, BSSID, dBm, MHz and last seen", _CURE)


def _number(row: Row, index: int, name: str) -> float:
    try:
        return float(row.cells[index])
    except (ValueError, IndexError):
        cells = [cell.strip() for cell in row.cells]
        mark = "," if index < len(cells) and "," in cells[index] else "."
        return Row(row.path, row.line, cells, mark).number(index, name)
