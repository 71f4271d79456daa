"""A dataset on the user's disk. It appears whole or not at all, and no change loses a file."""

import contextlib
import os
import re
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import msgspec
from msgspec.structs import replace

from ftm_engine.errors import FtmError, InputError, quoted
from ftm_engine.formats.text import refuse_bomb
from ftm_engine.formats.venue_file import read_venue
from ftmd.dataset import manifest as layout
from ftmd.dataset.manifest import Manifest, TruthKind, TruthSource, read_manifest, verify
from ftmd.dataset.messages import Entry, Quality
from ftmd.dataset.track import Track
from ftmd.dataset.venue_copy import venue_files

_AGAIN = "Fetch it again, into a new folder."


@dataclass(frozen=True)
class NewTruth:
    kind: TruthKind
    track: Track
    client: str | None = None
    offset_s: float | None = None
    frame: tuple[float, float, float] | None = None


def check_target(folder: Path, entry: Entry | None = None) -> None:
    """Raise unless the folder is new, or empty, or holds this recording as it was written."""
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        with _staging(folder):
            return
    if entry and (folder / layout.MANIFEST).is_file():
        old = read_manifest(folder)
        if (old.id, old.start) == (entry.id, entry.start):
            _refuse_changes(folder, missing_too=False)
            return
    raise InputError(folder, "it holds other files or another recording", "Give -o a new folder.")


def unpack(archive: BinaryIO, folder: Path) -> Quality:
    """Put the hub's dataset in place. Truth or a venue that was attached here before stays."""
    with _staging(folder) as new:
        _extract(archive, new)
        fresh = read_manifest(new)
        if faults := verify(new):
            raise FtmError(f"the download is damaged in {', '.join(faults)}. Try again.")
        check_target(folder, Entry(fresh.id, fresh.name, fresh.start, fresh.stop))
        if (folder / layout.MANIFEST).exists():
            _keep_attachments(folder, new, fresh)
        return _publish(new, folder)


def attach_truth(folder: Path, truth: NewTruth) -> Quality:
    """Make this the client's truth. Truth of another kind stays in the folder, unused."""

    def change(new: Path, manifest: Manifest) -> Manifest:
        node = _client(manifest, truth.client)
        source = TruthSource(
            kind=truth.kind,
            file=layout.truth_file(node.stem, truth.kind),
            client=node.name,
            offset_s=truth.offset_s,
            frame=truth.frame,
            attached=True,
        )
        truth.track.write(new / source.file)
        return replace(manifest, truth=_with_sources(manifest.truth, [source]))

    return _rebuild(folder, change)


def replace_venue(folder: Path, path: Path) -> Quality:
    """`path` may be the dataset's own venue file, edited."""
    files = venue_files(read_venue(path))

    def change(new: Path, manifest: Manifest) -> Manifest:
        (new / layout.IMAGE).unlink(missing_ok=True)
        for name, body in files.items():
            (new / name).write_bytes(body)
        return replace(manifest, venue_replaced=True)

    return _rebuild(folder, change, replaced=(layout.VENUE, layout.IMAGE))


def _rebuild(
    folder: Path, change: Callable[[Path, Manifest], Manifest], replaced: Collection[str] = ()
) -> Quality:
    from ftmd.dataset.derive import derive

    manifest = read_manifest(folder)
    _refuse_changes(folder, replaced=replaced)
    with _staging(folder) as new:
        _copy(set(manifest.files) - set(replaced), folder, new)
        derive(new, change(new, manifest))
        return _publish(new, folder)


def _keep_attachments(old: Path, new: Path, fresh: Manifest) -> None:
    before = read_manifest(old)
    sources = [
        source for source in before.truth if source.attached and (old / source.file).exists()
    ]
    if sources or before.venue_replaced:
        from ftmd.dataset.derive import derive

        venue = [layout.VENUE, layout.IMAGE] * before.venue_replaced
        for name in venue:
            (new / name).unlink(missing_ok=True)
        _copy([n for n in venue if (old / n).exists()] + [s.file for s in sources], old, new)
        truth = _with_sources(fresh.truth, sources)
        derive(new, replace(fresh, truth=truth, venue_replaced=before.venue_replaced))


def _with_sources(old: list[TruthSource], new: list[TruthSource]) -> list[TruthSource]:
    return [source for source in old if source.file not in {s.file for s in new}] + new


def _client(manifest: Manifest, name: str | None) -> layout.Node:
    chosen = [node for node in manifest.clients if name in (None, node.name)]
    if len(chosen) != 1:
        names = ", ".join(quoted(node.name) for node in manifest.clients) or "none"
        raise FtmError(f"say with --client whose truth this is. The dataset's clients: {names}.")
    return chosen[0]


def _refuse_changes(folder: Path, missing_too: bool = True, replaced: Collection[str] = ()) -> None:
    """New checksums would hide a change, and a new file would lose it."""
    for name, fault in verify(folder).items():
        if name not in replaced and (missing_too or fault == "changed"):
            cure = f"Take the change in with `ftm record venue`, or undo it. Else: {_AGAIN}"
            raise InputError(folder, f"{name} is {fault}", cure if name == layout.VENUE else _AGAIN)


def _extract(archive: BinaryIO, folder: Path) -> None:
    try:
        with zipfile.ZipFile(archive) as packed:
            unpacked_bytes = sum(member.file_size for member in packed.infolist())
            refuse_bomb("the hub's dataset", archive.seek(0, os.SEEK_END), unpacked_bytes)
            for member in packed.infolist():
                name = member.filename.partition("/")[2]
                if not re.match(layout.FILE_NAME, name):
                    raise zipfile.BadZipFile(f"it holds {quoted(member.filename)}")
                (folder / name).parent.mkdir(exist_ok=True)
                with packed.open(member) as source, (folder / name).open("xb") as target:
                    shutil.copyfileobj(source, target)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise FtmError(f"the hub did not send a dataset: {error}. Check its address.") from None


def _copy(names: Collection[str], source: Path, target: Path) -> None:
    for name in names:
        (target / name).parent.mkdir(exist_ok=True)
        shutil.copyfile(source / name, target / name)


@contextlib.contextmanager
def _staging(folder: Path) -> Iterator[Path]:
    """An empty hidden folder beside this one, gone when the block ends."""
    target = folder.resolve()
    new = target.parent / f".{target.name[:100]}.{secrets.token_hex(4)}.partial"
    try:
        new.mkdir(parents=True)
        yield new
    except OSError as error:
        raise FtmError(f"cannot write {folder}: {error.strerror}.") from error
    finally:
        shutil.rmtree(new, ignore_errors=True)


def _publish(new: Path, folder: Path) -> Quality:
    """Swap the finished folder in, with whatever the user had added to the old one."""
    target = folder.resolve()
    quality = msgspec.json.decode((new / layout.REPORT).read_bytes(), type=Quality)
    if (target / layout.MANIFEST).exists():
        _keep_additions(target, new)
    for path in [*new.rglob("*"), new]:
        if not path.is_symlink():
            _sync(path)
    old = new.with_suffix(".old")
    try:
        if target.exists():
            target.rename(old)
        new.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
    _sync(target.parent)
    shutil.rmtree(old, ignore_errors=True)
    return quality


def _keep_additions(old: Path, new: Path) -> None:
    ours = {*read_manifest(old).files, layout.MANIFEST, layout.SUMS}
    for path in sorted(old.rglob("*")):
        name = path.relative_to(old).as_posix()
        if path.is_dir() and not path.is_symlink():
            (new / name).mkdir(exist_ok=True)
        elif name not in ours:
            if (new / name).exists():
                raise InputError(path, "the dataset needs this name", "Rename the file.")
            shutil.copy2(path, new / name, follow_symlinks=False)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
