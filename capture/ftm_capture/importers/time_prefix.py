"""The times that `date`, `ts`, syslog and the like put at the start of a line of output."""

import contextlib
import re
from dataclasses import dataclass
from datetime import UTC, datetime

_NS_PER_S = 10**9
_DAY_NS = 86_400 * _NS_PER_S
_MONTHS = "Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec"

_CLOCK = r"(?P<clock>\d\d?:\d\d:\d\d)(?:[.,](?P<fraction>\d+))?(?!:?\w\w:|\d)"
_FORMS = [
    re.compile(rf"\s*(?P<bracket>[\[(]\s*)?{form}\s*[\])]?[\s:,;|>-]*", re.ASCII)
    for form in (
        rf"(?P<date>\d{{4}}[-/]\d\d[-/]\d\d)[T _]{_CLOCK}(?: ?(?P<zone>Z|[+-]\d\d(?::?\d\d)?))?",
        rf"(?:\w{{3}} )?(?P<month>{_MONTHS}) +(?P<day>\d\d?) {_CLOCK}"
        r"(?: (?P<half>[AP]M))?(?:(?: [A-Z]{2,5}| [+-]\d\d\d?\d?)? (?P<year>\d{4})\b)?",
        _CLOCK,
        r"(?P<number>\d{1,19})(?:[.,](?P<fraction>\d+))?(?![\d./-]|:\d)",
    )
]


@dataclass(frozen=True, slots=True)
class Prefix:
    time_ns: int
    in_whole_seconds: bool
    stands_alone: bool
    """Nothing else is on the line."""


class PrefixReader:
    """Reads one file's times in order, which tells it when a day or a year turns.

    A time with no zone is taken as UTC. A date with no year lies in the year before `written`.
    """

    def __init__(self, written: datetime) -> None:
        self._written = written
        self._days = self._last_of_day_ns = 0

    def read(self, text: str) -> Prefix | None:
        """Raises `ValueError` for what is shaped like a time but is none."""
        for form in _FORMS:
            if found := form.match(text):
                parts = {name: part for name, part in found.groupdict().items() if part}
                fraction_ns = int(parts.get("fraction", "")[:9].ljust(9, "0"))
                if "number" in parts:
                    return _counted(parts, fraction_ns, found.end() == len(text))
                time_ns = self._whole_ns(parts) + fraction_ns
                return Prefix(time_ns, "fraction" not in parts, found.end() == len(text))
        return None

    def _whole_ns(self, parts: dict[str, str]) -> int:
        hours, minutes, seconds = map(int, parts["clock"].split(":"))
        if minutes > 59 or seconds > 60:
            raise ValueError(parts["clock"])
        if "half" in parts:
            hours = hours % 12 + 12 * (parts["half"] == "PM")
        of_day_ns = (hours * 3600 + minutes * 60 + seconds) * _NS_PER_S
        if midnight := self._midnight(parts):
            return round(midnight.timestamp()) * _NS_PER_S + of_day_ns
        self._days += of_day_ns < self._last_of_day_ns - _DAY_NS // 2
        self._last_of_day_ns = of_day_ns
        return self._days * _DAY_NS + of_day_ns

    def _midnight(self, parts: dict[str, str]) -> datetime | None:
        if "date" in parts:
            date = parts["date"].replace("/", "-")
            return datetime.fromisoformat(f"{date}T00:00{parts.get('zone', 'Z')}")
        if "month" not in parts:
            return None
        month, day = _MONTHS.index(parts["month"]) // 4 + 1, int(parts["day"])
        if "year" in parts:
            return datetime(int(parts["year"]), month, day, tzinfo=UTC)
        for year in range(self._written.year + 1, self._written.year - 8, -1):
            with contextlib.suppress(ValueError):  # 29 February.
                midnight = datetime(year, month, day, tzinfo=UTC)
                if (midnight - self._written).days < 2:
                    return midnight
        raise ValueError(f"{parts['month']} {day}")


def _counted(parts: dict[str, str], fraction_ns: int, stands_alone: bool) -> Prefix | None:
    """Unix time in s, ms, µs or ns, or seconds since a start. A small bare integer is a count."""
    digits = len(parts["number"].lstrip("0"))
    if digits < 9 and "fraction" not in parts and ("bracket" not in parts or stands_alone):
        return None
    per_s = 1000 ** max(0, (digits - 9) // 3)
    time_ns = (int(parts["number"]) * _NS_PER_S + fraction_ns) // per_s
    return Prefix(time_ns, per_s == 1 and "fraction" not in parts, stands_alone)
