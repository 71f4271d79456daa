"""Storing the positions that `ftm anchors` found."""

import logging
from pathlib import Path

from ftm_engine.anchors.layout import Layout
from ftm_engine.errors import FtmError
from ftm_engine.formats.venue_edit import store_positions
from ftm_engine.units import Position

_log = logging.getLogger(__name__)


def store_layout(
    layout: Layout,
    in_files: dict[int, Position],
    source: Path | None,
    in_venue: set[int],
    output: Path,
    keep_agreeing: bool,
) -> None:
    """A station that is not placed for sure keeps the position that the venue or a file states."""
    if layout.frame != "own" and not layout.mirror_resolved:
        raise FtmError(
            f"{output} is not written, as the layout may be mirrored. Give three --known stations "
            "that are far from one line."
        )
    positions, doubtful = {}, []
    for station, at in layout.stations.items():
        if at.position_m is None or at.ambiguous:
            doubtful.append(str(station))
        elif not (keep_agreeing and at.status == "agrees"):
            x_m, y_m, z_m = at.position_m
            rounded_m = (
                round(x_m, 2) + 0.0,
                round(y_m, 2) + 0.0,
                z_m,
            )  # Adding 0.0 turns -0.0 to 0.0.
            positions[station] = at.position_m if at.status == "known" else rounded_m
        if station in in_files and station not in in_venue:
            positions.setdefault(station, in_files[station])
    store_positions(source, output, positions)
    if doubtful:
        _log.warning(
            "station %s: not placed for sure, so stored as stated or else left out.",
            ", ".join(doubtful),
        )
