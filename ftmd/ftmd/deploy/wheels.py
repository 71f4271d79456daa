"""The wheels that a host needs, so that it installs with no network."""

import base64
import csv
import hashlib
import importlib.metadata
import io
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

from ftm_engine.errors import FtmError
from ftmd.deploy.fleet import Fleet, Role
from ftmd.deploy.host_files import templates

_PACKAGES = "ftm_engine", "ftm_capture", "ftmd", "ftm_tools"
_EXTRAS = {"bsta": "", "tag": "", "csta": "[track,mqtt]", "hub": "[hub,plot]"}
_WHEEL = b"Wheel-Version: 1.0\nGenerator: ftmstack\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


def bundle_wheels(folder: Path, fleet: Fleet, role: Role) -> None:
    """Fill folder/wheels/ROLE with this very ftmstack and what it needs, fetched by pip."""
    bundle = folder / "wheels" / role
    bundle.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=bundle.parent) as scratch:
        fresh = Path(scratch, role)
        command = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary", ":all:"]
        command += ["--dest", str(fresh), "--python-version", fleet.python_version]
        command += [f"--platform={platform}" for platform in fleet.platforms]
        command += [f"{own_wheel(Path(scratch)).absolute()}{_EXTRAS[role]}", "pip"]
        done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
        if done.returncode:
            said = (done.stderr.strip().splitlines() or ["no reason given"])[-1]
            raise FtmError(
                f"pip could not fetch the wheels: {said}. Check the network, --python and "
                "--platform, or pass --no-wheels to write only the configuration."
            )
        shutil.rmtree(bundle, ignore_errors=True)
        fresh.rename(bundle)


def own_wheel(folder: Path) -> Path:
    """Pack the running ftmstack, however it was installed: hosts get the code that was tried."""
    installed = importlib.metadata.distribution("ftmstack")
    stem = f"ftmstack-{installed.version}"
    files = dict(_package_files())
    for name in ("METADATA", "entry_points.txt"):
        files[f"{stem}.dist-info/{name}"] = (installed.read_text(name) or "").encode()
    files[f"{stem}.dist-info/WHEEL"] = _WHEEL

    record = io.StringIO()
    rows = [(name, _digest(data), len(data)) for name, data in files.items()]
    csv.writer(record).writerows([*rows, (f"{stem}.dist-info/RECORD", "", "")])
    files[f"{stem}.dist-info/RECORD"] = record.getvalue().encode()

    path = folder / f"{stem}-py3-none-any.whl"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as wheel:
        for name, data in files.items():
            wheel.writestr(name, data)
    return path


def _package_files() -> Iterator[tuple[str, bytes]]:
    roots = {name: Path(importlib.import_module(name).__path__[0]) for name in _PACKAGES}
    for name, root in (roots | {"ftmd/systemd": templates()}).items():
        for path in sorted(root.rglob("*")):
            if path.is_file() and "__pycache__" not in path.relative_to(root).parts:
                yield f"{name}/{path.relative_to(root)}", path.read_bytes()


def _digest(data: bytes) -> str:
    return "sha256=" + base64.urlsafe_b64encode(hashlib.sha256(data).digest()).decode().rstrip("=")
