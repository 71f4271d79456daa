"""One daemon of a lab: its configuration, its output, and a life that ends with its parent's."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import tomlkit

from ftm_capture._child import die_with
from ftm_capture.backends.mock.wire import address_of
from ftm_engine.errors import FtmError
from ftmd.tokens import ADMIN_VARIABLE, NODE_VARIABLE, VIEWER_VARIABLE

START_LIMIT_S = 240.0
"""A client's first start compiles its tracker, perhaps on a busy machine."""
_STOP_LIMIT_S = 15.0
_NAP_S = 0.02
_NOT_INHERITED = (ADMIN_VARIABLE, NODE_VARIABLE, VIEWER_VARIABLE, "WATCHDOG_USEC", "WATCHDOG_PID")


class LabError(FtmError):
    """A daemon ended by itself, or something that was waited for did not happen."""


class Process:
    """``ftmd ARGUMENTS... NAME.toml``. A `Lab` makes these."""

    def __init__(
        self,
        name: str,
        arguments: Sequence[str | Path],
        config: dict[str, Any],
        folder: Path,
        spawner: Executor,
    ) -> None:
        self.name = name
        self.config = config
        """Written to `config_path` at each start and reload."""
        self.wrapper: Sequence[str] = ()
        """A command that executes the rest of its arguments in place, such as nsenter."""
        self.config_path = folder / f"{name}.toml"
        self.output_path = folder / "output" / f"{name}.txt"
        self._arguments, self._spawner = arguments, spawner
        self._child: subprocess.Popen[bytes] | None = None
        self._is_wanted = False
        self._notices: socket.socket | None = None
        self._starting = contextlib.ExitStack()

    @property
    def running(self) -> bool:
        return self._child is not None and self._child.poll() is None

    @property
    def pid(self) -> int | None:
        """None unless it runs."""
        return self._child.pid if self._child and self.running else None

    @property
    def output(self) -> str:
        """Its standard output and error, over all its lives."""
        return self.output_path.read_text("utf-8", "replace") if self.output_path.exists() else ""

    def start(self) -> None:
        """Start it, and wait until it says that it is ready."""
        start_together([self])

    def reload(self) -> None:
        """Write `config`, and send SIGHUP."""
        self._write_config()
        self.send_signal(signal.SIGHUP)

    def send_signal(self, number: int) -> None:
        if self._child:
            self._child.send_signal(number)

    def stop(self) -> int | None:
        """SIGTERM, and SIGKILL after 15 s. Gives its exit status, negative for a signal."""
        stop_together([self])
        return self._child.returncode if self._child else None

    def kill(self) -> None:
        """SIGKILL."""
        self._is_wanted = False
        self._starting.close()
        if self._child:
            self._child.kill()
            self._child.wait()

    def check(self) -> None:
        """Raise `LabError` if it has ended, and neither `stop` nor `kill` was called."""
        if not (self._is_wanted and self._child) or (status := self._child.poll()) is None:
            return
        if status < 0:
            how = f"was ended by signal {-status} ({signal.strsignal(-status)})"
        else:
            last_line = self.output.strip().rpartition("\n")[2].removeprefix("Error: ")
            how = f"ended with status {status}: {last_line.rstrip('.')}"
        raise LabError(f"{self.name} {how}. Its output is in {self.output_path}.")

    def _write_config(self) -> None:
        self.config_path.write_text(tomlkit.dumps(self.config), "utf-8")

    def _launch(self) -> None:
        if self.running:
            raise LabError(f"{self.name} is running already. Stop or kill it first.")
        self._write_config()
        self.output_path.parent.mkdir(exist_ok=True)
        env = {key: value for key, value in os.environ.items() if key not in _NOT_INHERITED}
        parent = os.getpid()
        # -P keeps the current folder, which may hold another `ftmd`, off the module path.
        ftmd = [sys.executable, "-P", "-m", "ftmd"]
        with self.output_path.open("ab") as output:
            spawning = self._spawner.submit(
                subprocess.Popen,
                [*self.wrapper, *ftmd, *self._arguments, self.config_path],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=env | {"NOTIFY_SOCKET": self._listen_as_systemd()},
                start_new_session=True,  # Ctrl-C is for the parent, which stops them in order.
                preexec_fn=lambda: die_with(parent, signal.SIGKILL),
            )
            self._child, self._is_wanted = spawning.result(), True

    def _listen_as_systemd(self) -> str:
        self._starting.close()
        path = self.output_path.with_suffix(".notify")
        self._notices = self._starting.enter_context(
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        )
        address = self._starting.enter_context(address_of(path))
        self._notices.bind(address)
        self._starting.callback(path.unlink, missing_ok=True)
        return address

    def _has_become_ready(self) -> bool:
        self.check()
        with contextlib.suppress(BlockingIOError):
            while self._notices:
                if b"READY=1" in self._notices.recv(8192).splitlines():
                    self._starting.close()
                    return True
        return False


def start_together(processes: Sequence[Process]) -> None:
    for process in processes:
        process._launch()
    end_s = time.monotonic() + START_LIMIT_S
    while processes := [process for process in processes if not process._has_become_ready()]:
        if time.monotonic() > end_s:
            late = processes[0]
            raise LabError(
                f"{late.name} is not ready after {START_LIMIT_S:g} s. See {late.output_path}."
            )
        time.sleep(_NAP_S)


def stop_together(processes: Sequence[Process]) -> None:
    for process in processes:
        process._is_wanted = False
        process.send_signal(signal.SIGTERM)
        process.send_signal(signal.SIGCONT)
    end_s = time.monotonic() + _STOP_LIMIT_S
    while any(process.running for process in processes) and time.monotonic() < end_s:
        time.sleep(_NAP_S)
    for process in processes:
        process.kill()
