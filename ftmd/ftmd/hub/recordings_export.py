"""From the store to a dataset. A thread copies the sources, and another process does the rest."""

import asyncio
import contextlib
import logging
import os
import shutil
import sys
import tempfile
import time
import weakref
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import msgspec

from ftm_engine.venue import Venue
from ftmd.dataset import manifest as layout
from ftmd.dataset.manifest import Manifest, Node, TruthKind, TruthSource
from ftmd.dataset.messages import ClientFixes, Place, Quality, Replay, Waypoint
from ftmd.dataset.track import Track
from ftmd.dataset.venue_copy import venue_files
from ftmd.hub import recordings_notes as notes
from ftmd.hub.http import Refusal
from ftmd.hub.state import Hub
from ftmd.hub.store import Span, Store
from ftmd.messages import NodeView

_UPLOAD_WAIT_S = 6.0
_log = logging.getLogger(__name__)


class Archive:
    """A dataset as a ZIP file with no name, which goes when nobody is reading it."""

    def __init__(self, sources: object) -> None:
        self.sources = sources
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        self.quality: Quality | None = None
        weakref.finalize(self, self.file.close)

    def block(self, offset: int) -> bytes:
        return os.pread(self.file.fileno(), 1 << 18, offset)


class Builder:
    """Builds one dataset at a time, and keeps the last until its sources change."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._last: Archive | None = None

    async def archive(self, hub: Hub, span: Span, stop: float) -> Archive:
        while time.time() < stop + _UPLOAD_WAIT_S and not await _is_uploaded(hub, span, stop):
            await asyncio.sleep(0.25)
        async with self._lock:
            sources = await asyncio.to_thread(_Sources.of, hub.store, span, stop, hub.nodes())
            if self._last is None or self._last.sources != sources:
                self._last = await _build(sources, hub)
            return self._last


def replay(store: Store, span: Span, now: Sequence[NodeView]) -> bytes:
    """The fixes that the hub was sent, untouched, as JSON."""
    stop = span.stop or time.time()
    clients = [
        ClientFixes(n.name, n.clock_offset_s, store.fixes(n.name, *_limits(n, span, stop)))
        for n in notes.participants(store, span, stop, now)
        if n.station is None
    ]
    return msgspec.json.encode(Replay(span.start, stop, clients, notes.waypoints(store, span)))


class _Sources(msgspec.Struct, frozen=True):
    """All that can change after the stop. While it is equal, so is the dataset."""

    span: Span
    stop: float
    nodes: list[Node]
    waypoints: list[Waypoint]
    points: list[Place]
    fix_counts: list[int]

    @classmethod
    def of(cls, store: Store, span: Span, stop: float, now: Sequence[NodeView]) -> "_Sources":
        nodes = notes.participants(store, span, stop, now)
        counts = [len(store.fixes(node.name, *_limits(node, span, stop))) for node in nodes]
        taps, points = notes.waypoints(store, span), notes.points(store, span)
        return cls(span, stop, nodes, taps, points, counts)


def _limits(node: Node, span: Span, stop: float) -> tuple[float, float]:
    return notes.node_span(node, span.start, stop)


async def _is_uploaded(hub: Hub, span: Span, stop: float) -> bool:
    nodes = await asyncio.to_thread(notes.participants, hub.store, span, stop, hub.nodes())
    return all(node.missing_from is None for node in nodes)


async def _build(sources: _Sources, hub: Hub) -> Archive:
    name = layout.stem_of(sources.span.name, f"recording-{sources.span.id}")
    try:
        archive, folder = Archive(sources), Path(tempfile.mkdtemp(prefix="ftmd-dataset-"))
        try:
            await asyncio.to_thread(_export, folder, sources, hub.store, hub.venue)
            await _derive(folder, name, archive)
        finally:
            await asyncio.to_thread(shutil.rmtree, folder, ignore_errors=True)
    except OSError as error:
        cure = "Make room in the hub's temporary folder, or set TMPDIR. The recording is safe."
        raise Refusal(507, f"cannot write the dataset: {error.strerror}", cure) from None
    with zipfile.ZipFile(archive.file) as packed:
        archive.quality = msgspec.json.decode(packed.read(f"{name}/{layout.REPORT}"), type=Quality)
    return archive


async def _derive(folder: Path, name: str, archive: Archive) -> None:
    """Normalising holds the interpreter for long, and takes memory that a process gives back."""
    command = sys.executable, "-P", "-m", "ftmd.dataset", str(folder), name
    child = await asyncio.create_subprocess_exec(
        *command, stdout=archive.file, stderr=asyncio.subprocess.PIPE
    )
    try:
        _, complaint = await child.communicate()
    finally:
        with contextlib.suppress(ProcessLookupError):
            child.kill()
    if child.returncode:
        _log.error("Building a dataset failed: %s", complaint.decode(errors="replace")[-4000:])
        cure = (
            "The recording is safe. See the hub's log, and check its memory and temporary folder."
        )
        raise Refusal(500, "the hub could not build the dataset", cure)


def _export(folder: Path, sources: _Sources, store: Store, venue: Venue | None) -> None:
    span, stop = sources.span, sources.stop
    kept = {n: body for n in (layout.IMAGE, layout.VENUE) for body in store.notes(span.id, n)}
    if layout.VENUE not in kept:
        kept = venue_files(venue) if venue else {}
    for name, body in kept.items():
        (folder / name).write_bytes(body)
    for node in sources.nodes:
        first, last = _limits(node, span, stop)
        _write(folder / node.log, store.read_node(node.name, round(first * 1e9), round(last * 1e9)))
        fixes = store.fixes(node.name, first, last)
        _write(folder / node.live_fixes, (msgspec.json.encode(fix) + b"\n" for fix in fixes))
    truth = [
        *_write_truth(folder, "point", [(span.start, place) for place in sources.points], sources),
        *_write_truth(folder, "waypoints", [(w.time, w) for w in sources.waypoints], sources),
    ]
    manifest = Manifest(
        id=span.id, name=span.name, start=span.start, stop=stop, nodes=sources.nodes, truth=truth
    )
    layout.write_json(folder / layout.MANIFEST, manifest)


def _write(path: Path, blocks: Iterable[bytes]) -> None:
    """No file, if there is nothing for it."""
    blocks = iter(blocks)
    if first := next(blocks, None):
        path.parent.mkdir(exist_ok=True)
        with path.open("wb") as stream:
            stream.write(first)
            stream.writelines(blocks)


def _write_truth(
    folder: Path, kind: TruthKind, places: Sequence[tuple[float, Place]], sources: _Sources
) -> list[TruthSource]:
    clients = [node.name for node in sources.nodes if node.station is None]
    only = clients[0] if len(clients) == 1 else None
    rows: dict[str | None, list[tuple[float, float, float, float | None]]] = {}
    for time_s, place in places:
        rows.setdefault(place.client or only, []).append((time_s, place.x, place.y, place.z))
    stems = layout.distinct_stems({*(n.name for n in sources.nodes), *filter(None, rows)})
    written = []
    for client, own in rows.items():
        file = layout.truth_file(client and stems[client], kind)
        Track.of(own).write(folder / file)
        written.append(TruthSource(kind=kind, file=file, client=client))
    return written
