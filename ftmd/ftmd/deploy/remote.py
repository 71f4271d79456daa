"""Installing on hosts and asking after them, through the user's own ssh and its settings."""

import re
import shlex
import shutil
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from ftm_engine.errors import FtmError
from ftmd.deploy.fleet import Member

_ASKING_S = 20
_UNPACK = 'd=$(mktemp -d /var/tmp/ftmstack.XXXXXXXX) && tar -xf - -C "$d" && echo "$d"'
_INSTALL = (
    'if [ "$(id -u)" = 0 ]; then sh {0}/install.sh; else sudo sh {0}/install.sh; fi; '
    "status=$?; rm -rf {0}; exit $status"
)


@dataclass(frozen=True)
class ServiceStatus:
    state: str
    """systemd's, or ``not installed``, ``unreachable`` or ``no host``."""
    restarts: int | None = None
    detail: str = ""

    @property
    def is_running(self) -> bool:
        return self.state == "running"


def install(folder: Path, member: Member) -> None:
    """Copy a member's files and wheels to its host, and run its script there as root.

    ssh and sudo may ask for passwords at the terminal.
    """
    host, wheels = str(member.host), folder / "wheels" / member.role
    if not wheels.is_dir():
        raise FtmError(f"{wheels} is missing. Run ftm deploy again without --no-wheels.")
    with tempfile.TemporaryFile() as archive:
        with tarfile.open(fileobj=archive, mode="w") as tar:
            for path in (folder / "hosts" / member.name).iterdir():
                tar.add(path, path.name)
            tar.add(wheels, "wheels")
        archive.seek(0)
        copied = _ssh(host, _UNPACK, stdin=archive, stdout=subprocess.PIPE)
    there = (copied.stdout.split() or [""])[-1]
    if copied.returncode or not re.fullmatch(r"/var/tmp/ftmstack\.\w+", there):
        raise FtmError(f"the files could not be copied. Check that `ssh {host}` works.")
    terminal = ["-t"] if sys.stdin.isatty() else []
    if _ssh(host, _INSTALL.format(there), *terminal).returncode:
        raise FtmError(f"installing failed; the messages above come from {host}.")


def service_status(member: Member) -> ServiceStatus:
    """What systemd on the member's host says. It asks for no password."""
    if member.host is None:
        return ServiceStatus("no host")
    ask = f"systemctl show ftmd-{member.role} --property=LoadState,SubState,NRestarts,StatusText"
    try:
        answer = subprocess.run(
            _command(member.host, ask, "-o", "BatchMode=yes"),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_ASKING_S,
        )
    except subprocess.TimeoutExpired:
        return ServiceStatus("unreachable", detail=f"no answer in {_ASKING_S} s")
    if answer.returncode:
        return ServiceStatus("unreachable", detail="".join(answer.stderr.splitlines()[-1:]))
    said = dict(re.findall(r"^(\w+)=(.*)$", answer.stdout, re.MULTILINE))
    if said.get("LoadState") != "loaded":
        return ServiceStatus("not installed")
    restarts = said.get("NRestarts", "")
    return ServiceStatus(
        said.get("SubState", "unknown"),
        int(restarts) if restarts.isdecimal() else None,
        said.get("StatusText", ""),
    )


def _ssh(
    host: str, script: str, *options: str, stdin: IO[bytes] | None = None, stdout: int | None = None
) -> subprocess.CompletedProcess[str]:
    command = _command(host, script, *options)
    return subprocess.run(command, stdin=stdin, stdout=stdout, text=True, errors="replace")


def _command(host: str, script: str, *options: str) -> list[str]:
    if (ssh := shutil.which("ssh")) is None:
        raise FtmError("ssh is not installed. Install OpenSSH, or run each install.sh by hand.")
    # The user's login shell may be fish or csh, so the script names its own.
    return [ssh, "-o", "ConnectTimeout=10", *options, "--", host, f"sh -c {shlex.quote(script)}"]
