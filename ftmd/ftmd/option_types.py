"""The kinds of value that options of `ftm` and `ftmd` take."""

import math
from pathlib import Path
from typing import Any

import click


class _Folder(click.Path):
    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return "DIR"


class Number(click.ParamType[float]):
    """A finite number in a range. An error names the range, and the help is spared it."""

    name = "number"

    def __init__(
        self, min: float | None = None, max: float | None = None, min_open: bool = False
    ) -> None:
        self._range = click.FloatRange(min, max, min_open)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = self._range.convert(click.FLOAT.convert(value, param, ctx), param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value!r} is not a finite number.", param, ctx)
        return number


class Whole(click.ParamType[int]):
    """Likewise, an integer."""

    name = "integer"

    def __init__(self, min: int | None = None, max: int | None = None) -> None:
        self._range = click.IntRange(min, max)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return self._range.convert(click.INT.convert(value, param, ctx), param, ctx)


class CommaList(click.ParamType[tuple[Any, ...]]):
    """Values with commas between them, such as ``1,6`` or ``-1.5,7,1.7``."""

    name = "list"

    def __init__(self, item: click.ParamType[Any], count: int | None = None) -> None:
        self._item, self._count = item, count

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[Any, ...]:
        parts = [part.strip() for part in value.split(",")] if isinstance(value, str) else value
        if self._count not in (None, len(parts)):
            self.fail(f"give {self._count} values with commas between them.", param, ctx)
        return tuple(self._item.convert(part, param, ctx) for part in parts)


FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = _Folder(file_okay=False, path_type=Path)
FILE_OR_FOLDER = click.Path(path_type=Path)
STATION = Whole(-(2**63), 2**63 - 1)
PORT = Whole(0, 65535)
