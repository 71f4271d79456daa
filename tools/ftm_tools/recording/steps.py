"""The steps of a recording. One that fails after the walk says how to go on."""

import contextlib
import logging
import shlex
from collections.abc import Iterator
from pathlib import Path

from ftm_engine.errors import FtmError, quoted
from ftm_tools.recording.given_hub import GivenHub
from ftm_tools.recording.given_truth import GivenTruth
from ftm_tools.recording.walking import Walker
from ftmd.dataset.folder import attach_truth, check_target
from ftmd.dataset.messages import Entry, Quality
from ftmd.dataset.track_file import read_plan

_log = logging.getLogger(__name__)


def record(
    recorder: GivenHub, folder: Path, name: str | None, truth: GivenTruth, duration_s: float | None
) -> Quality:
    """All the steps, from the start to the finished folder."""
    walker = Walker(recorder, read_plan(truth.waypoints) if truth.waypoints else [], truth.client)
    check_target(folder)
    if truth.trajectory and not truth.trajectory.exists():
        _log.warning("%s does not exist yet. It is read at the stop.", truth.trajectory)
    with walker.catching_signals():
        entry = start(recorder, name or folder.resolve().name[:200], truth)
        walker.walk(entry, duration_s)
    with _resumable(recorder.command("stop", "-o", folder)):
        entry = recorder.stop(entry)
    walker.finish(entry)
    quality = fetch(recorder, entry, folder)
    if not truth.trajectory:
        return quality
    with _resumable(f"ftm record truth {shlex.quote(str(folder))} --trajectory FILE"):
        return attach_truth(folder, truth.read())


def start(recorder: GivenHub, name: str | None, truth: GivenTruth) -> Entry:
    """First say what would spoil the walk."""
    nodes = [n for n in recorder.nodes() if n.health != "offline" and n.status.role != "tag"]
    clients = [node.name for node in nodes if node.status.station is None]
    if truth and (truth.client not in clients if truth.client else len(clients) > 1):
        names = ", ".join(map(quoted, clients)) or "none"
        raise FtmError(f"say with --client whose truth this is. The clients now: {names}.")
    if not clients:
        _log.warning("No client is reporting to the hub. Start `ftmd csta`.")
    for node in nodes:
        if node.health != "ok":
            _log.warning("Node %s is not well. The live map says why.", quoted(node.name))
    entry = recorder.start(name)
    if truth.place:
        recorder.set_point(entry, truth.place)
    counts = f"stations: {len(nodes) - len(clients)}, clients: {len(clients)}"
    _log.info("Recording %d, %s, is on (%s).", entry.id, quoted(entry.name), counts)
    return entry


def fetch(recorder: GivenHub, entry: Entry, folder: Path, wait_s: float = 0) -> Quality:
    with _resumable(recorder.command("fetch", entry.id, "-o", "DIR")):
        check_target(folder, entry)
    _log.info("Collecting the logs and building the dataset…")
    with _resumable(again := recorder.command("fetch", entry.id, "-o", folder)):
        quality = recorder.fetch(entry, folder, wait_s)
    _log.info("Wrote %s.%s", folder, f" To complete it: {again}" if quality.missing_nodes else "")
    return quality


@contextlib.contextmanager
def _resumable(how: str) -> Iterator[None]:
    try:
        yield
    except (FtmError, OSError, KeyboardInterrupt) as error:
        cause = str(error) or "interrupted."
        raise FtmError(f"{cause}\nThe data is kept. Go on with: {how}") from None
