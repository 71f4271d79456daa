"""Any number of tags, each tracked on its own against the stations' clock solution."""

from collections import Counter
from itertools import repeat
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ftm_engine.arrays import Ints
from ftm_engine.tags.batch import FIXED, MOST_RANGES, STALE, UNPLACED, track_packets
from ftm_engine.tags.clocks import Solution
from ftm_engine.tags.layout import Layout
from ftm_engine.tags.packing import Rows, joined, pack, unpack
from ftm_engine.tags.reports import CROSSING, FIX
from ftm_engine.tags.tag_filter import FIRST_BIAS_M2, FIRST_NOISE_M2, RANGE, TAG
from ftm_engine.tags.windows import Packets
from ftm_engine.tags.zones import cross_zones

IDLE_S = 300.0
MAX_TAGS = 200_000


class TagTracker:
    """A tag's fixes depend on no other tag, so the tags may be divided among trackers at will."""

    def __init__(self, layout: Layout, idle_s: float = IDLE_S, max_tags: int = MAX_TAGS) -> None:
        self.left_out: Counter[str] = Counter()
        """Receptions that gave no fix, by reason."""
        self._layout, self._idle_ns, self._max_tags = layout, round(idle_s * 1e9), max_tags
        self._tags = np.zeros(0, TAG)
        self._slots: dict[bytes, int] = {}
        self._free: list[int] = []
        self._ranges, self._ph = np.zeros(MOST_RANGES, RANGE), np.zeros(4)

    def __len__(self) -> int:
        return len(self._slots)

    def update(self, packets: Packets, solution: Solution) -> tuple[Rows, Rows]:
        """One window's fixes and crossings, oldest first."""
        layout, names = self._layout, packets.rows.take(packets.first)
        slots, counts = self._slots_of(names["tag"].tolist()), packets.last - packets.first
        taken = np.flatnonzero(slots >= 0)
        self.left_out["too-many-tags"] += int(counts.sum() - counts[taken].sum())
        fixes, outcomes, slots = np.zeros(len(taken), FIX), np.zeros_like(taken), slots[taken]
        for name in ("tag", "boot", "number"):
            fixes[name] = names[name][taken]
        fixes["time_ns"] = packets.time_ns[taken]
        track_packets(
            self._tags,
            slots,
            (packets.rows, packets.station, packets.first[taken], packets.last[taken]),
            layout.stations,
            (solution.clocks, solution.x, solution.covariance_m2),
            self._ranges,
            self._ph,
            fixes,
            outcomes,
        )
        for outcome, reason in (STALE, "late"), (UNPLACED, "unplaced"):
            self.left_out[reason] += int(counts[taken][outcomes == outcome].sum())
        fixes, slots = fixes.take(fixed := np.flatnonzero(outcomes == FIXED)), slots[fixed]
        floor = layout.stations.take(np.searchsorted(layout.stations["floor"], fixes["floor"]))
        fixes["z_m"], fixes["sigma_z_m"] = floor["tag_height_m"], floor["tag_height_sigma_m"]
        crossed = np.zeros((len(fixes), 2, 4), np.uint64)
        if layout.zones:
            cross_zones(self._tags, slots, fixes, layout.shapes, layout.corners_m, crossed)
        return fixes, _crossings(fixes["tag"], fixes["time_ns"], crossed)

    def expire(self, now_ns: int) -> Rows:
        """Forget the idle tags. Each leaves its zones at the end of its idle time."""
        idle = self._tags["alive"] & (self._tags["heard_ns"] < now_ns - self._idle_ns)
        gone = self._tags.take(np.flatnonzero(idle))
        for tag in gone["id"].tolist():
            self.erase(tag)
        left = np.stack([gone["inside"], np.zeros_like(gone["inside"])], axis=1)
        return _crossings(gone["id"], gone["heard_ns"] + self._idle_ns, left)

    def erase(self, tag: bytes) -> None:
        if (slot := self._slots.pop(tag, None)) is not None:
            self._tags[slot] = 0
            self._free.append(slot)

    def occupants(self) -> Rows:
        """An entry for each zone that a tag is in, dated by its last packet."""
        inside = self._tags["inside"]
        entered = np.stack([np.zeros_like(inside), inside], axis=1)
        return _crossings(self._tags["id"], self._tags["heard_ns"], entered)

    def to_bytes(self) -> bytes:
        tags = self._tags.take(np.flatnonzero(self._tags["alive"]))
        return pack("tag-tracks", {"tags": tags}, zones=self._layout.zones)

    @classmethod
    def from_bytes(
        cls, data: bytes, layout: Layout, idle_s: float = IDLE_S, max_tags: int = MAX_TAGS
    ) -> Self:
        """Zones are matched by floor and name, so the layout may have changed."""
        found, self = unpack("tag-tracks", data, tags=TAG), cls(layout, idle_s, max_tags)
        tags = self._tags = found["tags"]
        self._slots = {tag: slot for slot, tag in enumerate(tags["id"].tolist())}
        tags["placed"] &= np.isin(tags["floor"], layout.stations["floor"])
        was_at = {(floor, name): index for index, (floor, name) in enumerate(found["zones"])}
        for field in ("inside", "wavering"):
            old, tags[field] = tags[field].copy(), 0
            for index, zone in enumerate(layout.zones):
                if (at := was_at.get(zone)) is not None:
                    tags[field][:, index // 64] |= (old[:, at // 64] >> at % 64 & 1) << index % 64
        return self

    def _slots_of(self, ids: list[bytes]) -> Ints:
        """Newcomers get one, or -1 if there are too many."""
        slots = np.fromiter(map(self._slots.get, ids, repeat(-1)), np.int64, len(ids))
        new = np.flatnonzero(slots < 0)
        if (lacking := min(len(new) - len(self._free), self._max_tags - len(self._tags))) > 0:
            count, more = len(self._tags), max(lacking, len(self._tags) // 4)
            self._tags = joined([self._tags, np.zeros(more, TAG)], TAG)
            self._free += range(count, count + more)
        for i in new.tolist():
            if ids[i] not in self._slots and self._free and len(self) < self._max_tags:
                self._slots[ids[i]] = self._free.pop()
            slots[i] = self._slots.get(ids[i], -1)
        new = new[slots[new] >= 0]
        fresh = np.zeros(len(new), TAG)
        fresh["id"], fresh["alive"], fresh["number"] = [ids[i] for i in new], True, -1
        fresh["noise_m2"], fresh["bias_m2"] = FIRST_NOISE_M2, FIRST_BIAS_M2
        self._tags[slots[new]] = fresh
        return slots


def _crossings(tags: NDArray[np.bytes_], time_ns: Ints, crossed: NDArray[Any]) -> Rows:
    some = np.flatnonzero(crossed.any(axis=(1, 2)))
    bits = np.unpackbits(crossed[some].astype("<u8").view(np.uint8), axis=2, bitorder="little")
    row, entered, zone = np.nonzero(bits)
    found = np.zeros(len(row), CROSSING)
    found["tag"], found["time_ns"] = tags[some[row]], time_ns[some[row]]
    found["zone"], found["entered"] = zone, entered
    return found
