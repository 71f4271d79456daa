"""Named arrays as plain bytes with a version: MessagePack, holding little-endian columns."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import msgspec
import numpy as np
from numpy.typing import DTypeLike, NDArray

from ftm_engine.errors import FtmError

Rows: TypeAlias = NDArray[Any]
"""A structured array."""

VERSION = 1


class FormatError(FtmError, ValueError):
    """These bytes are damaged, of another kind, or of a newer version."""


class _Found(dict[str, Any]):
    def __missing__(self, fact: str) -> Any:
        raise FormatError(f"cannot read these bytes: they lack the {fact}.")


class _Head(msgspec.Struct):
    format: str
    version: int


class _Table(msgspec.Struct, array_like=True):
    rows: int
    columns: dict[str, tuple[str, memoryview]]
    """The type and the values of each. One value stands for a column that never varies."""


class _Packed(_Head):
    tables: dict[str, _Table]
    facts: dict[str, Any]


def record(**fields: Any) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


def joined(parts: list[Rows], dtype: np.dtype[np.void]) -> Rows:
    """As `np.concatenate`, which copies structured arrays field by field and so is slower."""
    whole = f"V{dtype.itemsize}"
    return np.concatenate([np.empty(0, whole), *(part.view(whole) for part in parts)]).view(dtype)


def pack(kind: str, tables: Mapping[str, Rows], **facts: Any) -> bytes:
    """`facts` may hold whatever MessagePack can."""
    packed = {
        name: _Table(rows.size, {f: _column(rows.reshape(-1)[f]) for f in rows.dtype.names or ()})
        for name, rows in tables.items()
    }
    return msgspec.msgpack.encode(_Packed(f"ftmstack-{kind}", VERSION, packed, facts))


def unpack(kind: str, data: bytes, **dtypes: DTypeLike) -> dict[str, Any]:
    """The facts, and the tables that are named, flat and with these types."""
    try:
        head = msgspec.msgpack.decode(data, type=_Head)
        if head.format != f"ftmstack-{kind}":
            raise ValueError("they hold something else")
        if head.version > VERSION:
            raise ValueError(f"version {head.version} is newer than {VERSION}. Upgrade ftmstack")
        packed = msgspec.msgpack.decode(data, type=_Packed)
        tables = {name: _rows(packed.tables[name], dtype) for name, dtype in dtypes.items()}
        return _Found(packed.facts | tables)
    # numpy parses some names of types as Python.
    except (ValueError, KeyError, TypeError, SyntaxError, MemoryError, RecursionError) as error:
        raise FormatError(f"cannot read these bytes as {kind}: {error}.") from None


def _column(values: NDArray[Any]) -> tuple[str, memoryview]:
    dtype = values.dtype.newbyteorder("<")
    if dtype.kind == "S":
        dtype = np.dtype(f"S{np.strings.str_len(values).max(initial=1)}")
    values = np.ascontiguousarray(values, dtype)
    is_constant = (values == values[:1]).all()
    return dtype.str, memoryview((values[:1] if is_constant else values).tobytes())


def _rows(table: _Table, dtype: DTypeLike) -> Rows:
    rows = np.zeros(table.rows, dtype)
    for name in rows.dtype.names or ():
        stored, values = table.columns[name]
        rows[name] = np.frombuffer(values, stored).reshape(-1, *rows[name].shape[1:])
    return rows
