"""What authentication keeps on disk: the venue key, and a station's boot count."""

import logging
import re
import secrets
import time
from pathlib import Path

from ftm_engine.atomic import atomic_output
from ftm_engine.errors import InputError
from ftm_engine.formats.text import read_text

_KEY_BYTES = 32
_FILE_LIMIT_BYTES = 4096
_log = logging.getLogger(__name__)


def create_key(path: Path) -> bytes:
    """Write a new venue key that only its owner can read. An existing file is never replaced."""
    if path.exists():
        raise InputError(path, "it exists already", "Use it, or delete it to make a new key.")
    key = secrets.token_bytes(_KEY_BYTES)
    with atomic_output(path, mode=0o600) as stream:
        stream.write(f"{key.hex()}\n".encode())
    return key


def read_key(path: Path) -> bytes:
    """The key in a file of 64 hexadecimal digits. No message quotes what the file holds."""
    digits = "".join(read_text(path, _FILE_LIMIT_BYTES).split())
    if not re.fullmatch(f"[0-9a-fA-F]{{{2 * _KEY_BYTES}}}", digits):
        raise InputError(
            path,
            f"a venue key is {2 * _KEY_BYTES} hexadecimal digits, and this is not",
            f"Copy the venue's key file again, or make one with: openssl rand -hex {_KEY_BYTES}",
        )
    if path.stat().st_mode & 0o004:
        _log.warning("Every user of this host can read the venue key. Run: chmod o-r %s", path)
    return bytes.fromhex(digits)


def next_boot(previous: int = 0, path: Path | None = None) -> int:
    """A `Packet.boot` above all earlier ones, as receivers with a key demand: Unix time in ms.

    The file at `path` keeps the count rising on a host whose date goes back when it restarts.
    """
    if path is not None and path.exists():
        stored = read_text(path, _FILE_LIMIT_BYTES).strip()
        if not re.fullmatch("[0-9]{1,18}", stored):
            raise InputError(
                path, "it does not hold a boot count", "Check the date, and delete it."
            )
        previous = max(previous, int(stored))
    boot = max(previous + 1, time.time_ns() // 10**6)
    if path is not None:
        with atomic_output(path) as stream:
            stream.write(b"%d\n" % boot)
    return boot
