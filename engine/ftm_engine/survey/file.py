"""The survey file: a zip of plain `.npy` arrays, which `numpy.load` also opens."""

import io
import math
import os
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ftm_engine.atomic import atomic_output
from ftm_engine.errors import FtmError, InputError, quoted
from ftm_engine.signals import INPUT_KINDS
from ftm_engine.survey.model import Survey

VERSION = 1
MAX_BYTES = 512 * 2**20
"""Of the file, and of all its arrays once unpacked."""
MAX_ARRAYS = 10_000

_VERSION_KEY = "ftm_survey_version"
_MODELS = "models"
_LAYOUT: dict[str, tuple[type[np.generic], tuple[int, ...]]] = {
    "station": (np.int64, ()),
    "position_m": (np.float64, (3,)),
    "grid_m": (np.float64, (3,)),
    "grid_shape": (np.int64, (2,)),
    "nodes": (np.float32, (4,)),
}
"""Each array's type, and the shape of one of its rows."""
_PLAIN_KINDS = "biufU"
_LARGEST_ERROR_M = 1e4
_LONGEST_DELAY_S = 10.0
_CURE = "Make it again with `ftm survey`."


def write_survey(path: str | os.PathLike[str], survey: Survey) -> None:
    """The same survey always gives the same bytes."""
    arrays = {_VERSION_KEY: np.array(VERSION), "kind": np.array(survey.kind)}
    arrays["delay_s"] = np.array(float(survey.delay_s))
    arrays |= {name: getattr(survey, name) for name in _LAYOUT}
    for model, parts in survey.models.items():
        arrays |= {f"{_MODELS}/{model}/{name}": array for name, array in parts.items()}
    if len(arrays) > MAX_ARRAYS or sum(a.nbytes + 256 for a in arrays.values()) > MAX_BYTES:
        raise FtmError(f"{path}: the survey is too large for one file. Survey each floor apart.")
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, array in arrays.items():
            member = zipfile.ZipInfo(f"{name}.npy")
            member.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(member, "w") as stream:
                np.save(stream, array, allow_pickle=False)
    with atomic_output(path) as output:
        output.write(packed.getbuffer())


def read_survey(path: str | os.PathLike[str]) -> Survey:
    """Read and check a survey. Arrays that a later release has added are passed over."""
    with Path(path).open("rb") as stream:
        if (size := os.fstat(stream.fileno()).st_size) > MAX_BYTES:
            raise InputError(path, f"a survey has at most {MAX_BYTES >> 20} MiB", _CURE)
        if not (size and zipfile.is_zipfile(stream)):  # A device has no size, and may not end.
            raise InputError(path, "this is not a survey, or it is cut short", _CURE)
        try:
            with zipfile.ZipFile(stream) as archive:
                return _checked(_survey(_arrays(path, archive)))
        except InputError:
            raise
        except (
            *(ValueError, TypeError, SyntaxError, tokenize.TokenError),  # From an array's header.
            *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
        ) as error:
            raise InputError(path, f"the survey is damaged: {str(error)[:200]}", _CURE) from None


def _arrays(path: str | os.PathLike[str], archive: zipfile.ZipFile) -> dict[str, NDArray[Any]]:
    members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
    if _VERSION_KEY not in members:
        raise InputError(path, "this is not a survey", "Make one with `ftm survey`.")
    if len(members) > MAX_ARRAYS or sum(m.file_size for m in members.values()) > MAX_BYTES:
        limits = f"{MAX_ARRAYS:,} arrays and {MAX_BYTES >> 20} MiB"
        raise InputError(path, f"a survey unpacks to at most {limits}", _CURE)
    version = _array(archive, members[_VERSION_KEY])
    _require(version.shape == () and version.dtype.kind == "i" and version >= 1, "a bad version")
    if version > VERSION:
        cause = f"the survey has format version {version}, and this release reads up to {VERSION}"
        raise InputError(path, cause, "Upgrade ftmstack.")
    return {name: _array(archive, member) for name, member in members.items()}


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    """Unlike `numpy.load`, this allocates nothing on the word of a header."""
    name = quoted(member.filename)
    _require(
        member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED),
        f"{name} is packed in an unknown way",
    )
    with archive.open(member) as stream:
        _require(npy.read_magic(stream) == (1, 0), f"an unknown header in {name}")
        shape, fortran_order, dtype = npy.read_array_header_1_0(stream)
        _require(dtype.kind in _PLAIN_KINDS, f"{name} is not a plain array")
        size = math.prod(shape) * dtype.itemsize
        _require(size == member.file_size - stream.tell(), f"{name} is not of its stated size")
        flat = np.frombuffer(stream.read(size), dtype)
    return flat.reshape(shape, order="F" if fortran_order else "C").copy()


def _survey(arrays: dict[str, NDArray[Any]]) -> Survey:
    fields: dict[str, Any] = {"kind": str(arrays.get("kind"))}
    _require(fields["kind"] in INPUT_KINDS, "an unknown kind of measurement")
    fields["delay_s"] = float(arrays.get("delay_s", 0.0))
    _require(0 <= fields["delay_s"] <= _LONGEST_DELAY_S, "the delay is out of range")
    for name, (dtype, row_shape) in _LAYOUT.items():
        _require(name in arrays, f"{name} is missing")
        array = arrays[name]
        fits = array.ndim > 0 and array.shape[1:] == row_shape and np.can_cast(array.dtype, dtype)
        _require(fits and np.isfinite(array).all(), f"{name} has the wrong shape, type or values")
        fields[name] = array.astype(dtype, copy=False)
    models: dict[str, dict[str, NDArray[Any]]] = {}
    for key, array in arrays.items():
        match key.split("/", 2):
            case [folder, model, name] if folder == _MODELS:
                models.setdefault(model, {})[name] = array
    return Survey(**fields, models=models)


def _checked(survey: Survey) -> Survey:
    """Kernels do not check their indices, so everything that they rely on is checked here."""
    tables = survey.station, survey.position_m, survey.grid_m, survey.grid_shape
    _require(all(len(t) == len(np.unique(survey.station)) for t in tables), "stations do not match")
    nodes, shape = survey.nodes, survey.grid_shape
    whole = ((shape >= 0) & (shape <= len(nodes))).all()
    _require(whole and shape.prod(axis=1, dtype=float).sum() == len(nodes), "grids do not match")
    _require((survey.grid_m[:, 2] >= 1e-3).all(), "a grid has no spacing")
    _require(
        ((nodes[:, 0] >= 0) & (nodes[:, 0] <= 1) & (nodes[:, 2] >= 0) & (nodes[:, 3] > 0)).all()
        and (np.abs(nodes) < _LARGEST_ERROR_M).all(),
        "a weight, bias or noise is out of range",
    )
    return survey


def _require(condition: object, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)
