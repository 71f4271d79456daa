"""The fixes CSV: a header, then one line a fix."""

import numpy as np

from ftm_engine._jit import lean_kernel
from ftm_engine.arrays import Bytes, Floats, Ints
from ftm_engine.atomic import atomic_output
from ftm_engine.errors import InputError
from ftm_engine.fixes import Fixes, State
from ftm_engine.formats.decimal_parser import INTEGER, REAL, REAL_OR_UNKNOWN, SECONDS, WORD
from ftm_engine.formats.numeric_table import Block, Column, NumericTable
from ftm_engine.formats.text import FilePath
from ftm_engine.formats.times import MAX_SPAN_S, origin_for, picoseconds
from ftm_engine.units import PS_PER_S

HEADER = b"row,time,x,y,z,sigma_x,sigma_y,sigma_z,rho_xy,state\n"

_SIGMAS = "sigma_x", "sigma_y", "sigma_z"
_STATE_NAMES = tuple(state.name.lower() for state in State)
_COLUMNS = [
    Column("row", INTEGER),
    Column("time", SECONDS),
    Column("x", REAL),
    Column("y", REAL),
    *(Column(name, REAL_OR_UNKNOWN) for name in ("z", *_SIGMAS, "rho_xy")),
    Column("state", WORD),
]

_PLACES = 5
_LARGEST = 1e13
_MAX_LINE_BYTES = 256
_NAMES = np.array([list(name.encode().ljust(16, b"\n")) for name in _STATE_NAMES], dtype=np.uint8)
_COMMA, _MINUS, _POINT, _ZERO, _NEWLINE, _N, _A = b",-.0\nNa"


def read_fixes(path: FilePath) -> Fixes:
    """Read fixes by the header's names. Only `row`, `x` and `y` must be there."""
    table = NumericTable(path)
    cells = table.header.cells if table.header else []
    names = ["_".join(name.lower().replace("-", " ").split()) for name in cells]
    if not {"row", "x", "y"} <= set(names):
        cause = "this is not a fixes CSV, whose header names the columns row, x and y"
        line = (table.header or table.sample[0]).line
        raise InputError(path, cause, "`ftm locate` writes one from a database CSV.", line)
    while not names[-1]:
        names.pop()
    known = {column.name: column for column in _COLUMNS}
    parts: list[Fixes] = []
    for block in table.blocks([known.get(name, Column("other")) for name in names]):
        parts.append(_fixes_of(block, parts[0].origin_s if parts else None))
    return Fixes.concatenate(parts) if parts else Fixes.empty()


def write_fixes(path: FilePath, fixes: Fixes) -> None:
    with atomic_output(path) as output:
        output.write(HEADER + fixes_text(fixes))


def fixes_text(fixes: Fixes) -> bytes:
    """The lines of one batch. Times are exact, and the rest has five decimals."""
    seconds, fraction_ps = np.divmod(fixes.time_ps, PS_PER_S)
    reals = np.column_stack([fixes.position_m, fixes.sigma_m, fixes.rho_xy])
    text = np.empty(len(fixes) * _MAX_LINE_BYTES, dtype=np.uint8)
    end = _write_lines(text, fixes.row, seconds + fixes.origin_s, fraction_ps, reals, fixes.state)
    return text[:end].tobytes()


def _fixes_of(block: Block, origin_s: int | None) -> Fixes:
    zeros = np.zeros(len(block.lines), dtype=np.int64)
    seconds = block.wholes.get("time", zeros)
    origin_s = origin_for(int(seconds[0]), []) if origin_s is None else origin_s
    initials = block.wholes.get("state", zeros + ord("t"))
    matches = initials[:, None] == _NAMES[:, 0]
    block.refuse(~matches.any(axis=1), f"the state is not one of {', '.join(_STATE_NAMES)}")
    far = np.abs(seconds.astype(float) - origin_s) > 2 * MAX_SPAN_S
    block.refuse(far, f"the time is over {2 * MAX_SPAN_S // 86400} days from the first")
    huge = np.abs(block.stack("x", "y", "z", *_SIGMAS, "rho_xy")) >= _LARGEST
    block.refuse(np.asarray(huge.any(axis=1)), "a number is far too large")
    return Fixes(
        row=block.wholes["row"].copy(),
        time_ps=picoseconds(seconds - origin_s, block.reals.get("time", zeros.astype(float))),
        position_m=block.stack("x", "y", "z"),
        sigma_m=block.stack(*_SIGMAS),
        rho_xy=np.nan_to_num(block.stack("rho_xy")[:, 0]),
        state=matches.argmax(axis=1),
        origin_s=origin_s,
    )


@lean_kernel
def _write_lines(
    text: Bytes, row: Ints, seconds: Ints, fraction_ps: Ints, reals: Floats, state: Ints
) -> int:
    at = 0
    for k in range(len(row)):
        at = _put(text, _put_digits(text, at, row[k], 1), _COMMA)

        whole, fraction, places = seconds[k], fraction_ps[k], 12
        if whole < 0:
            at = _put(text, at, _MINUS)
            whole, fraction = -whole - (fraction > 0), -fraction % PS_PER_S
        while places > 1 and fraction % 10 == 0:
            fraction, places = fraction // 10, places - 1
        at = _put_decimal(text, at, whole, fraction, places)

        for i in range(reals.shape[1]):
            if not abs(reals[k, i]) < _LARGEST:
                at = _put(text, _put(text, _put(text, _put(text, at, _N), _A), _N), _COMMA)
                continue
            units = int(abs(reals[k, i]) * 10**_PLACES + 0.5)
            if reals[k, i] < 0 and units > 0:
                at = _put(text, at, _MINUS)
            at = _put_decimal(text, at, units // 10**_PLACES, units % 10**_PLACES, _PLACES)

        for letter in _NAMES[state[k]]:
            at = _put(text, at, letter)
            if letter == _NEWLINE:
                break
    return at


@lean_kernel
def _put_decimal(text: Bytes, at: int, whole: int, fraction: int, places: int) -> int:
    at = _put(text, _put_digits(text, at, whole, 1), _POINT)
    return _put(text, _put_digits(text, at, fraction, places), _COMMA)


@lean_kernel
def _put_digits(text: Bytes, at: int, value: int, at_least: int) -> int:
    ten, count = np.uint64(10), 1
    rest = np.uint64(value)
    while rest >= ten:
        rest, count = rest // ten, count + 1
    count, rest = max(count, at_least), np.uint64(value)
    for i in range(count):
        text[at + count - 1 - i] = np.uint64(_ZERO) + rest % ten
        rest //= ten
    return at + count


@lean_kernel
def _put(text: Bytes, at: int, byte: int) -> int:
    text[at] = byte
    return at + 1
