"""Long tables of numbers, read exactly and in blocks."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Context, Decimal

import numpy as np

from ftm_engine.arrays import Bools, Floats, Ints
from ftm_engine.errors import InputError, quoted
from ftm_engine.formats.decimal_parser import (
    INTEGER,
    REAL_OR_UNKNOWN,
    SECONDS,
    WORD,
    parse_lines,
)
from ftm_engine.formats.delimited import (
    SAMPLE_LINES,
    Dialect,
    Row,
    has_content,
    is_number,
    most_common,
)
from ftm_engine.formats.text import Chunk, FilePath, OnProgress, read_chunks
from ftm_engine.units import PS_PER_S

_EXACT = Context(prec=200)


@dataclass(frozen=True)
class Column:
    name: str
    kind: int = WORD
    """One of the kinds in `decimal_parser`."""


@dataclass(frozen=True)
class Block:
    """Consecutive data rows, by column name."""

    path: FilePath
    first_row: int
    lines: Ints
    wholes: dict[str, Ints]
    """Integers, and the whole seconds of times."""
    reals: dict[str, Floats]
    """Real numbers, and the picoseconds of times."""

    @property
    def rows(self) -> Ints:
        return np.arange(self.first_row, self.first_row + len(self.lines))

    def stack(self, *names: str) -> Floats:
        """Real columns side by side, with NaN for one that the file lacks."""
        absent = np.full(len(self.lines), np.nan)
        return np.column_stack([self.reals.get(name, absent) for name in names])

    def error(self, index: int, cause: str, cure: str) -> InputError:
        return InputError(self.path, cause, cure, int(self.lines[index]))

    def refuse(self, bad: Bools, cause: str, cure: str = "Correct or delete the line.") -> None:
        """Raise for the first bad row, if there is one."""
        if bad.any():
            raise self.error(int(bad.argmax()), cause, cure)


class NumericTable:
    """An open file of numbers, perhaps below a title and a header."""

    def __init__(self, path: FilePath, on_progress: OnProgress | None = None) -> None:
        self.path = path
        chunks = read_chunks(path, on_progress)
        lines: list[tuple[int, str]] = []
        for chunk in chunks:
            if chunk.data.strip():
                with_content = (item for item in chunk.lines() if has_content(item[1]))
                if lines := list(itertools.islice(with_content, SAMPLE_LINES)):
                    self.chunks = itertools.chain([chunk], chunks)
                    break
        if not lines:
            raise InputError(path, "the file is empty")
        self._dialect = Dialect.of([text for _, text in lines])
        rows = [self._row(number, text) for number, text in lines]
        self.preamble = list(itertools.takewhile(lambda row: not _is_data(row.cells), rows))
        """The rows above the data."""
        self.sample = rows[len(self.preamble) :]
        """The first data rows."""
        self.width = most_common(len(row.cells) for row in self.sample)
        """The usual number of cells in a row."""
        self.filled_width = most_common(_filled(row.cells) for row in self.sample)
        """The same without empty cells at the end."""

    @property
    def header(self) -> Row | None:
        """The widest row above the data."""
        return max(self.preamble, key=lambda row: _filled(row.cells), default=None)

    def blocks(self, columns: Sequence[Column]) -> Iterator[Block]:
        """Read the data rows, which must have these columns."""
        first_row = 0
        for chunk in self.chunks if self.sample else ():
            block = self._parse(chunk, columns, first_row)
            first_row += len(block.lines)
            if len(block.lines):
                yield block

    def _row(self, line: int, text: str) -> Row:
        return Row(self.path, line, self._dialect.split(text), self._dialect.decimal_mark)

    def _parse(self, chunk: Chunk, columns: Sequence[Column], first_row: int) -> Block:
        data, text = chunk.data, np.frombuffer(chunk.data, dtype=np.uint8)
        most_rows = min(chunk.line_count, len(data) // len(columns)) + 1
        wholes = np.empty((len(columns), most_rows), dtype=np.int64)
        reals = np.empty((len(columns), most_rows))
        lines = np.empty(most_rows, dtype=np.int64)
        kinds = np.array([column.kind for column in columns])
        marks = ord(self._dialect.delimiter), ord(self._dialect.decimal_mark)

        cursor = np.array([0, chunk.first_line, 0])
        while True:
            if cursor[1] >= self.sample[0].line:
                parse_lines(text, cursor, *marks, kinds, wholes, reals, lines)
            at, line, count = cursor.tolist()
            if at == len(data):
                break
            end = data.index(b"\n", at)
            if (row := self._data_row(line, data[at:end].decode())) is not None:
                wholes[:, count], reals[:, count] = _read_exactly(row, columns)
                lines[count] = line
                count += 1
            cursor[:] = end + 1, line + 1, count

        names = [column.name for column in columns]
        return Block(
            self.path,
            first_row,
            lines[:count],
            dict(zip(names, wholes[:, :count], strict=True)),
            dict(zip(names, reals[:, :count], strict=True)),
        )

    def _data_row(self, line: int, text: str) -> Row | None:
        """None for what is not data, such as the header again where two files were joined."""
        if line < self.sample[0].line or not has_content(text):
            return None
        row = self._row(line, text)
        return None if any(row.cells == above.cells for above in self.preamble) else row


def _filled(cells: list[str]) -> int:
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1]), 0)


def _is_data(cells: list[str]) -> bool:
    """Whether most cells are numbers, so that a damaged first row is not taken for a title."""
    filled = [cell for cell in cells if cell]
    if len(filled) > 3 and filled == [str(i) for i in range(len(filled))]:
        return False  # pandas names columns 0, 1, 2…
    return len(filled) > 1 and 2 * sum(map(is_number, filled)) > len(filled)


def _read_exactly(row: Row, columns: Sequence[Column]) -> tuple[list[int], list[float]]:
    if len(row.cells) < len(columns) or _filled(row.cells) > len(columns):
        cause = f"the row has {_filled(row.cells)} columns, not {len(columns)}"
        raise row.error(cause, "Correct or delete the line.")
    wholes, reals = [0] * len(columns), [np.nan] * len(columns)
    for i, column in enumerate(columns):
        if column.kind == WORD:
            wholes[i] = ord((row.cells[i].lower() or " ")[0])
            continue
        if column.kind == REAL_OR_UNKNOWN and row.is_unknown(i):
            continue
        value = row.decimal(i, column.name)
        if column.kind not in (INTEGER, SECONDS):
            reals[i] = float(value)
            continue
        wholes[i] = int(value)
        fraction = _EXACT.subtract(value, Decimal(wholes[i]))
        reals[i] = round(_EXACT.multiply(fraction, Decimal(PS_PER_S)))
        too_large = not -(2**63) <= wholes[i] < 2**63
        if too_large or (column.kind == INTEGER and fraction):
            fault = "too large" if too_large else "not a whole number"
            cause = f"{column.name} (column {i + 1}) is {quoted(row.cells[i])}, which is {fault}"
            raise row.error(cause, "Correct or delete the line.")
    return wholes, reals
