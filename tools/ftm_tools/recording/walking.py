"""The terminal during a recording: Enter stops it, or taps the next planned waypoint."""

import contextlib
import logging
import os
import queue
import secrets
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from ftm_engine.errors import quoted
from ftmd.connection import HubError
from ftmd.dataset.messages import Entry, Tap
from ftmd.dataset.remote import Recorder
from ftmd.dataset.track_file import Planned

_TURN_S = 0.1
_POLL_S = 2.0
_STOPS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Mark:
    tap: Tap
    made_s: float
    undo: bool = False


class Walker:
    """Taps are timed at the key, and kept until the hub has them."""

    def __init__(self, recorder: Recorder, plan: Sequence[Planned], client: str | None) -> None:
        self._recorder, self._plan, self._client = recorder, plan, client
        self._done: list[Tap] = []
        self._unsent: deque[_Mark] = deque()
        self._stop_asked = self._has_warned = False

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        """In the block, Ctrl-C, a kill or a lost terminal only ends the walk."""

        def ask_to_stop(*_: object) -> None:
            self._stop_asked = True

        with contextlib.ExitStack() as stack:
            for number in _STOPS:
                if signal.getsignal(number) != signal.SIG_IGN or number == signal.SIGINT:
                    stack.callback(signal.signal, number, signal.signal(number, ask_to_stop))
            yield

    def walk(self, entry: Entry, duration_s: float | None) -> None:
        """Return when the recording should stop, or has been stopped by someone else."""
        lines: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()
        threading.Thread(target=_read_lines, args=[lines], daemon=True).start()
        polled_s = time.monotonic()
        end_s = polled_s + (duration_s or float("inf"))
        keys = "Type u to undo a tap, q to stop" if self._plan else "Press Enter to stop"
        _log.info("%s%s.", keys, f", or wait {duration_s:g} s" if duration_s else "")
        self._prompt()
        while not self._stop_asked and time.monotonic() < end_s:
            with contextlib.suppress(queue.Empty):
                self._take(*lines.get(timeout=_TURN_S))
                self._send(entry)
            if time.monotonic() > polled_s + _POLL_S:
                self._send(entry)
                self._look(entry)
                polled_s = time.monotonic()

    def finish(self, entry: Entry) -> None:
        """Send the taps that are left, now that the hub has answered the stop."""
        for _ in range(3):
            self._send(entry)
        if self._unsent:
            _log.warning("%d taps did not reach the hub, and are lost.", len(self._unsent))

    def _take(self, at_s: float, line: bytes) -> None:
        word = line.strip().lower()
        if not self._plan or word == b"q":
            self._stop_asked = True
            return
        if word == b"u" and self._done:
            self._unsent.append(_Mark(self._done.pop(), at_s, undo=True))
        elif word != b"u":
            to = self._plan[len(self._done)]
            tap = Tap(key=secrets.token_hex(8), x=to.x, y=to.y, z=to.z, client=self._client)
            self._done.append(tap)
            self._unsent.append(_Mark(tap, at_s))
        self._stop_asked |= len(self._done) == len(self._plan)
        self._prompt()

    def _prompt(self) -> None:
        if (done := len(self._done)) < len(self._plan):
            to = self._plan[done]
            name = "" if to.name == str(done + 1) else f" {quoted(to.name)}"
            step = f"{done + 1}/{len(self._plan)}{name}"
            _log.info("%s: press Enter at x = %g, y = %g", step, to.x, to.y)

    def _send(self, entry: Entry) -> None:
        while self._unsent:
            mark = self._unsent[0]
            try:
                if mark.undo:
                    self._recorder.undo(entry, mark.tap.key)
                else:
                    age_s = time.monotonic() - mark.made_s
                    self._recorder.tap(entry, replace(mark.tap, age_s=age_s))
            except HubError as error:
                if error.status in (None, 429, 507):
                    return
                _log.warning("%s", error)
            self._unsent.popleft()

    def _look(self, entry: Entry) -> None:
        try:
            entries = self._recorder.listing().recordings
        except HubError as error:
            if not self._has_warned:
                _log.warning("%s Walk on: the nodes keep their logs, and taps are kept.", error)
            self._has_warned = True
            return
        self._has_warned = False
        if not any(other.id == entry.id and other.stop is None for other in entries):
            _log.info("The recording was stopped from elsewhere.")
            self._stop_asked = True


def _read_lines(lines: queue.SimpleQueue[tuple[float, bytes]]) -> None:
    """The end of input stops nothing. Python's own buffer would hold a lock at exit."""
    held = b""
    with contextlib.suppress(OSError, ValueError, AttributeError):  # There is no input to read.
        descriptor = sys.stdin.fileno()
        if os.isatty(descriptor) and os.tcgetpgrp(descriptor) != os.getpgrp():
            return  # Reading would suspend a job in the background.
        for block in iter(partial(os.read, descriptor, 4096), b""):
            *whole, held = (held[-100:] + block).split(b"\n")
            for line in whole:
                lines.put((time.monotonic(), line))
