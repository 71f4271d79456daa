"""Reads the public database CSV, broadcast or two-way."""

from collections.abc import Iterator

import numpy as np

from ftm_engine.arrays import Floats, Ints
from ftm_engine.errors import InputError
from ftm_engine.formats.database_columns import WHAT_A_DATABASE_IS, database_columns, xyz
from ftm_engine.formats.numeric_table import Block, NumericTable
from ftm_engine.formats.times import MAX_SPAN_S, origin_for, picoseconds
from ftm_engine.measurements import Broadcasts, Measurements, Ranges
from ftm_engine.truth import Recording, Truth
from ftm_engine.units import CLIENT, MAX_METRES, MAX_STATIONS, Position

_SAME_PLACE_M = 0.001


def read_blocks(table: NumericTable) -> Iterator[Recording[Measurements]]:
    columns = database_columns(table)
    broadcast = any(column.name == "ToD" for column in columns)
    reader = _Reader()
    try:
        for block in table.blocks(columns):
            measurements = reader.broadcasts(block) if broadcast else reader.ranges(block)
            yield Recording(measurements, _truth(block))
    except InputError as error:
        if error.line != table.sample[0].line:
            raise
        kind = "broadcast" if broadcast else "two-way"
        cure = f"{error.cure} Or is this not a {kind} database? {WHAT_A_DATABASE_IS}"
        raise InputError(table.path, error.cause, cure, error.line) from None


def _truth(block: Block) -> Truth:
    position_m = block.stack(*xyz("true"))
    if (far := np.abs(position_m) > MAX_METRES).any():
        block.refuse(np.asarray(far.any(axis=1)), f"the true position is over {MAX_METRES:,.0f} m")
    position_m[~position_m.any(axis=1)] = np.nan
    return Truth(row=block.rows, position_m=position_m)


class _Reader:
    """Remembers, from block to block, where each station stands and each clock's origin."""

    def __init__(self) -> None:
        self._stations: dict[int, Position] = {}
        self._first_lines: dict[int, int] = {}
        self._origins_s: dict[int, int] = {}

    def broadcasts(self, block: Block) -> Broadcasts:
        kind, tx, rx = (block.wholes[name] for name in ("type", "tx id", "rx id"))
        block.refuse((kind != 0) & (kind != 1), "the type (column 2) is neither 0 nor 1")
        block.refuse(
            (kind == 0) != (rx == CLIENT),
            "the type and the rx id disagree",
            f"A reception by the client has type 0 and rx id {CLIENT}; any other has type 1.",
        )
        block.refuse(tx == CLIENT, f"the tx id is {CLIENT}, which stands for the client")
        block.refuse(tx == rx, "a station receives its own packet")

        # Interleaved, so that the first mention of a station is the first in the file.
        ids = np.column_stack([tx, rx]).ravel()
        self._place(block, ids, block.stack(*xyz("tx"), *xyz("rx")).reshape(-1, 3))
        tod_ps, toa_ps = self._times(block, "ToD", tx), self._times(block, "ToA", rx)
        return Broadcasts(
            row=block.rows,
            packet=block.wholes["packet"].copy(),
            tx=tx.copy(),
            rx=rx.copy(),
            tod_ps=tod_ps,
            toa_ps=toa_ps,
            stations=dict(self._stations),
            origins_s={clock: origin for clock, origin in self._origins_s.items() if origin},
        )

    def ranges(self, block: Block) -> Ranges:
        ids, range_m = block.wholes["responder id"], block.reals["range"]
        block.refuse(ids == CLIENT, f"the responder id is {CLIENT}, which stands for the client")
        block.refuse(np.abs(range_m) > MAX_METRES, f"the range is over {MAX_METRES:,.0f} m")
        self._place(block, ids, block.stack(*xyz("responder")))
        time_ps = self._times(block, "time", np.full(len(ids), CLIENT))
        return Ranges(
            row=block.rows,
            time_ps=time_ps,
            station=ids.copy(),
            range_m=range_m.copy(),
            stations=dict(self._stations),
            client_origin_s=self._origins_s.get(CLIENT, 0),
        )

    def _place(self, block: Block, ids: Ints, positions_m: Floats) -> None:
        """Learn new stations' positions, and check that known ones stay put."""
        per_row = len(ids) // len(block.lines)
        known, index = self._index(ids)
        if (known[index] != ids).any():
            for first in np.sort(np.unique(ids, return_index=True)[1]).tolist():
                if ids[first] != CLIENT and ids[first] not in self._stations:
                    self._add(block, first // per_row, int(ids[first]), positions_m[first])
            known, index = self._index(ids)
        stated_m = np.array([self._stations.get(i, (0.0, 0.0, 0.0)) for i in known.tolist()])
        still = np.abs(stated_m.take(index, axis=0) - positions_m) <= _SAME_PLACE_M
        moved = ~(still[:, 0] & still[:, 1] & still[:, 2]) & (ids != CLIENT)
        if moved.any():
            at = int(moved.argmax())
            station = int(ids[at])
            cause = (
                f"station {station} is at {tuple(positions_m[at].tolist())}, "
                f"but line {self._first_lines[station]} put it at {self._stations[station]}"
            )
            cure = "Correct the position, or give a station that was moved a new id."
            raise block.error(at // per_row, cause, cure)

    def _index(self, ids: Ints) -> tuple[Ints, Ints]:
        known = np.array(sorted([CLIENT, *self._stations]))
        return known, np.searchsorted(known[:-1], ids)

    def _add(self, block: Block, index: int, station: int, position_m: Floats) -> None:
        if not (np.abs(position_m) <= MAX_METRES).all():
            cause = f"station {station} has no usable position"
            raise block.error(index, cause, "Give its x, y and z in metres.")
        if len(self._stations) == MAX_STATIONS:
            cause = f"the file names more stations than the limit of {MAX_STATIONS:,}"
            raise block.error(index, cause, "Check the order of the columns.")
        x, y, z = position_m.tolist()
        self._stations[station] = x, y, z
        self._first_lines[station] = int(block.lines[index])

    def _times(self, block: Block, name: str, clocks: Ints) -> Ints:
        seconds = block.wholes[name]
        known, index = self._index(clocks)
        for i in np.flatnonzero(np.bincount(index)).tolist():
            if (clock := int(known[i])) not in self._origins_s:
                first_s = int(seconds[(index == i).argmax()])
                self._origins_s[clock] = origin_for(first_s, list(self._origins_s.values()))
        origins_s = np.array([self._origins_s.get(clock, 0) for clock in known.tolist()])[index]
        block.refuse(
            np.abs(seconds.astype(float) - origins_s) > MAX_SPAN_S,
            f"the {name} is over {MAX_SPAN_S // 86400} days from its clock's first reading",
            "Times must be in seconds; split a longer recording.",
        )
        return picoseconds(seconds - origins_s, block.reals[name])
