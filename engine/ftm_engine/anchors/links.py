"""The length of each link between two stations, from many ranges or from beacons."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ftm_engine.arrays import Floats, Ints
from ftm_engine.measurements import Broadcasts
from ftm_engine.resolution import refuse_coarse_stamps
from ftm_engine.robust import centre_and_spread
from ftm_engine.units import M_PER_PS

LONGEST_LINK_M = 10_000.0

Samples: TypeAlias = tuple[int, int, Floats]
"""Two stations' ids, and ranges between them in metres."""

_AROUND = np.arange(-2, 2)
_LARGEST_DRIFT = 1e-3
"""Two clocks that seem to differ more in rate have stepped or restarted."""
_LARGEST_GAIN = 3.0
"""Of the noise, through an interpolation between badly spread beacons."""


@dataclass(frozen=True)
class Link:
    one: int
    other: int
    range_m: float
    """The median."""
    spread_m: float = 0.0
    """A robust standard deviation of the single ranges."""
    ranges: int = 1


def links_of(samples: Iterable[Samples]) -> list[Link]:
    """One link for each pair of stations, whichever of the two measured."""
    by_pair: dict[tuple[int, int], list[Floats]] = {}
    for one, other, range_m in samples:
        if one != other and (usable := np.abs(range_m) <= LONGEST_LINK_M).any():
            by_pair.setdefault((min(one, other), max(one, other)), []).append(range_m[usable])
    links = []
    for pair, parts in sorted(by_pair.items()):
        range_m = np.concatenate(parts)
        links.append(Link(*pair, *centre_and_spread(range_m), len(range_m)))
    return links


def beacon_ranges(beacons: Broadcasts) -> Iterator[Samples]:
    """The ranges between stations that hear each other. No stated position plays a part."""
    rows = beacons[~beacons.by_client]
    refuse_coarse_stamps(rows)
    order = np.lexsort((rows.rx, rows.tx))
    changes = np.flatnonzero((np.diff(rows.tx[order]) != 0) | (np.diff(rows.rx[order]) != 0))
    ways = {
        (int(rows.tx[way[0]]), int(rows.rx[way[0]])): way
        for way in np.split(order, changes + 1)
        if len(way)
    }
    for (tx, rx), way in ways.items():
        if (rx, tx) in ways:
            # A beacon that is logged twice would make two of the four nodes one.
            out = way[np.sort(np.unique(rows.tod_ps[way], return_index=True)[1])]
            back, by_time = ways[rx, tx], out[np.argsort(rows.tod_ps[out])]
            # The clock's order holds however the file is sorted, and the file's across restarts.
            next_by_time = rows.tod_ps[by_time].searchsorted(rows.toa_ps[back])
            attempts = (
                _ranges_m(rows, by_time, back, next_by_time),
                _ranges_m(rows, out, back, out.searchsorted(back)),
            )
            yield tx, rx, max(attempts, key=len)


def _ranges_m(rows: Broadcasts, out: Ints, back: Ints, next_out: Ints) -> Floats:
    """A round trip for each beacon from B to A, with the clocks' offset and drift taken out.

    Had A answered at once, B would have heard it two flights after sending. A cubic through four
    of A's real beacons says what B's clock would have read then, even while the drift changes.
    """
    inside = (next_out >= 2) & (next_out <= len(out) - 2)
    back, nodes = back[inside, None], out[next_out[inside, None] + _AROUND]
    waited_ps = rows.tod_ps[nodes] - rows.toa_ps[back]
    trip_ps = (rows.toa_ps[nodes] - rows.tod_ps[back] - waited_ps).astype(float)
    at = waited_ps.astype(float)
    with np.errstate(all="ignore"):
        factors = at[:, None, :] / (at[:, None, :] - at[:, :, None])
        lagrange = np.where(np.eye(len(_AROUND), dtype=np.bool_), 1.0, factors).prod(axis=2)
        range_m: Floats = (lagrange * trip_ps).sum(axis=1) * M_PER_PS / 2
    steady = (np.abs(trip_ps) <= _LARGEST_DRIFT * np.abs(at) + LONGEST_LINK_M / M_PER_PS).all(1)
    return np.asarray(range_m[steady & (np.abs(lagrange).sum(axis=1) <= _LARGEST_GAIN)])
