"""Rows of cells, whatever the delimiter, quoting and decimal mark."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal

from ftm_engine.errors import InputError, quoted
from ftm_engine.formats.text import FilePath, read_lines

SAMPLE_LINES = 200
"""How many lines with content decide a file's dialect."""

_SAMPLE_CHARACTERS = 1 << 17
_DELIMITERS = "\t;,| "
_NUMBER = re.compile(r"[+-]?(\d{1,40}([.,]\d{0,80})?|[.,]\d{1,80})([eE][+-]?\d{1,3})?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_BLANK = re.compile(r"[\s,;|\"\x1a]*")
_UNKNOWN = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"}
_MINUS_SIGNS = str.maketrans("−–", "--")


@dataclass(frozen=True)
class Dialect:
    delimiter: str = ","
    """A space stands for any run of white space."""
    decimal_mark: str = "."

    @classmethod
    def of(cls, lines: Sequence[str]) -> "Dialect":
        """The dialect that makes most sense of these lines."""
        totals = itertools.accumulate(map(len, lines))
        lines = lines[: max(2, sum(total <= _SAMPLE_CHARACTERS for total in totals))]
        lines = [line[:_SAMPLE_CHARACTERS] for line in lines]
        delimiter = max(_DELIMITERS, key=lambda d: _fitness(cls(d), lines))
        cells = [cell for line in lines for cell in cls(delimiter).split(line) if is_number(cell)]
        commas, points = (sum(mark in cell for cell in cells) for mark in ",.")
        return cls(delimiter, "," if commas > points else ".")

    def split(self, line: str) -> list[str]:
        if self.delimiter == " ":
            return [cell.strip('"') for cell in line.split()]
        cells = line.split(self.delimiter)
        if '"' in line and len(line) < csv.field_size_limit():
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        return [cell.strip() for cell in cells]


@dataclass(frozen=True)
class Row:
    """The cells of one line, and where it came from."""

    path: FilePath
    line: int
    cells: list[str]
    decimal_mark: str = "."

    def error(self, cause: str, cure: str = "") -> InputError:
        return InputError(self.path, cause, cure, self.line)

    def is_unknown(self, index: int) -> bool:
        """Whether a cell is missing, empty or a way of writing NaN."""
        return index >= len(self.cells) or self.cells[index].lower() in _UNKNOWN

    def decimal(self, index: int, name: str) -> Decimal:
        """A cell's exact value. `name` is what an error calls the column."""
        place = f"{name} (column {index + 1})"
        if index >= len(self.cells) or not self.cells[index]:
            raise self.error(f"{place} is missing", "Complete or delete the line.")
        cell = self.cells[index]
        if not is_number(cell):
            cause = f"{place} is {quoted(cell)}, which is not a number"
            raise self.error(cause, "Correct or delete the line.")
        if self.decimal_mark not in cell and _GROUPED.fullmatch(cell):
            cause = f"{place} is {quoted(cell)}, but the decimal mark is '{self.decimal_mark}'"
            raise self.error(cause, "Save the file without thousands separators.")
        value = Decimal(cell.translate(_MINUS_SIGNS).replace(",", "."))
        if value and value.adjusted() > 300:
            raise self.error(f"{place} is {quoted(cell)}, which is too large", "Correct the line.")
        return value

    def number(self, index: int, name: str) -> float:
        """A cell's value, always finite."""
        return float(self.decimal(index, name))


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell if cell.isascii() else cell.translate(_MINUS_SIGNS)) is not None


def has_content(line: str) -> bool:
    """False for an empty line, a line of empty cells and a comment."""
    return not (_BLANK.fullmatch(line) or line.lstrip().startswith(("# ", "%", "//", "sep=")))


def read_rows(path: FilePath) -> Iterator[Row]:
    """Every row with content, titles and header included. For tables that are not huge."""
    lines = ((number, text) for number, text in read_lines(path) if has_content(text))
    sample = list(itertools.islice(lines, SAMPLE_LINES))
    dialect = Dialect.of([text for _, text in sample])
    for number, text in itertools.chain(sample, lines):
        yield Row(path, number, dialect.split(text), dialect.decimal_mark)


def most_common(values: Iterable[int]) -> int:
    """The commonest value, the earliest on a tie, or 0 if there is none."""
    return next((value for value, _ in Counter(values).most_common(1)), 0)


def _fitness(dialect: Dialect, lines: Sequence[str]) -> tuple[float, int]:
    """How many lines split into the usual number of cells, and how many cells are numbers.

    Splitting ``1,5;2,5`` at the comma is as regular as at the semicolon, but it leaves another
    delimiter inside a cell, which counts against it.
    """
    if not any(dialect.delimiter in line for line in lines):
        return 0, 0
    rows = [dialect.split(line) for line in lines]
    usual = most_common(len(row) for row in rows if len(row) > 1)
    regular = [row for row in rows if len(row) == usual]
    cells = [cell for row in regular[-10:] for cell in row if cell]
    numeric = sum(map(is_number, cells))
    split_wrongly = sum(not is_number(c) and bool(re.search(r"[;\t|]|,$", c)) for c in cells)
    return (1 + numeric) * len(regular) / (1 + len(cells) + split_wrongly), usual
