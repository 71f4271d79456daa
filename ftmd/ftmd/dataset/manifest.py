"""A dataset's manifest: what was recorded with what, and the checksum of every file."""

import hashlib
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from ftm_engine.errors import InputError
from ftm_engine.formats.text import read_text
from ftmd.messages import StationId, Time

FORMAT = "ftmstack-dataset"
VERSION = 1
MANIFEST, SUMS = "manifest.json", "SHA256SUMS"
REPORT = "report.json"
VENUE, IMAGE = "venue.toml", "floor.png"
FILE_NAME = r"\A(?:[a-z]+/)?[A-Za-z0-9][A-Za-z0-9_.-]{0,99}\Z"
"""What every file of a dataset is called. No such name can lead out of the folder."""

TruthKind = Literal["waypoints", "point", "trajectory"]
_Stem = Annotated[str, Meta(pattern=r"\A[A-Za-z0-9][A-Za-z0-9_-]{0,59}\Z")]
_LIMIT_BYTES = 64 << 20
_ANYONE = "any"


class Node(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    stem: _Stem
    """What its files are called."""
    role: str
    station: StationId | None = None
    mode: str = ""
    backend: str = ""
    version: str = ""
    """Of ftmstack on the node."""
    hardware: dict[str, Any] = {}
    clock_offset_s: float = 0.0
    """Its host's clock less the hub's."""
    clock_step_s: float = 0.0
    """How much that changed between start and stop."""
    missing_from: float | None = None
    """If the hub lacks the end of its log: from when, by the hub's clock."""
    had_errors: bool = False
    lost_records: bool = False

    @property
    def log(self) -> str:
        return f"logs/{self.stem}.jsonl"

    @property
    def database(self) -> str:
        return f"database/{self.stem}.csv"

    @property
    def live_fixes(self) -> str:
        return f"fixes/{self.stem}.jsonl"


class TruthSource(msgspec.Struct, frozen=True, kw_only=True):
    kind: TruthKind
    file: Annotated[str, Meta(pattern=FILE_NAME)]
    client: str | None = None
    """None is the only client."""
    offset_s: float | None = None
    """Of a trajectory, if the user gave it."""
    frame: tuple[float, float, float] | None = None
    """Of a trajectory: its origin's x and y in the venue, and its turn in degrees."""
    attached: bool = False
    """Whether it was added to the folder, and so is unknown to the hub."""


class Checksum(msgspec.Struct, frozen=True):
    bytes: int
    sha256: str


class Manifest(msgspec.Struct, frozen=True, kw_only=True):
    format: str = FORMAT
    version: int = VERSION
    id: int
    name: str
    start: Time
    stop: Time
    software: dict[str, str] = {}
    nodes: list[Node]
    truth: list[TruthSource] = []
    """A client's last one holds."""
    venue_replaced: bool = False
    files: dict[Annotated[str, Meta(pattern=FILE_NAME)], Checksum] = {}

    @property
    def clients(self) -> list[Node]:
        return [node for node in self.nodes if node.station is None]


class _Kind(msgspec.Struct):
    format: str
    version: int


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        cure = "Name a folder that `ftm record` wrote."
        raise InputError(folder, f"this is not a dataset: it has no {MANIFEST}", cure)
    text = read_text(path, _LIMIT_BYTES)
    try:
        kind = msgspec.json.decode(text, type=_Kind)
        if kind.format != FORMAT:
            raise ValueError("it names another format")
        if kind.version <= VERSION:
            return msgspec.json.decode(text, type=Manifest)
    except (ValueError, RecursionError) as error:
        cause = f"this is not a dataset's manifest: {str(error)[:200]}"
        raise InputError(path, cause, "Fetch the dataset again, into a new folder.") from None
    cause = f"the dataset has format version {kind.version}, and this reads up to {VERSION}"
    raise InputError(path, cause, "Upgrade ftmstack.")


def write_json(path: Path, message: object) -> None:
    path.write_bytes(msgspec.json.format(msgspec.json.encode(message)) + b"\n")


def seal(folder: Path, manifest: Manifest) -> None:
    """Write the manifest with each file's checksum, and the same for `sha256sum --check`."""
    names = sorted(set(files_in(folder)) - {MANIFEST, SUMS})
    files = {name: _checksum(folder / name) for name in names}
    write_json(folder / MANIFEST, replace(manifest, files=files))
    (folder / SUMS).write_text(_sums(folder, files))


def verify(folder: Path) -> dict[str, Literal["missing", "changed"]]:
    """The files that are not as the manifest says. Files that it does not list do not count."""
    files = read_manifest(folder).files
    faults: dict[str, Literal["missing", "changed"]] = {}
    for name, checksum in files.items():
        if not (folder / name).is_file():
            faults[name] = "missing"
        elif _checksum(folder / name) != checksum:
            faults[name] = "changed"
    if not (folder / SUMS).is_file():
        faults[SUMS] = "missing"
    elif (folder / SUMS).read_bytes() != _sums(folder, files).encode():
        faults[f"{MANIFEST} or {SUMS}"] = "changed"
    return faults


def files_in(folder: Path) -> list[str]:
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())


def stem_of(name: str, otherwise: str) -> str:
    """The letters and digits of a name, fit for a file on any system."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    stem = "-".join(re.findall(r"[A-Za-z0-9]+", plain))[:48]
    is_device = re.fullmatch(r"con|prn|aux|nul|com\d|lpt\d", stem, re.IGNORECASE)
    return stem if stem and not is_device else otherwise


def distinct_stems(names: Iterable[str]) -> dict[str, str]:
    stems, taken = {}, {_ANYONE}
    for name in sorted(names, key=lambda name: (stem_of(name, "") != name, name)):
        stem = base = stem_of(name, "node")
        count = 1
        while stem.lower() in taken:
            stem = f"{base}_{(count := count + 1)}"
        taken.add(stem.lower())
        stems[name] = stem
    return stems


def truth_file(stem: str | None, kind: TruthKind) -> str:
    return f"truth/{stem or _ANYONE}.{kind}.csv"


def _checksum(path: Path) -> Checksum:
    with path.open("rb") as stream:
        return Checksum(path.stat().st_size, hashlib.file_digest(stream, "sha256").hexdigest())


def _sums(folder: Path, files: dict[str, Checksum]) -> str:
    listed = files | {MANIFEST: _checksum(folder / MANIFEST)}
    return "".join(f"{checksum.sha256}  {name}\n" for name, checksum in listed.items())
