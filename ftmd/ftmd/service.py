"""Being a well-behaved service: signals, and systemd's notifications and watchdog.

The protocol is that of sd_notify(3). Without systemd, nothing is sent and no socket is opened.
"""

import contextlib
import logging
import os
import select
import signal
import socket
import threading
import time
from collections.abc import Iterator
from typing import Any, Self

_log = logging.getLogger(__name__)


def notify(**fields: object) -> None:
    """Tell systemd, as in ``notify(READY=1, STATUS="Listening")``. It never waits or raises."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    # A line break in a station's name must not start a field of its own.
    lines = (f"{key}={' '.join(str(value).split())[:1000]}\n" for key, value in fields.items())
    message = "".join(lines).encode(errors="replace")
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as link:
            link.sendto(message, "\0" + address[1:] if address[0] == "@" else address)
    except OSError as error:
        _log.debug("systemd was not notified: %s", error)


def watchdog_period_s() -> float | None:
    """How often to send ``WATCHDOG=1``: a third of systemd's limit, or None if it sets none."""
    limit_us, pid = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    if not limit_us.isdecimal() or os.environ.get("WATCHDOG_PID", pid) != pid:
        return None
    return int(limit_us) / 3e6 or None


class _Stopped(BaseException):
    """Breaks off a long step, as KeyboardInterrupt would."""


class Service:
    """Within ``with``, turns SIGTERM, SIGINT and SIGHUP into flags that a loop can read.

    A second SIGINT ends the process at once, for a user who will not wait.
    """

    def __init__(self) -> None:
        self.stop_asked = False
        self.reload_asked = False
        self._period_s = watchdog_period_s()
        self._fed_s = float("-inf")
        self._status = ""
        self._is_busy = False
        self._handlers: dict[int, Any] = {}
        self._bell: tuple[int, ...] = ()
        """The two ends of a pipe, through which a signal wakes `sleep`."""

    def __enter__(self) -> Self:
        self._bell = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.set_wakeup_fd(self._bell[1], warn_on_full_buffer=False)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            self._handlers[number] = signal.signal(number, self._note_signal)
        return self

    def __exit__(self, _kind: object, error: object, _trace: object) -> bool:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        signal.set_wakeup_fd(-1)
        for end in self._bell:
            os.close(end)
        return isinstance(error, _Stopped)

    def ready(self, status: str) -> None:
        """Say that start-up, or a reload, is over."""
        self._status = status
        notify(READY=1, STATUS=status)

    def reloading(self) -> None:
        """Say that the reload that was asked for begins. End it with `ready`."""
        self.reload_asked = False
        notify(RELOADING=1, MONOTONIC_USEC=time.monotonic_ns() // 1000)

    def stopping(self) -> None:
        notify(STOPPING=1)

    def status(self, status: str) -> None:
        """Set the line that `systemctl status` shows."""
        if status != self._status:
            self._status = status
            notify(STATUS=status)

    def feed(self) -> None:
        """Show the watchdog that the loop turns. Call it as often as you like."""
        if self._period_s and time.monotonic() - self._fed_s >= self._period_s:
            self._fed_s = time.monotonic()
            notify(WATCHDOG=1)

    def sleep(self, duration_s: float) -> None:
        """Wait, feeding the watchdog, until the time is over or a signal comes."""
        end_s = time.monotonic() + duration_s
        while not (self.stop_asked or self.reload_asked) and time.monotonic() < end_s:
            nap_s = max(0, min(self._period_s or duration_s, end_s - time.monotonic()))
            for rung in select.select(self._bell[:1], [], [], nap_s)[0]:
                os.read(rung, 4096)
            self.feed()

    @contextlib.contextmanager
    def busy(self, limit_s: float) -> Iterator[None]:
        """Keep systemd patient through one long step. Past the limit, the step counts as hung.

        A signal to stop breaks the step off, and leaves the service's own ``with`` block.
        """
        done, end_s = threading.Event(), time.monotonic() + limit_s

        def reassure() -> None:
            while not done.wait(min(self._period_s or 1.0, 1.0)) and time.monotonic() < end_s:
                notify(WATCHDOG=1, EXTEND_TIMEOUT_USEC=30_000_000)

        thread = threading.Thread(target=reassure, name="watchdog", daemon=True)
        thread.start()
        try:
            self._is_busy = True
            if self.stop_asked:
                raise _Stopped
            yield
        finally:
            self._is_busy = False
            done.set()
            thread.join()

    def _note_signal(self, number: int, _frame: object) -> None:
        if number == signal.SIGHUP:
            self.reload_asked = True
            return
        self.stop_asked = True
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        if self._is_busy:
            self._is_busy = False
            raise _Stopped
