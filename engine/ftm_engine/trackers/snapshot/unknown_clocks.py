"""The last second of beacons, with the clocks eliminated (Banin et al., eq. 16 to 21).

The paper's clocks have only an offset. Real ones drift by kilometres a second, so here each has a
drift and a rate too. With the client's distance to each station as further unknowns the model is
linear, and what remains after the clocks is the cost (ρ − d(p))ᵀ · W · (ρ − d(p)).
"""

import math
from dataclasses import dataclass

import numpy as np

from ftm_engine._jit import inner_kernel, kernel
from ftm_engine.arrays import Floats, Ints
from ftm_engine.units import CLIENT, M_PER_PS, PS_PER_S

MOST_STATIONS = 16
LOOK_BACK_ROWS = 2**15

_BEACONS = 3
"""A window grows until it has this many beacons of its newest sender: offset, drift and rate."""
_LONGEST_PS, _OUT_OF_ORDER_PS = 12 * PS_PER_S, 3 * PS_PER_S
_PRIORS = (1e-12, 1e6**-2, 30.0**-2, 1e-8)
"""The weights that hold an offset, drift, rate and distance at zero. Only the rate's matters."""
_DISTANCE = 3
_UNKNOWN = -1
# The columns of a window's summary.
_COST, _SPARE, _AGE, _SUMMARY = range(4)


@dataclass(frozen=True, eq=False)
class Reduced:
    """One window a row. A row whose window is too short has no stations."""

    stations_m: Floats
    range_m: Floats
    """ρ: the distances, but for a term that they share."""
    weight: Floats
    noise_m2: Floats
    """The variance of a client's measurement, as the window's residuals have it."""
    age_s: Floats
    """The mean age of the client's measurements."""


def reduce_windows(
    rows: Ints, ends: Ints, stations_m: Floats, window_s: float, link_weight: float
) -> Reduced:
    """`rows` has the columns tx, rx, ToD and ToA. Each window ends at one of the client's rows."""
    shape = len(ends), MOST_STATIONS
    station, range_m = np.full(shape, _UNKNOWN), np.full(shape, np.nan)
    weight, summary = np.zeros((*shape, MOST_STATIONS)), np.zeros((len(ends), _SUMMARY))
    settings = round(window_s * PS_PER_S), float(link_weight)
    _reduce(rows, ends, stations_m, *settings, station, range_m, weight, summary)
    return Reduced(
        np.vstack([stations_m, np.full(3, np.nan)])[station],
        range_m,
        weight,
        summary[:, _COST] / np.maximum(summary[:, _SPARE], 1),
        summary[:, _AGE],
    )


@kernel
def _reduce(
    rows: Ints,
    ends: Ints,
    stations_m: Floats,
    window_ps: int,
    link_weight: float,
    station: Ints,
    range_m: Floats,
    weight: Floats,
    summary: Floats,
) -> None:
    slot, members = np.empty(len(stations_m), np.int64), np.empty((MOST_STATIONS, 2), np.int64)
    normal = np.empty((4 * MOST_STATIONS + 1, 4 * MOST_STATIONS + 1))
    terms = np.empty((2, 7))
    for n in range(len(ends)):
        for i in range(len(slot)):
            slot[i] = _UNKNOWN
        first, heard, count = _gather(rows, ends[n], window_ps, slot, members)
        if first < 0:
            continue
        # The unknowns are every clock's three, then the distances; the measurements come last.
        clocks = 3 * count
        last = clocks + heard
        for i in range(last + 1):
            for j in range(last + 1):
                normal[i, j] = 0.0
            normal[i, i] = _PRIORS[i % 3 if i < clocks else _DISTANCE] * (i < last)
        used = own = 0
        for k in range(first, ends[n] + 1):
            a, rx = slot[rows[k, 0]], rows[k, 1]
            b = _UNKNOWN if rx == CLIENT else slot[rx]
            if a in (_UNKNOWN, b) or (a >= heard if rx == CLIENT else b == _UNKNOWN):
                continue
            sent_ps = rows[k, 2] - members[a, 1]
            received_ps = rows[k, 3] - (rows[ends[n], 3] if rx == CLIENT else members[b, 1])
            if abs(sent_ps) > 2 * (rows[ends[n], 3] - rows[first, 3]) + window_ps:
                continue
            _clock_terms(terms, 1, a, -1.0, sent_ps)
            terms[0, 0], terms[1, 0] = last, (received_ps - sent_ps) * M_PER_PS
            if rx == CLIENT:  # eq. 10
                terms[0, 4], terms[1, 4] = clocks + a, 1.0
                _add(normal, terms, 5, 1.0)
                own += 1
                summary[n, _AGE] += (-received_ps / PS_PER_S - summary[n, _AGE]) / own
            else:  # eq. 11
                terms[1, 0] -= baseline_m(stations_m, rows[k, 0], rx)
                _clock_terms(terms, 4, b, 1.0, received_ps)
                _add(normal, terms, 7, link_weight)
            used += 1

        _eliminate(normal, 0, clocks, last)  # eq. 20
        for i in range(heard):
            station[n, i] = members[i, 0]
            for j in range(i + 1):
                weight[n, i, j] = weight[n, j, i] = normal[clocks + j, clocks + i]
        _eliminate(normal, clocks, last, last)
        for i in range(heard - 1, -1, -1):
            rest = normal[clocks + i, last]
            for j in range(i + 1, heard):
                rest -= normal[clocks + i, clocks + j] * range_m[n, j]
            range_m[n, i] = rest / normal[clocks + i, clocks + i]
        summary[n, _COST], summary[n, _SPARE] = normal[last, last], used - last + 1


@inner_kernel
def baseline_m(stations_m: Floats, a: int, b: int) -> float:
    squared_m2 = 0.0
    for axis in range(3):
        squared_m2 += (stations_m[a, axis] - stations_m[b, axis]) ** 2
    return math.sqrt(squared_m2)


@inner_kernel
def _gather(
    rows: Ints, end: int, window_ps: int, slot: Ints, members: Ints
) -> tuple[int, int, int]:
    """Find the window, and list its stations with what their clocks read about now.

    Gives its first row (−1 if it is too short), how many stations the client heard, and how many
    there are with those that only other stations hear.
    """
    first, heard, beacons = end, 0, 0
    for k in range(end, max(end - LOOK_BACK_ROWS, -1), -1):
        if rows[k, 1] != CLIENT:
            continue
        age_ps = rows[end, 3] - rows[k, 3]
        if not -_OUT_OF_ORDER_PS < age_ps <= (window_ps if beacons >= _BEACONS else _LONGEST_PS):
            break
        first, tx = k, rows[k, 0]
        beacons += tx == rows[end, 0]
        if slot[tx] == _UNKNOWN and heard < MOST_STATIONS:
            slot[tx], members[heard, 0], members[heard, 1] = heard, tx, rows[k, 2] + age_ps
            heard += 1
    count = heard
    for k in range(end, first, -1):
        if rows[k, 1] != CLIENT and count < MOST_STATIONS:
            for old in range(2):
                known, new = slot[rows[k, old]], rows[k, 1 - old]
                if known != _UNKNOWN and slot[new] == _UNKNOWN:
                    now_ps = rows[k, 3 - old] + members[known, 1] - rows[k, 2 + old]
                    slot[new], members[count, 0], members[count, 1] = count, new, now_ps
                    count += 1
    return first if beacons >= _BEACONS else -1, heard, count


@inner_kernel
def _clock_terms(terms: Floats, at: int, slot: int, sign: float, since_ps: int) -> None:
    """Three columns of the design matrix and their values: a clock's offset at one reading."""
    dt = since_ps / PS_PER_S
    for order, factor in enumerate((1.0, dt, dt * dt / 2)):
        terms[0, at + order], terms[1, at + order] = 3 * slot + order, sign * factor


@inner_kernel
def _add(normal: Floats, terms: Floats, count: int, weight: float) -> None:
    """Add one measurement to the normal equations."""
    for i in range(count):
        for j in range(count):
            normal[int(terms[0, i]), int(terms[0, j])] += weight * terms[1, i] * terms[1, j]


@inner_kernel
def _eliminate(normal: Floats, start: int, stop: int, last: int) -> None:
    """Gaussian elimination of these unknowns, in the upper triangle."""
    for pivot in range(start, stop):
        for i in range(pivot + 1, last + 1):
            factor = normal[pivot, i] / normal[pivot, pivot]
            if factor != 0.0:
                for j in range(i, last + 1):
                    normal[i, j] -= factor * normal[pivot, j]
