"""From a dataset's sources to everything else in it: databases, report, picture and checksums."""

import importlib.metadata
import platform
import shutil
from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from ftm_engine.formats.database import write_database
from ftm_engine.formats.fixes_file import write_fixes
from ftm_engine.formats.venue_file import read_venue, write_venue
from ftm_engine.truth import Truth
from ftm_engine.venue import Station, Venue
from ftmd.dataset.manifest import REPORT, VENUE, Manifest, seal, write_json
from ftmd.dataset.messages import Quality
from ftmd.dataset.picture import draw_walks
from ftmd.dataset.quality import judge
from ftmd.dataset.report_text import report_text
from ftmd.dataset.walk import Walk, read_walk, with_truth


def derive(folder: Path, manifest: Manifest) -> Quality:
    """Work in place, so on a folder that nobody else sees yet."""
    venue = read_venue(folder / VENUE) if (folder / VENUE).exists() else Venue.model_validate({})
    walks = [read_walk(folder, manifest, node, venue) for node in manifest.clients]
    if not (folder / VENUE).exists():
        write_venue(folder / VENUE, venue := _as_announced(walks))
    walks = [_with_its_truth(walk, folder, manifest, venue) for walk in walks]
    shutil.rmtree(folder / "database", ignore_errors=True)
    for walk in walks:
        _write_tables(folder, walk)
    quality = judge(manifest, venue, walks)
    write_json(folder / REPORT, quality)
    (folder / "report.txt").write_bytes(report_text(quality).encode())
    draw_walks(folder / "walk.svg", quality, venue, walks)
    versions = {name: importlib.metadata.version(name) for name in ("ftmstack", "numpy")}
    seal(folder, replace(manifest, software=versions | {"python": platform.python_version()}))
    return quality


def _as_announced(walks: Sequence[Walk]) -> Venue:
    """For a hub that has no venue: the stations where their beacons put them."""
    places = {i: at for w in walks if w.rows is not None for i, at in w.rows.stations.items()}
    stations = [Station.model_validate({"id": i, "position": places[i]}) for i in sorted(places)]
    return Venue.model_validate({"station": stations})


def _with_its_truth(walk: Walk, folder: Path, manifest: Manifest, venue: Venue) -> Walk:
    own = [source for source in manifest.truth if source.client == walk.node.name]
    return with_truth(walk, own[-1], folder, manifest.start, venue) if own else walk


def _write_tables(folder: Path, walk: Walk) -> None:
    fixes = (folder / walk.node.live_fixes).with_suffix(".csv")
    fixes.unlink(missing_ok=True)
    if walk.rows is not None:
        database = folder / walk.node.database
        database.parent.mkdir(exist_ok=True)
        write_database(database, walk.rows, Truth(row=walk.rows.row, position_m=walk.true_m))
    if len(walk.own) and walk.live:
        write_fixes(fixes, walk.live_fixes())
