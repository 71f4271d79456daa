"""Fingerprint tables, as Feng, Nguyen and Luo publish them: X, Y, then RTT and RSS by name."""

import re
from collections.abc import Iterator

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.errors import quoted
from ftm_engine.formats.decimal_parser import REAL_OR_UNKNOWN
from ftm_engine.formats.delimited import Row
from ftm_engine.formats.numeric_table import Block, Column, NumericTable
from ftm_engine.signals import Fingerprints
from ftm_engine.truth import Recording, Truth
from ftm_engine.units import MAX_METRES, MAX_STATIONS, PS_PER_S

_SIGNAL = re.compile(
    r"(.{1,80}?)[ _.-]+(rtt|rss)i?[ _.]*([(\[（].{1,20}[)\]）]|(?:[mc]?m|dbm)\.?|)", re.IGNORECASE
)
_SCALES = {"rtt": {"": 1e-3, "mm": 1e-3, "cm": 1e-2, "m": 1.0}, "rss": {"": 1.0, "dbm": 1.0}}
_UNHEARD = {"rtt": 100.0, "rss": -200.0}
_CURE = "Name the columns X, Y, AP1 RTT(mm), AP1 RSS(dBm) and so on."


def is_fingerprint_table(table: NumericTable) -> bool:
    """A database may carry an extra column of RSS too, but beside a column of ranges."""
    names = [name.lower() for name in table.header.cells] if table.header else []
    is_database = any(name.startswith(("range", "dist", "toa", "tod")) for name in names)
    return not is_database and any(_SIGNAL.fullmatch(name) for name in names)


def read_blocks(table: NumericTable) -> Iterator[Recording[Fingerprints]]:
    """Positions stay in the table's own unit. It has no times, so rows count as seconds."""
    assert table.header is not None
    columns, scales = _columns(table.header, table.filled_width)
    if not table.sample:
        raise table.header.error("the fingerprint table has no rows", "Record some.")
    if table.filled_width == len(columns) + 1:
        columns.insert(0, Column("index"))  # As R writes it, with no name.
    names = list(dict.fromkeys(name for name, _ in scales))
    numbers = [column.name for column in columns if column.kind == REAL_OR_UNKNOWN]
    count = 0
    for block in table.blocks(columns):
        filled = np.isfinite(block.stack(*numbers)).any(axis=1)  # Else a row of bare separators.
        reals = {name: values[filled] for name, values in block.reals.items()}
        block = Block(block.path, count, block.lines[filled], {}, reals)
        count += len(block.lines)
        rss_dbm, range_m = (_signal(block, signal, names, scales) for signal in ("rss", "rtt"))
        block.refuse(
            np.asarray(((rss_dbm > 30) | (rss_dbm < -200)).any(axis=1)), "an RSS is not in dBm"
        )
        position = block.stack("X", "Y", "no height")
        too_large = (np.abs(np.column_stack([position, range_m])) > MAX_METRES).any(axis=1)
        block.refuse(np.asarray(too_large), f"a coordinate or range is over {MAX_METRES:,.0f}")
        fingerprints = Fingerprints(
            row=block.rows,
            time_ps=block.rows * PS_PER_S,
            access_points={name: column for column, name in enumerate(names)},
            rss_dbm=rss_dbm,
            range_m=range_m,
        )
        yield Recording(fingerprints, Truth(row=block.rows, position_m=position))


def _columns(header: Row, width: int) -> tuple[list[Column], dict[tuple[str, str], float]]:
    """The columns, and the scale to metres or dBm of each access point's signals."""
    cells = list(header.cells)
    while len(cells) > width and not cells[-1]:
        cells.pop()
    if len(cells) > 2 * MAX_STATIONS:
        raise header.error(f"the table has more columns than the limit of {2 * MAX_STATIONS:,}")
    columns: dict[str, Column] = {}
    scales = {}
    for number, cell in enumerate(cells):
        column = Column(f"column {number}")
        if match := _SIGNAL.fullmatch(cell):
            name, signal = match[1].upper(), match[2].lower()
            unit = "".join(filter(str.isalpha, match[3].lower()))
            if unit not in _SCALES[signal]:
                raise header.error(f"the column {quoted(cell)} has an unknown unit", _CURE)
            scales[name, signal] = _SCALES[signal][unit]
            column = Column(f"{name} {signal.upper()}", REAL_OR_UNKNOWN)
        elif re.fullmatch(r"[xy]([ _]*[(\[].*)?", cell, re.IGNORECASE):
            column = Column(cell[0].upper(), REAL_OR_UNKNOWN)
        if columns.setdefault(column.name, column) is not column:
            raise header.error(f"two columns are named {quoted(cell)}", _CURE)
    return list(columns.values()), scales


def _signal(
    block: Block, signal: str, names: list[str], scales: dict[tuple[str, str], float]
) -> Floats:
    values = block.stack(*(f"{name} {signal.upper()}" for name in names))
    values *= [scales.get((name, signal), 1.0) for name in names]
    values[values == _UNHEARD[signal]] = np.nan
    return values
