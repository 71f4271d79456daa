"""Option types that several subcommands share, so that they read alike."""

import contextlib
import math
import sys
from pathlib import Path
from typing import Any, BinaryIO

import click

from ftm_engine.atomic import atomic_output
from ftm_engine.units import MAX_METRES

FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)
VENUE = click.Path(path_type=Path)
"""A venue file, or a folder of floor files."""

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, not a table.")


class Number(click.FloatRange):
    """A finite number, within a range if one is given."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value!r} is not a finite number.", param, ctx)
        return number

    def _describe_range(self) -> str:
        return "" if self.min is None and self.max is None else super()._describe_range()


METRES = Number(-MAX_METRES, MAX_METRES)


class CommaList(click.ParamType[tuple[Any, ...]]):
    """Values with commas between them, such as ``1,6`` or ``-1.5,7,1.7``."""

    name = "list"

    def __init__(self, item: click.ParamType[Any], count: int | None = None) -> None:
        self._item, self._count = item, count

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[Any, ...]:
        parts = value.split(",") if isinstance(value, str) else value
        if self._count not in (None, len(parts)):
            self.fail(f"give {self._count} values with commas between them.", param, ctx)
        return tuple(self._item.convert(part, param, ctx) for part in parts)


def output_stream(output: Path | None) -> contextlib.AbstractContextManager[BinaryIO]:
    """The file of `-o`, which appears whole or not at all; or else standard output."""
    return atomic_output(output) if output else contextlib.nullcontext(sys.stdout.buffer)


def refuse_overwriting(output: Path | None, *inputs: Path | None) -> None:
    """Stop before an output replaces one of the files that it is made from."""
    for source in inputs:
        if output and source and output.is_file() and source.exists() and output.samefile(source):
            raise click.UsageError(f"{output} is also an input. Choose another name to write to.")
