"""How the kinds of input differ, for every command that reads any of them."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import TYPE_CHECKING

from ftm_engine.errors import FtmError

if TYPE_CHECKING:
    from ftm_engine.venue import Venue

_log = logging.getLogger(__name__)


def unit_of(kind: str) -> str:
    """Of positions. A fingerprint table counts grid cells, and does not say how large they are."""
    return "cells" if kind == "fingerprint" else "m"


def venue_beside(path: Path, kind: str) -> Venue | None:
    """For a phone walk, the venue of the floor files in its folder or the one above."""
    if kind != "phone":
        return None
    from ftm_engine.formats.floor_files import floor_beside, read_floor

    if (folder := floor_beside(path)) is None:
        return None
    _log.info("Using the floor files in %s.", folder)
    return read_floor(folder)


def no_stations_to_exclude(path: Path, kind: str) -> FtmError:
    return FtmError(f"{path}: a {kind} recording has no station ids. Leave out --exclude.")
