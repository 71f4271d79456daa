"""A program run without a shell, whose output is read without blocking, and that dies with us."""

import contextlib
import ctypes
import os
import select
import shutil
import signal
import subprocess
from collections import deque
from collections.abc import Sequence
from pathlib import Path

from ftm_capture.radio import RadioError
from ftm_engine.errors import quoted

INPUT_PATH = "/dev/stdin"
"""The file name under which the program finds its input."""

_PR_SET_PDEATHSIG = 1
_READ_BYTES = 1 << 16
_LONGEST_LINE_BYTES = 1000
_prctl = ctypes.CDLL(None).prctl


def find_program(name: str | Path) -> Path | None:
    """Look on PATH, and in the sbin folders that a user's PATH often lacks."""
    folders = [*os.get_exec_path(), "/usr/local/sbin", "/usr/sbin", "/sbin"]
    found = shutil.which(name, path=os.pathsep.join(folders))
    return Path(found).absolute() if found else None


def checked_interface(name: str) -> str:
    """The name, if Linux allows it. Such a name cannot break out of a line of configuration."""
    if name.isprintable() and 0 < len(name.encode()) < 16 and not set(name) & set(" /:"):
        return name
    raise RadioError(f"{quoted(name)} is not the name of an interface. `iw dev` lists them.")


class Child:
    """A running program. Its input lives in memory, so no file is left or can be swapped."""

    def __init__(self, arguments: Sequence[str | Path], text: str = "") -> None:
        self.ended = False
        """The program has exited or closed its output, and all of that has been read."""
        self.bytes_read = 0
        self._partial = b""
        self._recent: deque[str] = deque(maxlen=6)
        parent = os.getpid()
        try:
            with os.fdopen(os.memfd_create("input"), "w+b", buffering=0) as source:
                source.write(text.encode())
                source.seek(0)
                self._process = subprocess.Popen(
                    arguments,
                    stdin=source,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.STDOUT,
                    env=os.environ | {"LC_ALL": "C"},
                    start_new_session=True,
                    preexec_fn=lambda: die_with(parent, signal.SIGTERM),
                )
        except OSError as error:
            cause = f"cannot run {arguments[0]}: {error.strerror}"
            raise RadioError(f"{cause}. Check that it is a program for this machine.") from error
        assert self._process.stdout
        self._output = self._process.stdout
        self._poller = select.poll()
        self._poller.register(self._output, select.POLLIN)

    @property
    def last_words(self) -> str:
        """The end of its output, made safe to show."""
        lines = [*self._recent, self._partial.decode(errors="replace").strip()]
        return quoted(" | ".join(line[:200] for line in lines if line), limit=1500)

    def read(self, timeout_s: float) -> list[str]:
        """Wait at most this long for whole lines. Long ones are cut, and a torn one is withheld."""
        exited = self._has_exited()  # Asked first, so that nothing it wrote is missed.
        if not self._poller.poll(0 if exited else max(timeout_s, 0) * 1000):
            self.ended = exited
            return []
        data = os.read(self._output.fileno(), _READ_BYTES)
        self.ended = not data
        self.bytes_read += len(data)
        *whole, self._partial = (
            line[:_LONGEST_LINE_BYTES] for line in (self._partial + data).split(b"\n")
        )
        lines = [line.decode(errors="replace") for line in whole]
        self._recent.extend(line.strip() for line in lines if line.strip())
        return lines

    def stop(self, grace_s: float = 0.0) -> int | None:
        """End it and all that it started. Returns its exit status, negative for a signal."""
        if not self._output.closed:
            if grace_s:
                self._end(signal.SIGTERM, grace_s)
            self._end(signal.SIGKILL, 1.0)  # A process stuck in a driver outlasts even this.
            self._output.close()
        return self._process.returncode

    def _end(self, number: signal.Signals, wait_s: float) -> None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, number)
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(wait_s)

    def _has_exited(self) -> bool:
        """Leaves it unreaped, so that its number cannot pass to another process before `stop`."""
        return bool(os.waitid(os.P_PID, self._process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT))


def die_with(parent: int, number: signal.Signals) -> None:
    """Runs in the child. Linux sends the signal when the thread that started it ends."""
    _prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(number))
    if os.getppid() != parent:
        os._exit(1)
