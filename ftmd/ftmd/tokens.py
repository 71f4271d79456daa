"""The hub's secrets: for nodes to upload, for people to look and record, and for erasing."""

import logging
import os
import re
import secrets
from collections.abc import Iterable
from pathlib import Path

from ftm_engine.atomic import atomic_output
from ftm_engine.errors import InputError
from ftm_engine.formats.text import read_text

ROLES = "node", "viewer", "admin"
NODE_VARIABLE = "FTMD_NODE_TOKEN"
VIEWER_VARIABLE = "FTMD_VIEWER_TOKEN"
ADMIN_VARIABLE = "FTMD_ADMIN_TOKEN"

_TOKEN = re.compile(r"[A-Za-z0-9._~+/=-]{16,512}")
_FILE_LIMIT_BYTES = 4096
_log = logging.getLogger(__name__)


def find_token(path: Path | None, variable: str) -> str | None:
    """The token in a file, or else in an environment variable. No message quotes it."""
    if path is None and not os.environ.get(variable):
        return None
    token = (read_text(path, _FILE_LIMIT_BYTES) if path else os.environ[variable]).strip()
    if not _TOKEN.fullmatch(token):
        cause = "a token is one word of 16 to 512 letters, digits or ._~+/=-, and this is not"
        cure = "Copy it again, or make new ones with: ftmd hub --create-tokens FOLDER"
        raise InputError(path or f"${variable}", cause, cure)
    if path and path.stat().st_mode & 0o004:
        _log.warning("Every user of this host can read a token. Run: chmod o-r %s", path)
    return token


def create_tokens(folder: Path, roles: Iterable[str] = ("node", "viewer")) -> list[Path]:
    """Write a ROLE.token for each, for its owner's eyes only. None is ever replaced."""
    paths = [folder / f"{role}.token" for role in roles]
    for path in paths:
        if path.exists():
            raise InputError(path, "it exists already", "Use it, or delete them to make new ones.")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    for path in paths:
        with atomic_output(path, mode=0o600) as stream:
            stream.write(f"{secrets.token_hex(32)}\n".encode())
    return paths
