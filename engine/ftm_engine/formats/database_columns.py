"""Which database a table is, and which column holds what."""

import re

from ftm_engine.errors import InputError, quoted
from ftm_engine.formats.decimal_parser import INTEGER, REAL, REAL_OR_UNKNOWN, SECONDS
from ftm_engine.formats.numeric_table import Column, NumericTable


def xyz(prefix: str) -> list[str]:
    return [f"{prefix} {axis}" for axis in "xyz"]


_TRUTH = [Column(name, REAL_OR_UNKNOWN) for name in xyz("true")]
_BROADCAST = [
    *(Column(name, INTEGER) for name in ("packet", "type", "tx id", "rx id")),
    *(Column(name, REAL) for name in xyz("tx")),
    *(Column(name, REAL_OR_UNKNOWN) for name in xyz("rx")),
    Column("ToD", SECONDS),
    Column("ToA", SECONDS),
    *_TRUTH,
]
_TWO_WAY = [
    Column("time", SECONDS),
    *_TRUTH,
    *(Column(name, REAL) for name in ("range", *xyz("responder"))),
    Column("responder id", INTEGER),
]
_LAYOUTS = [
    layout
    for full in (_BROADCAST, _TWO_WAY)
    for layout in (full, [column for column in full if column not in _TRUTH])
]
WHAT_A_DATABASE_IS = (
    "A broadcast database has 15 columns and a two-way one 9, or 12 and 6 without truth."
)

# A header's words, as the column names above spell them.
_SYNONYMS = {
    "true": "truth gt ref reference client groundtruth",
    "responder": "rsp resp station sta ap anchor",
    "range": "distance dist",
    "time": "t timestamp",
    "packet": "pid pkt",
    "tx": "sender transmitter",
    "rx": "receiver",
    "": "m s sec id pos position ground",
}
_WORD_FOR = {word: meant for meant, words in _SYNONYMS.items() for word in words.split()}
_KEY_FOR = {"time tx": "tod", "rx time": "toa", "time tod": "tod", "time toa": "toa"}
_KEY_FOR |= {"packet type": "type", "": "responder"}


def database_columns(table: NumericTable) -> list[Column]:
    """The table's columns: by the header's names if they are all known, else by their count."""
    _refuse_other_files(table)
    names = table.header.cells if table.header else []
    keys = [_key(name) if name else None for name in names]
    for layout in _LAYOUTS:
        by_key = {_key(column.name): column for column in layout}
        if all(keys.count(key) == 1 for key in by_key):
            while keys[-1] is None:
                keys.pop()
            named = [by_key.get(key or "", Column("other")) for key in keys]
            if len(named) == len(layout) and table.filled_width == len(named) + 1:
                return [Column("index"), *named]  # As R writes it, with no name.
            return _unless_truth_is_misnamed(named, layout)
    return _by_count(table, keys)


def _unless_truth_is_misnamed(named: list[Column], layout: list[Column]) -> list[Column]:
    """Unknown names just where the truth belongs, with all else in order, are the truth."""
    full = _BROADCAST if layout[0] == _BROADCAST[0] else _TWO_WAY
    in_order = [Column("other") if column in _TRUTH else column for column in full]
    return full if named == in_order else named


def _by_count(table: NumericTable, keys: list[str | None]) -> list[Column]:
    indexed = keys[:1] == [None] and len(keys) == table.width  # As pandas writes it.
    width, filled = table.width - indexed, table.filled_width - indexed
    if filled in (12, 14) and width >= 15:
        filled = 15  # The truth's cells are there, but empty.
    layout = next((layout for layout in _LAYOUTS if len(layout) == filled), None)
    if layout is None:
        cause = f"the rows have {table.filled_width} columns, so this is not a database CSV"
        raise table.sample[0].error(cause, WHAT_A_DATABASE_IS)
    columns = [Column("index")] * indexed + layout
    expected = [_key(column.name) for column in columns]
    for i, key in enumerate(keys[: len(columns)] if len(keys) >= len(columns) else ()):
        if table.header and key in expected and key != expected[i] and keys.count(key) == 1:
            name = quoted(table.header.cells[i])
            cause = f"column {i + 1} is headed {name}, but should hold the {columns[i].name}"
            order = ", ".join(column.name for column in layout)
            raise table.header.error(cause, f"Order or name the columns: {order}.")
    return columns


def _key(name: str) -> str:
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]|[XYZ]$)", " ", name).lower())
    key = " ".join(sorted({_WORD_FOR.get(word, word) for word in words} - {""}))
    return _KEY_FOR.get(key, key) if key or "id" in words else "?"


def _refuse_other_files(table: NumericTable) -> None:
    above = " ".join(" ".join(row.cells) for row in table.preamble).lower()
    if re.search(r"\brow\b.*\bsigma_x\b", above):
        cause, cure = "this is a fixes CSV, not a database", "`ftm evaluate` scores those."
    elif re.search(r"^\{|\btarget:|peer measurements|\bftm report", above):
        cause, cure = "this is a radio's log, not a database CSV", "Run `ftm normalise` on it."
    elif "[[station]]" in above:
        cause, cure = "this is a venue file, not a database CSV", "Pass it with --venue."
    elif not table.sample:
        cause, cure = "there are no rows of numbers, so this is not a database", WHAT_A_DATABASE_IS
    else:
        return
    raise InputError(table.path, cause, cure, table.preamble[0].line)
