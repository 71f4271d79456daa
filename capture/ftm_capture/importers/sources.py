"""From the files and folders that a user names to each node's events, in order."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from ftm_capture import rawlog
from ftm_capture.importers import raw
from ftm_capture.importers.interface import Importer
from ftm_capture.importers.recognise import UnknownFormatError, recognise
from ftm_engine.errors import FtmError, InputError, quoted
from ftm_engine.units import CLIENT

_SEAM_NS = 5 * 10**9


@dataclass(frozen=True)
class Source:
    """One node's raw log, in its rotated parts, or one file from another program."""

    paths: tuple[Path, ...]
    importer: Importer
    node: int = CLIENT
    name: str = ""

    @property
    def is_raw(self) -> bool:
        return self.importer is raw


def find_sources(
    paths: Iterable[str | os.PathLike[str]],
    client: str | None = None,
    captures: Mapping[Path, int] | None = None,
    note: Callable[[str], None] = lambda _: None,
) -> list[Source]:
    """The sources of one client and of the stations, in an order that the naming does not sway."""
    named = [*map(Path, paths), *(captures or ())]
    nodes = {path.resolve(): node for path, node in (captures or {}).items()}
    parts: dict[tuple[int, str], list[Path]] = {}
    sources = []
    for path, importer in _recognised(named, note):
        if importer is raw:
            header = rawlog.read_header(path)
            parts.setdefault((header.node, header.name), []).append(path)
        else:
            sources.append(Source((path,), importer, nodes.get(path.resolve(), CLIENT)))
    for (node, name), files in parts.items():
        sources += [Source(tuple(chain), raw, node, name) for chain in _chains(files)]
    if not sources:
        cure = "Name the logs that the nodes wrote, or the folder that holds them."
        raise InputError(", ".join(map(str, named)), "nothing is logged here", cure)
    chosen = _choose({source.name for source in sources if source.node == CLIENT}, client)
    kept = [source for source in sources if source.node != CLIENT or source.name == chosen]
    return sorted(kept, key=lambda source: (source.node != CLIENT, source.node, source.paths))


def _recognised(named: list[Path], note: Callable[[str], None]) -> Iterator[tuple[Path, Importer]]:
    """Each file once. A folder may hold other files too; a file that is named must be a log."""
    files: dict[Path, Path] = {}
    for path in named:
        if path.exists() and not (path.is_dir() or path.is_file()):
            raise InputError(path, "this is a pipe or a device", "Save the log to a file first.")
        for file in _files_under(path) if path.is_dir() else [path]:
            files.setdefault(file.resolve(), file)
    for file in sorted(files.values()):
        try:
            importer = recognise(file)
        except UnknownFormatError:
            if file in named:
                raise
            if file.suffix not in (".toml", ".json", ".png", ".md"):
                note(f"{file} is not a log, and is passed over.")
            continue
        if importer is None:
            note(f"{file} is empty.")
        else:
            yield file, importer


def _files_under(folder: Path) -> list[Path]:
    return [
        file
        for file in folder.rglob("*")
        if file.is_file() and not any(p.startswith(".") for p in file.relative_to(folder).parts)
    ]


def _chains(files: list[Path]) -> list[list[Path]]:
    """Join one node's parts. Those that cover the same time make separate chains.

    A part follows the one that ends where it starts, which holds even if the host's clock was
    set back meanwhile.
    """
    if len(files) == 1:
        return [files]
    spans = {file: span for file in files if (span := rawlog.span_ns(file))}
    waiting = sorted(spans, key=spans.__getitem__)

    def follows(file: Path, earlier: Path) -> bool:
        gap_ns = spans[file][0] - spans[earlier][1]
        return (
            file != earlier
            and abs(gap_ns) <= _SEAM_NS
            and (gap_ns >= 0 or spans[file][0] > spans[earlier][0])
        )

    chains: list[list[Path]] = []
    while waiting:
        heads = (f for f in waiting if not any(follows(f, other) for other in waiting))
        file: Path | None = next(heads, waiting[0])
        assert file
        chain = next((c for c in chains if spans[c[-1]][1] <= spans[file][0]), None)
        if chain is None:
            chains.append(chain := [])
        while file:
            chain.append(file)
            waiting.remove(file)
            file = next((later for later in waiting if follows(later, file)), None)
    return chains


def _choose(names: set[str], wanted: str | None) -> str:
    listed = ", ".join(quoted(name) for name in sorted(names)) or "none"
    if wanted is None and len(names) > 1:
        raise FtmError(f"the logs are of several clients: {listed}. Choose one with --client NAME.")
    if wanted is not None and wanted not in names:
        raise FtmError(f"no log is of the client {quoted(wanted)}. The clients are: {listed}.")
    return next(iter(names), "") if wanted is None else wanted
