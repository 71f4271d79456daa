"""Saved output of ``iw ... measurement ftm_request``, in any dialect, with or without times."""

import contextlib
import itertools
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from ftm_capture.backends.iw.output import Burst, Parser, begin_burst
from ftm_capture.backends.iw.program import error_number
from ftm_capture.events import Event
from ftm_capture.importers.interface import Head, Reading
from ftm_capture.importers.time_prefix import Prefix, PrefixReader
from ftm_engine.errors import InputError, quoted
from ftm_engine.formats.text import open_binary, read_lines

_NS_PER_S = 10**9
_LONGEST_LINE = 1000
_FIRST_LINES = 500
_REBOOT_NS = 10 * _NS_PER_S
"""Results come a little out of order. A larger step back is another boot."""

_SIGNS = re.compile(r"Peer measurements \(cookie|FTM result! Status|command failed: .* \(-\d+\)")
_COLOUR = re.compile(r"\x1b\[[\d;]*[mK]")
_LIKE_A_TIME = re.compile(r"\d:\d\d|\d{9}")
_ENDS_IN_A_VALUE = re.compile(r"(?:_AVG|_VARIANCE): +-?\d+$")


def recognises(head: Head) -> bool:
    lines = map(_plain, head.lines)
    return any(begin_burst(line) or _SIGNS.search(line) for line in lines)


def read(path: Path, reading: Reading) -> Iterator[Event]:
    parser, timeline = Parser(), _Timeline(path, reading)
    time_ns = 0
    for number, line in _whole_lines(path, reading):
        requests_ended = parser.requests_ended
        if burst := parser.feed(line):
            yield burst.result(time_ns, final=True)
        if parser.just_opened:
            time_ns = timeline.time_of(parser.just_opened, number)
        elif parser.requests_ended > requests_ended:
            timeline.end_round()
            if error_number(line) or "Failed to measure" in line:
                reading.skipped["request that failed as a whole"] += 1
                timeline.rounds += 1
        elif "Target:" in line or "Peer " in line.replace("Peer measurements", ""):
            reading.skipped["damaged line"] += 1
        else:
            timeline.note(line)
    if burst := parser.finish():
        yield burst.result(time_ns, final=True)


def _whole_lines(path: Path, reading: Reading) -> Iterator[tuple[int, str]]:
    """All lines, but for a last one that stops inside a number, which would be misread."""
    lines = itertools.chain(read_lines(path, reading.on_progress), [(0, "")])
    for (number, line), (following, _) in itertools.pairwise(lines):
        if not following and _ENDS_IN_A_VALUE.search(line) and not _ends_in_newline(path):
            reading.skipped["torn last line"] += 1
        else:
            yield number, _plain(line)


def _plain(line: str) -> str:
    """Without what a terminal or a web page adds: colours and no-break spaces."""
    return _COLOUR.sub("", line[:_LONGEST_LINE]).replace("\N{NO-BREAK SPACE}", " ")


def _ends_in_newline(path: Path) -> bool:
    tail = b""
    with open_binary(path) as stream:
        while block := stream.read(1 << 20):
            tail = (tail + block)[-4:]
    return tail.rstrip(b"\0").endswith((b"\n", b"\r"))


class _Timeline:
    """Gives each burst the best time there is.

    That is its line's prefix; or else the kernel's boot time; or else one period for each round.
    The last two count from the latest time that stood in the file, or from 0.
    """

    def __init__(self, path: Path, reading: Reading) -> None:
        self._path, self._reading = path, reading
        self._written = datetime.fromtimestamp(path.stat().st_mtime, UTC)
        self._prefixes = PrefixReader(self._written)
        self._stated = self._first_stated()
        """A time from a line of its own, which the next burst takes."""
        self._latest_ns = self._boot_offset_ns = self._last_boot_ns = 0
        self.rounds = 0
        """How many have ended since the latest burst."""
        self._peers: set[str] = set()

    def note(self, line: str) -> None:
        with contextlib.suppress(ValueError):
            is_heading = "Peer measurements" in line  # `iw event -t` times only these.
            if (prefix := self._prefixes.read(line)) and (prefix.stands_alone or is_heading):
                self._stated = prefix

    def end_round(self) -> None:
        self.rounds += bool(self._peers)
        self._peers.clear()

    def time_of(self, burst: Burst, number: int) -> int:
        if burst.mac in self._peers:
            self.end_round()
        self._peers.add(burst.mac)
        if stated := self._prefix_of(burst, number) or self._stated:
            time_ns = self._refined(stated, burst.boot_ns)
        elif burst.boot_ns and burst.boot_ns > self._last_boot_ns - _REBOOT_NS:
            time_ns = burst.boot_ns + self._boot_offset_ns
        elif self._last_boot_ns and not burst.boot_ns:
            time_ns = self._latest_ns
        else:
            time_ns = self._latest_ns + round(self.rounds * self._reading.period_s * _NS_PER_S)
            self._reading.assumed_period |= self.rounds > 0
        if not 0 <= time_ns < 2**63:
            cause = "the time lies before 1970 or after 2262"
            raise InputError(self._path, cause, "Correct the line, or delete it.", number)
        if burst.boot_ns:
            self._last_boot_ns, self._boot_offset_ns = burst.boot_ns, time_ns - burst.boot_ns
        self._latest_ns, self._stated, self.rounds = time_ns, None, 0
        return time_ns

    def _refined(self, stated: Prefix, boot_ns: int | None) -> int:
        """The boot time places a burst within a second that is stated with no fraction."""
        if not (stated.in_whole_seconds and boot_ns and self._last_boot_ns):
            return stated.time_ns
        within_ns = boot_ns + self._boot_offset_ns - stated.time_ns
        return stated.time_ns + min(max(within_ns, 0), _NS_PER_S - 1)

    def _prefix_of(self, burst: Burst, number: int) -> Prefix | None:
        with contextlib.suppress(ValueError):
            if prefix := self._prefixes.read(burst.prefix):
                return prefix
        if _LIKE_A_TIME.search(burst.prefix):
            cause = f"{quoted(burst.prefix.strip())} is not a time that can be read"
            cure = "Write times as Unix seconds or as 2024-05-31T14:00:00, or remove them."
            raise InputError(self._path, cause, cure, number)
        return None

    def _first_stated(self) -> Prefix | None:
        """So that bursts before the file's first time do not land in 1970."""
        prefixes = PrefixReader(self._written)
        for _, line in itertools.islice(read_lines(self._path), _FIRST_LINES):
            with contextlib.suppress(ValueError):
                if (prefix := prefixes.read(_plain(line))) and prefix.stands_alone:
                    return prefix
        return None
