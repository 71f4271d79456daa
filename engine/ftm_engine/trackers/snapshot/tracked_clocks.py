"""Clocks that a Kalman filter tracks turn beacons into ranges: ζ of Banin et al., eq. 22.

The filter is the paper's (eq. 27 to 43), with a rate for each drift. Its own position, which
first fixes start and watch over, serves only to tell the client's clock from its distances.
"""

import math

import numpy as np

from ftm_engine._jit import inner_kernel, kernel
from ftm_engine.arrays import Floats, Ints
from ftm_engine.measurements import Broadcasts, Ranges
from ftm_engine.trackers.broadcast.models import predict_clock, restart_clock, wander_m2
from ftm_engine.trackers.kalman import correct, restart
from ftm_engine.trackers.snapshot.first_fix import FirstFixes
from ftm_engine.trackers.snapshot.unknown_clocks import MOST_STATIONS, baseline_m
from ftm_engine.units import CLIENT, M_PER_PS, PS_PER_S, SPEED_OF_LIGHT_M_S

_CLIENT_M2, _LINK_M2 = 1.8**2, 0.9**2
"""The reference engine's 6 ns and 3 ns."""
_WALK_M2_S = 1.0
_RATE_WALK_M2_S5 = 100.0
_UNPLACED_M2 = 50.0**2
_KNOWN_M2 = 3.0**2
_GROSS_M, _GROSS_SIGMAS, _OUTLIER_SIGMAS = 25.0, 5.0, 2.5
_MOST_STRIKES = 6
_SILENCE_PS, _REPLACED_PS = 12 * PS_PER_S, 2 * PS_PER_S
_CHECK_EVERY = 10
"""Of the client's rows, one in this many gets a first fix."""
_ASTRAY_M, _ASTRAY_SIGMAS = 5.0, 4.0

_CLOCKS = 3
"""Where the clocks begin in the state, after x, y and z."""
_FREE = -1
# The columns of the table of clocks. Its last row is the client's, whose epoch is the time.
_STATION, _EPOCH, _USED, _HEARD, _STRIKES = range(5)


class TrackedClocks:
    def __init__(self, height_m: float | None) -> None:
        self.first_fixes = FirstFixes(height_m)
        size = _CLOCKS + 3 * MOST_STATIONS
        self._x, self._p = np.zeros(size), np.zeros((size, size))
        self._clocks = np.full((MOST_STATIONS + 1, 5), _FREE)
        self._clocks[-1, _STRIKES] = _MOST_STRIKES
        self._client_rows = 0

    def update(self, batch: Broadcasts) -> Ranges:
        """A range for each of the client's rows: NaN while its clocks are not known."""
        rows, own = self.first_fixes.take(batch), np.flatnonzero(batch.by_client)
        range_m, checks = np.full(len(batch), np.nan), np.full((len(batch), 4), np.nan)
        if len(due := own[-self._client_rows % _CHECK_EVERY :: _CHECK_EVERY]):
            found = self.first_fixes.solve(due)
            variance_m2 = np.trace(found.covariance_m2, axis1=1, axis2=2)
            checks[found.at, :3] = found.position_m
            checks[found.at, 3] = variance_m2 + (found.doubt_m**2).sum(axis=1)
        self._client_rows += len(own)
        stations_m = self.first_fixes.stations.positions_m
        _run(self._x, self._p, self._clocks, stations_m, rows, checks, range_m)
        return Ranges(
            row=batch.row[own],
            time_ps=batch.toa_ps[own],
            station=batch.tx[own],
            range_m=range_m[own],
            stations=batch.stations,
            client_origin_s=batch.client_origin_s,
        )


@kernel
def _run(
    x: Floats,
    p: Floats,
    clocks: Ints,
    stations_m: Floats,
    rows: Ints,
    checks: Floats,
    range_m: Floats,
) -> None:
    """An offset is a station's reading, less its epoch, less the client's time; in metres."""
    h, ph, client = np.empty(len(x)), np.empty(len(x)), clocks[MOST_STATIONS]
    for k in range(len(rows)):
        tx, rx, tod_ps, toa_ps = rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3]
        if rx == CLIENT:
            _advance(x, p, clocks, toa_ps)
            _check(x, p, checks[k])
        a, b = _slot(clocks, tx), MOST_STATIONS if rx == CLIENT else _slot(clocks, rx)
        if a == b:
            continue
        if _FREE in (a, b):
            _admit(x, p, clocks, rows[k], a, b)
            continue

        sent_ps = tod_ps - clocks[a, _EPOCH]
        received_ps = toa_ps - (0 if rx == CLIENT else clocks[b, _EPOCH])
        flight_m, i, n = (received_ps - sent_ps) * M_PER_PS, _CLOCKS + 3 * a, _size(clocks)
        dt = (sent_ps - client[_EPOCH]) / PS_PER_S - x[i] / SPEED_OF_LIGHT_M_S
        dt /= 1 + x[i + 1] / SPEED_OF_LIGHT_M_S
        for j in range(n):
            h[j] = 0.0
        h[i], h[i + 1], h[i + 2] = -1.0, -dt, -dt * dt / 2
        placed = not math.isnan(x[0])
        if rx != CLIENT:  # eq. 39 and 43
            j = _CLOCKS + 3 * b
            h[j], h[j + 1], h[j + 2] = 1.0, dt, dt * dt / 2
            distance_m, noise_m2 = baseline_m(stations_m, tx, rx), _LINK_M2
        elif placed:  # eq. 38 and 42
            dx, dy, dz = (
                x[0] - stations_m[tx, 0],
                x[1] - stations_m[tx, 1],
                x[2] - stations_m[tx, 2],
            )
            distance_m, noise_m2 = max(math.sqrt(dx * dx + dy * dy + dz * dz), 1e-9), _CLIENT_M2
            h[0], h[1] = dx / distance_m, dy / distance_m
        else:
            distance_m, noise_m2 = 0.0, _UNPLACED_M2

        noise_m2 += wander_m2(dt, _RATE_WALK_M2_S5)
        if not _update(x, p, n, h, ph, flight_m - distance_m - _clock_part_m(x, h, n), noise_m2):
            _strike(x, p, clocks, a)
            _strike(x, p, clocks, b)
            continue
        clocks[a, _STRIKES] = clocks[b, _STRIKES] = 0
        clocks[a, _USED] = clocks[b, _USED] = client[_EPOCH]
        if rx == CLIENT:
            clocks[a, _HEARD] = client[_EPOCH]
            if placed and p[i, i] < _KNOWN_M2 + p[0, 0] + p[1, 1]:
                range_m[k] = flight_m - _clock_part_m(x, h, n)


@inner_kernel
def _slot(clocks: Ints, station: int) -> int:
    for slot in range(MOST_STATIONS):
        if clocks[slot, _STATION] == station:
            return slot
    return _FREE


@inner_kernel
def _size(clocks: Ints) -> int:
    """How many states are in use."""
    slots = MOST_STATIONS
    while slots > 0 and clocks[slots - 1, _STATION] == _FREE:
        slots -= 1
    return _CLOCKS + 3 * slots


@inner_kernel
def _clock_part_m(x: Floats, h: Floats, n: int) -> float:
    total_m = 0.0
    for j in range(_CLOCKS, n):
        total_m += h[j] * x[j]
    return total_m


@inner_kernel
def _forget(x: Floats, p: Floats, clocks: Ints, slot: int) -> None:
    clocks[slot, _STATION] = _FREE
    for i in range(_CLOCKS + 3 * slot, _CLOCKS + 3 * slot + 3):
        restart(x, p, i, 0.0, 0.0)


@inner_kernel
def _strike(x: Floats, p: Floats, clocks: Ints, slot: int) -> None:
    """Blame one end of a row that does not fit. Other rows soon clear the innocent end."""
    clocks[slot, _STRIKES] += 1
    if slot < MOST_STATIONS and clocks[slot, _STRIKES] >= _MOST_STRIKES:
        _forget(x, p, clocks, slot)


@inner_kernel
def _advance(x: Floats, p: Floats, clocks: Ints, now_ps: int) -> None:
    """Predict up to the client's time, or start afresh after a silence or a step of its clock."""
    client = clocks[MOST_STATIONS]
    broken = client[_STRIKES] >= _MOST_STRIKES or abs(now_ps - client[_EPOCH]) > _SILENCE_PS
    if broken:
        client[_EPOCH], client[_STRIKES] = now_ps, 0
        for axis in range(3):
            restart(x, p, axis, math.nan, 0.0)
    dt, n = max(now_ps - client[_EPOCH], 0) / PS_PER_S, _size(clocks)
    client[_EPOCH] = max(now_ps, client[_EPOCH])
    for axis in range(2):
        p[axis, axis] += _WALK_M2_S * dt
    for slot in range(MOST_STATIONS):
        if clocks[slot, _STATION] != _FREE:
            if broken or now_ps - clocks[slot, _USED] > _SILENCE_PS:
                _forget(x, p, clocks, slot)
            else:
                predict_clock(x, p, n, _CLOCKS + 3 * slot, dt, _RATE_WALK_M2_S5)


@inner_kernel
def _check(x: Floats, p: Floats, check: Floats) -> None:
    """Take a first fix's height, and its position too if ours is missing or far from it."""
    if math.isnan(check[0]):
        return
    x[2], gap_m = check[2], math.hypot(x[0] - check[0], x[1] - check[1])
    if not gap_m < _ASTRAY_M + _ASTRAY_SIGMAS * math.sqrt(check[3]):
        for axis in range(2):
            restart(x, p, axis, check[axis], min(check[3], _UNPLACED_M2))
        for i in range(_CLOCKS, len(x), 3):  # What the clocks share rested on the old position.
            for j in range(_CLOCKS, len(x), 3):
                p[i, j] += _UNPLACED_M2
                p[i + 1, j + 1] += _UNPLACED_M2


@inner_kernel
def _admit(x: Floats, p: Floats, clocks: Ints, row: Ints, a: int, b: int) -> None:
    """Start the clock of the row's unknown end from its known one.

    If there is no room, a station that the client hears replaces the one it has not for longest.
    """
    new, known = (0, b) if a == _FREE else (1, a)
    slot, now_ps = _slot(clocks, _FREE), clocks[MOST_STATIONS, _EPOCH]
    if slot == _FREE and known == MOST_STATIONS:
        for other in range(MOST_STATIONS):
            if now_ps - clocks[other, _HEARD] > _REPLACED_PS and (
                slot == _FREE or clocks[other, _HEARD] < clocks[slot, _HEARD]
            ):
                slot = other
    if slot == _FREE or (known < MOST_STATIONS and clocks[known, _STRIKES] > 0):
        return
    known_ps, offset_m = row[3 - new], 0.0
    if known < MOST_STATIONS:
        known_ps, offset_m = known_ps - clocks[known, _EPOCH], x[_CLOCKS + 3 * known]
    restart_clock(x, p, _CLOCKS + 3 * slot, offset_m)
    clocks[slot, _STATION], clocks[slot, _EPOCH] = row[new], row[2 + new] - known_ps
    clocks[slot, _USED], clocks[slot, _STRIKES] = now_ps, 0
    clocks[slot, _HEARD] = now_ps - _REPLACED_PS * (known < MOST_STATIONS)


@inner_kernel
def _update(
    x: Floats, p: Floats, n: int, h: Floats, ph: Floats, innovation_m: float, noise_m2: float
) -> bool:
    """The Kalman update, in which an outlier counts for less. False for a gross one."""
    for i in range(n):
        ph[i] = 0.0
    for j in range(n):
        if h[j] != 0.0:
            for i in range(n):
                ph[i] += p[j, i] * h[j]
    variance_m2 = noise_m2
    for i in range(n):
        variance_m2 += h[i] * ph[i]
    if not abs(innovation_m) < _GROSS_M + _GROSS_SIGMAS * math.sqrt(variance_m2):
        return False
    correct(x, p, n, ph, innovation_m, max(variance_m2, (innovation_m / _OUTLIER_SIGMAS) ** 2))
    return True
