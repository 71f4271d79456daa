"""Array types, and what all tables of equally long columns have in common."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

Ints: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Bools: TypeAlias = NDArray[np.bool_]
Bytes: TypeAlias = NDArray[np.uint8]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Table:
    """Array fields are columns. The other fields describe the whole table."""

    row: Ints
    """Each row's 0-based index among the data rows of the input that it came from."""

    def __post_init__(self) -> None:
        for name, column in self._columns().items():
            if len(column) != len(self):
                raise ValueError(f"{name} has {len(column)} entries, but row has {len(self)}")

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, rows: slice | Bools | Ints) -> Self:
        """The rows chosen by a slice, a mask or indices."""
        chosen: dict[str, Any] = {
            name: np.ascontiguousarray(column[rows]) for name, column in self._columns().items()
        }
        return dataclasses.replace(self, **chosen)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join a stream's batches. Mappings merge, tuples chain, else the longest part decides."""
        joined: dict[str, Any] = {}
        for field in dataclasses.fields(cls):
            values = [getattr(part, field.name) for part in parts]
            if isinstance(values[0], np.ndarray):
                joined[field.name] = np.concatenate(values)
            elif isinstance(values[0], Mapping):
                joined[field.name] = {k: v for mapping in values for k, v in mapping.items()}
            elif isinstance(values[0], tuple):
                joined[field.name] = tuple(item for items in values for item in items)
            else:
                joined[field.name] = getattr(max(parts, key=len), field.name)
        return cls(**joined)

    def _columns(self) -> dict[str, NDArray[Any]]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
