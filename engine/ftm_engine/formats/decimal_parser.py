"""The fast path from decimal text to exact numbers.

It takes only plain lines, and stops at any other so that slower code can read or refuse it.
"""

import numpy as np

from ftm_engine._jit import lean_kernel
from ftm_engine.arrays import Bytes, Floats, Ints

INTEGER, SECONDS, REAL, REAL_OR_UNKNOWN, WORD = range(5)
"""Kinds of column. A time goes into `wholes` as seconds and into `reals` as picoseconds. A word
may be anything, and only its first character is kept, in lower case, in `wholes`."""

_NEWLINE, _SPACE, _PLUS, _MINUS, _ZERO, _NINE = b"\n +-09"
_LOWER_A, _LOWER_N, _CASE_BIT = ord("a"), ord("n"), 0x20
_MAX_DIGITS = 18
_POWERS = 10 ** np.arange(_MAX_DIGITS + 1)


@lean_kernel
def parse_lines(
    text: Bytes,
    cursor: Ints,
    delimiter: int,
    decimal_mark: int,
    kinds: Ints,
    wholes: Ints,
    reals: Floats,
    lines: Ints,
) -> None:
    """Parse lines into columns until the text ends or a line is not plain.

    `cursor` holds, and is left holding, the byte, the line and the row that have been reached.
    """
    at, line, row = cursor[0], cursor[1], cursor[2]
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
                elif places + digits * (whole > 0) <= _MAX_DIGITS:
                    value = _nearest_float(whole * _POWERS[places] + fraction, _POWERS[places])
                    reals[column, row] = sign * value
                    if np.isnan(value):
                        return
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
        cursor[0], cursor[1], cursor[2] = at, line, row


@lean_kernel
def _nearest_float(numerator: int, power_of_ten: int) -> float:
    """The correctly rounded quotient, or NaN if it is too near a tie to be sure."""
    divisor = float(power_of_ten)  # Exact up to 10²².
    quotient = float(numerator) / divisor
    if numerator < 2**53:  # Both operands are exact, so the one division has rounded correctly.
        return quotient
    # The remainder, from Dekker's exact product of two floats, corrects the quotient.
    (q_high, q_low), (d_high, d_low) = _halves(quotient), _halves(divisor)
    product = quotient * divisor
    lost = q_high * d_high - product + q_high * d_low + q_low * d_high + q_low * d_low
    correction = (float(numerator - int(product)) - (product - int(product)) - lost) / divisor
    below, above = quotient + correction * (1 - 1e-9), quotient + correction * (1 + 1e-9)
    return below if below == above else np.nan


@lean_kernel
def _halves(value: float) -> tuple[float, float]:
    """Veltkamp's split into two floats of 26 bits, whose products are exact."""
    scaled = value * (2.0**27 + 1)
    high = scaled - (scaled - value)
    return high, value - high


@lean_kernel
def _byte(text: Bytes, at: int) -> int:
    # The text ends in a line feed, at which every scan stops. Unsigned spares a test for negative.
    return np.int64(text[np.uint64(at)])  # type: ignore[return-value]


@lean_kernel
def _digits(text: Bytes, at: int) -> tuple[int, int, int]:
    """The end of a run of digits, its value and its length."""
    start, value = at, 0
    while _ZERO <= _byte(text, at) <= _NINE:
        value = value * 10 + _byte(text, at) - _ZERO
        at += 1
    return at, value, at - start


@lean_kernel
def _past_spaces(text: Bytes, at: int) -> int:
    while _byte(text, at) == _SPACE:
        at += 1
    return at


@lean_kernel
def _end_of_word(text: Bytes, at: int) -> int:
    while _LOWER_A <= _byte(text, at) | _CASE_BIT < _LOWER_A + 26:
        at += 1
    return at


@lean_kernel
def _past_nan(text: Bytes, at: int) -> int:
    for i in range(3):
        if _byte(text, at + i) | _CASE_BIT != (_LOWER_A if i == 1 else _LOWER_N):
            return at
    return at + 3
