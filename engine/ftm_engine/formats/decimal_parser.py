"""The fast path from decimal text to exact numbers.

It takes only plain lines, and stops at any other so that slower code can read or refuse it.
"""

import numpy as np

from ftm_engine._jit import kernel
from ftm_engine.arrays import Bytes, Floats, Ints

INTEGER, SECONDS, REAL, REAL_OR_UNKNOWN, WORD = range(5)
"""Kinds of column. A time goes into `wholes` as seconds and into `reals` as picoseconds. A word
may be anything, and only its first character is kept, in lower case, in `wholes`."""

_NEWLINE, _SPACE, _PLUS, _MINUS, _ZERO, _NINE, _POINT = b"\n +-09."
_LOWER_A, _LOWER_N, _CASE_BIT = ord("a"), ord("n"), 0x20
_MAX_DIGITS = 18
_POWERS = 10 ** np.arange(_MAX_DIGITS + 1)


@kernel
def parse_lines(
    text: Bytes,
    cursor: Ints,
    delimiter: int,
    decimal_mark: int,
    kinds: Ints,
    wholes: Ints,
    reals: Floats,
    lines: Ints,
    long_cells: Ints,
) -> None:
    """Parse lines into columns until the text ends or a line is not plain.

    `cursor` holds, and is left holding, the byte, the line, the row and the count of long cells.
    A long cell has too many digits to round correctly here. It is listed in `long_cells` by its
    column, row, first byte and end.
    """
    at, line, row, longs = cursor[0], cursor[1], cursor[2], cursor[3]
    while at < len(text):
        if _byte(text, at) == _NEWLINE:
            at, line = at + 1, line + 1
        else:
            for column in range(len(kinds)):
                kind, start = kinds[column], _past_spaces(text, at)
                sign = -1 if _byte(text, start) == _MINUS else 1
                at = start + (sign < 0 or _byte(text, start) == _PLUS)
                at, whole, digits = _digits(text, at)
                fraction, places = 0, 0
                if _byte(text, at) == decimal_mark:
                    at, fraction, places = _digits(text, at + 1)

                if kind == WORD:
                    wholes[column, row] = _byte(text, start) | _CASE_BIT
                    at = _end_of_word(text, at)
                elif digits + places == 0:
                    at = _past_nan(text, start)
                    reals[column, row] = np.nan
                    if kind != REAL_OR_UNKNOWN:
                        return
                elif digits > _MAX_DIGITS:
                    return
                elif kind == INTEGER:
                    wholes[column, row] = sign * whole
                    if fraction != 0 or places > _MAX_DIGITS:
                        return
                elif kind == SECONDS:
                    if places > 12:
                        return
                    wholes[column, row] = sign * whole
                    reals[column, row] = sign * fraction * _POWERS[12 - places]
                elif digits + places <= 15:
                    # Both operands are exact in a float64, so the one division rounds correctly.
                    scale = _POWERS[places]
                    reals[column, row] = sign * (float(whole * scale + fraction) / scale)
                elif decimal_mark == _POINT and longs < len(long_cells):
                    long_cells[longs, 0], long_cells[longs, 1] = column, row
                    long_cells[longs, 2], long_cells[longs, 3] = start, at
                    longs += 1
                else:
                    return

                end = _past_spaces(text, at)
                if column == len(kinds) - 1:
                    while _byte(text, end) == delimiter:
                        end = _past_spaces(text, end + 1)
                    if _byte(text, end) != _NEWLINE:
                        return
                elif delimiter == _SPACE and end > at and _byte(text, end) != _NEWLINE:
                    end -= 1
                elif _byte(text, end) != delimiter:
                    return
                at = end + 1
            lines[row] = line
            line, row = line + 1, row + 1
        cursor[0], cursor[1], cursor[2], cursor[3] = at, line, row, longs


@kernel
def _byte(text: Bytes, at: int) -> int:
    # The text ends in a line feed, at which every scan stops. Unsigned spares a test for negative.
    return np.int64(text[np.uint64(at)])  # type: ignore[return-value]


@kernel
def _digits(text: Bytes, at: int) -> tuple[int, int, int]:
    """The end of a run of digits, its value and its length."""
    start, value = at, 0
    while _ZERO <= _byte(text, at) <= _NINE:
        value = value * 10 + _byte(text, at) - _ZERO
        at += 1
    return at, value, at - start


@kernel
def _past_spaces(text: Bytes, at: int) -> int:
    while _byte(text, at) == _SPACE:
        at += 1
    return at


@kernel
def _end_of_word(text: Bytes, at: int) -> int:
    while _LOWER_A <= _byte(text, at) | _CASE_BIT < _LOWER_A + 26:
        at += 1
    return at


@kernel
def _past_nan(text: Bytes, at: int) -> int:
    for i in range(3):
        if _byte(text, at + i) | _CASE_BIT != (_LOWER_A if i == 1 else _LOWER_N):
            return at
    return at + 3
