"""Real NATS servers on loopback, with JetStream and a password, for tests and benchmarks."""

import contextlib
import json
import os
import secrets
import shutil
import signal
import socket
import subprocess
import time
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from ftm_capture._child import die_with
from ftmd.testing.process import LabError

_USER = "ftmd"
_START_LIMIT_S = 60.0


class Servers:
    """They are named n0, n1, …, and end with `close` or with their parent."""

    def __init__(
        self, folder: Path, count: int, spawner: Executor, tls: tuple[Path, Path] | None = None
    ) -> None:
        """`tls` is a certificate for 127.0.0.1 that signs itself, and its key."""
        path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])
        if not (program := shutil.which("nats-server", path=path)):
            raise LabError("nats-server is not installed. Run: apt install nats-server")
        self._program, self._folder, self._spawner = program, folder, spawner
        self.children: dict[str, subprocess.Popen[bytes]] = {}
        password, ports = secrets.token_hex(16), _free_ports(2 * count)
        (password_file := folder / "nats.password").touch(0o600)
        password_file.write_text(f"{password}\n")
        self.access: dict[str, Any] = {
            "servers": [f"{'tls' if tls else 'nats'}://127.0.0.1:{p}" for p in ports[:count]],
            "user": _USER,
            "password_file": str(password_file),
            "replicas": count,
        } | ({"tls_ca": str(tls[0])} if tls else {})
        """The `[cluster]` table of a worker or a hub."""
        self.names = [f"n{n}" for n in range(count)]
        user = {"user": _USER, "password": password}
        for name, port, route in zip(self.names, ports[:count], ports[count:], strict=True):
            config: dict[str, Any] = {"server_name": name, "listen": f"127.0.0.1:{port}"}
            config |= {"jetstream": {"store_dir": str(folder / name)}, "authorization": user}
            if tls:
                config["tls"] = {"cert_file": str(tls[0]), "key_file": str(tls[1]), "timeout": 30}
            if count > 1:
                routes = [f"nats://{_USER}:{password}@127.0.0.1:{p}" for p in ports[count:]]
                config["cluster"] = {"name": "ftm", "listen": f"127.0.0.1:{route}"}
                config["cluster"] |= {"authorization": user, "routes": routes}
            (file := folder / f"{name}.conf").touch(0o600)
            file.write_text(json.dumps(config, indent=1, ensure_ascii=False))

    def start(self, *names: str) -> None:
        """And wait until they listen. They may still have to elect their leaders."""
        end_s = time.monotonic() + _START_LIMIT_S
        for name in names:
            self.children[name] = self._spawner.submit(self._spawn, name).result()
        for name in names:
            while "Server is ready" not in (text := (self._folder / f"{name}.log").read_text()):
                if self.children[name].poll() is not None or time.monotonic() > end_s:
                    raise LabError(f"nats-server did not start: {text.strip()[-300:]}")
                time.sleep(0.02)

    def kill(self, name: str) -> None:
        self.children[name].kill()
        self.children.pop(name).wait()

    def close(self) -> None:
        for name in list(self.children):
            self.kill(name)

    def _spawn(self, name: str) -> subprocess.Popen[bytes]:
        parent = os.getpid()
        with (self._folder / f"{name}.log").open("wb") as log:
            return subprocess.Popen(
                [self._program, "--config", self._folder / f"{name}.conf"],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                preexec_fn=lambda: die_with(parent, signal.SIGKILL),
            )


def _free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in held]
