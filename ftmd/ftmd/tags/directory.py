"""Every tag's newest fix, name and zones, in columns: to list, search and cluster."""

import bisect
import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import repeat
from typing import Any, TypeAlias

import numpy as np

from ftm_engine.arrays import Bools, Ints
from ftm_engine.tags.packing import Rows, joined, pack, record, unpack
from ftm_engine.tags.reports import FIX, STATES
from ftmd.tags.messages import Cluster, TagMap, TagPage, TagView

ZoneKey: TypeAlias = tuple[str, int, str]
"""Its venue, floor and name."""
Box: TypeAlias = tuple[float, float, float, float]

_SEEN = record(venue=int, made_s=float)
_WHOLE = f"V{FIX.itemsize}"


def fix_fields(fixes: Rows, venues: Iterable[str]) -> list[tuple[Any, ...]]:
    """The arguments of a `TagFix` for each row."""
    lengths = ("x_m", "y_m", "z_m", "sigma_x_m", "sigma_y_m", "sigma_z_m", "rho_xy")
    columns = [
        [tag.decode() for tag in fixes["tag"].tolist()],
        (fixes["time_ns"] / 1e9).tolist(),
        *(fixes[name].astype(float).round(3).tolist() for name in lengths),
        [STATES[state] for state in fixes["state"].tolist()],
        venues,
        *(fixes[name].tolist() for name in ("floor", "boot", "number", "stations")),
    ]
    return list(zip(*columns, strict=False))


class Directory:
    def __init__(self, idle_s: float) -> None:
        self.idle_s = idle_s
        self.names: dict[str, str] = {}
        self._fixes, self._seen = np.zeros(0, FIX), np.zeros(0, _SEEN)
        self._venues: list[str] = []
        self._row_of: dict[bytes, int] = {}
        self._in_order: tuple[list[str], Ints] | None = None
        self._occupants: dict[ZoneKey, set[str]] = defaultdict(set)

    def __len__(self) -> int:
        return len(self._fixes)

    def __contains__(self, tag: str) -> bool:
        return tag.encode() in self._row_of

    def update(self, venue: str, fixes: Rows, now_s: float) -> None:
        """`fixes` are oldest first."""
        ids = fixes["tag"].tolist()
        if new := sorted(set(ids).difference(self._row_of)):
            self._row_of |= zip(new, range(len(self), len(self) + len(new)), strict=True)
            self._fixes = joined([self._fixes, np.zeros(len(new), FIX)], FIX)
            self._seen = joined([self._seen, np.zeros(len(new), _SEEN)], _SEEN)
            self._in_order = None
        if venue not in self._venues:
            self._venues.append(venue)
        rows = np.fromiter(map(self._row_of.__getitem__, ids), np.int64, len(ids))
        self._fixes.view(_WHOLE).put(rows, fixes.view(_WHOLE))
        self._seen[rows] = self._venues.index(venue), now_s

    def cross(self, tag: str, zone: ZoneKey, entered: bool) -> None:
        (self._occupants[zone].add if entered else self._occupants[zone].discard)(tag)

    def empty_zones(self) -> None:
        self._occupants.clear()

    def occupancy(self, zone: ZoneKey) -> int:
        return len(self._occupants.get(zone, ()))

    def erase(self, tag: str) -> None:
        self.names.pop(tag, None)
        for occupants in self._occupants.values():
            occupants.discard(tag)
        self._keep(self._fixes["tag"] != tag.encode())

    def forget(self, before_s: float, most: int) -> None:
        """The tags that were last fixed before then, and those silent longest beyond `most`."""
        kept = self._seen["made_s"] >= before_s
        if len(self) > most:
            kept[np.argsort(self._seen["made_s"])[:-most]] = False
        self._keep(kept)

    def matching(
        self,
        now_s: float,
        *,
        text: str = "",
        venue: str | None = None,
        floor: int | None = None,
        zone: str | None = None,
        idle: bool | None = None,
    ) -> Bools:
        """`text` is any part of an id or a name, in any case."""
        chosen = np.ones(len(self), np.bool_)
        if venue is not None:
            index = self._venues.index(venue) if venue in self._venues else -1
            chosen &= self._seen["venue"] == index
        if floor is not None:
            chosen &= self._fixes["floor"] == floor
        if idle is not None:
            chosen &= (now_s - self._seen["made_s"] > self.idle_s) == idle
        if zone is not None:
            inside = (tags for key, tags in self._occupants.items() if key[2] == zone)
            chosen &= self._among(set[str]().union(*inside))
        if text := text.casefold():
            ids, rows = self._sorted()
            found = self._among(t for t, name in self.names.items() if text in name.casefold())
            found[rows] |= np.array([text in tag.casefold() for tag in ids], np.bool_)
            chosen &= found
        return chosen

    def view_of(self, tag: str, now_s: float) -> TagView:
        return self._views(np.array([self._row_of[tag.encode()]]), now_s)[0]

    def page(self, chosen: Bools, after: str, limit: int, now_s: float) -> TagPage:
        """In order of id."""
        ids, rows = self._sorted()
        rows = rows[bisect.bisect_right(ids, after) :]
        rows = rows[chosen[rows]]
        views = self._views(rows[:limit], now_s)
        return TagPage(views, int(chosen.sum()), views[-1].id if len(rows) > limit else None)

    def clustered(self, chosen: Bools, box: Box | None, cells: int, now_s: float) -> TagMap:
        """On a grid with at most so many cells along the box's longer side.

        A cell's side is a power of two, so the grid stays put while a view pans.
        """
        x, y = self._fixes["x_m"], self._fixes["y_m"]
        if box:
            chosen = chosen & (x >= box[0]) & (y >= box[1]) & (x <= box[2]) & (y <= box[3])
        rows = np.flatnonzero(chosen)
        places = np.column_stack([x[rows], y[rows]])
        sides = np.subtract(box[2:], box[:2]) if box else np.ptp(places, 0) if len(rows) else [0]
        cell_m = 2.0 ** math.ceil(math.log2(max(max(sides) / cells, 2**-6)))
        column, line = (places // cell_m).astype(np.int64).T
        order = np.argsort(cell := column * (cells + 2) + line)
        first = np.flatnonzero(np.diff(cell[order], prepend=cell[order[:1]] - 1))
        counts = np.diff(first, append=len(rows))
        low, high, total = (
            f.reduceat(places[order], first) for f in (np.minimum, np.maximum, np.add)
        )
        table = np.column_stack([total / counts[:, None], counts, low, high])[counts > 1].round(3)
        clusters = [Cluster(x, y, int(n), tuple(ends)) for x, y, n, *ends in table.tolist()]
        return TagMap(
            len(rows), cell_m, self._views(rows[order[first[counts == 1]]], now_s), clusters
        )

    def to_bytes(self) -> bytes:
        """Without the names and zones, which are kept elsewhere."""
        tables = {"fixes": self._fixes, "seen": self._seen}
        return pack("tag-directory", tables, venues=self._venues)

    def restore(self, data: bytes) -> None:
        found = unpack("tag-directory", data, fixes=FIX, seen=_SEEN)
        self._venues = found["venues"]
        self._hold(found["fixes"], found["seen"])

    def _keep(self, kept: Bools) -> None:
        if not kept.all():
            self._hold(self._fixes[kept], self._seen[kept])

    def _hold(self, fixes: Rows, seen: Rows) -> None:
        self._fixes, self._seen, self._in_order = fixes, seen, None
        self._row_of = {tag: row for row, tag in enumerate(fixes["tag"].tolist())}

    def _sorted(self) -> tuple[list[str], Ints]:
        if self._in_order is None:
            rows = np.argsort(self._fixes["tag"])
            self._in_order = [tag.decode() for tag in self._fixes["tag"][rows].tolist()], rows
        return self._in_order

    def _among(self, tags: Iterable[str]) -> Bools:
        found = np.zeros(len(self) + 1, np.bool_)
        found[list(map(self._row_of.get, map(str.encode, tags), repeat(-1)))] = True
        return found[:-1]

    def _views(self, rows: Ints, now_s: float) -> list[TagView]:
        seen = self._seen[rows]
        fields = fix_fields(self._fixes[rows], [self._venues[i] for i in seen["venue"].tolist()])
        ages_s = np.maximum(now_s - seen["made_s"], 0).round(3).tolist()
        zones: dict[str, list[str]] = {fix[0]: [] for fix in fields}
        for (_, _, name), occupants in self._occupants.items():
            for tag in occupants & zones.keys():
                zones[tag].append(name)
        views = []
        for fix, age_s in zip(fields, ages_s, strict=True):
            fix += self.names.get(fix[0]), age_s, age_s > self.idle_s, tuple(sorted(zones[fix[0]]))
            views.append(TagView(*fix))
        return views
