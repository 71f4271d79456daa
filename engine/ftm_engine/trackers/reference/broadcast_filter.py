"""The EKF of Banin, Bar-Shalom, Dvorecki and Amizur's reference positioning engine (2018).

Equation numbers are that paper's. The state is x, y, z, then an offset and a drift for each
station's clock against the client's, in the order in which the clocks were first set. Where the
paper's listings differ from the engine that its authors published, the values are the engine's.
"""

import math
from typing import NamedTuple

import numpy as np

from ftm_engine._jit import lean_kernel
from ftm_engine._simd import LANES, blend, subtract_outer
from ftm_engine.arrays import Floats, Ints

C_M_S = 3e8
POSITION_VARIANCE = (3.0**2, 3.0**2, 0.5**2)
CLOCK_VARIANCE = (10e-3**2, 100e-6**2)
POSITION_NOISE = (1.0, 1.0, 0.001**2)
CLOCK_NOISE = (1e-15**2, 1e-7**2)
CLIENT_VARIANCE = 6e-9**2
LINK_VARIANCE = 3e-9**2

# Without clock tracking, every step longer than the first shakes the clocks by the second.
_FORGET_AFTER_S, _SHAKE = 10e-3, 1e-6

SIZE, PACKET, SENDER, DRAWS = range(4)
"""What `Filter.counts` holds: states in use, the newest packet and sender, and random draws."""


class Filter(NamedTuple):
    x: Floats
    p: Floats
    gain: Floats
    """Room for PHᵀ."""
    unset: Floats
    """The covariance that a clock has until it is first set: offset², offset·drift, drift²."""
    slots: Ints
    """Where in the state each station's offset is, or -1."""
    counts: Ints
    time_s: Floats


@lean_kernel
def run(
    state: Filter,
    stations_m: Floats,
    packet: Ints,
    tx: Ints,
    rx: Ints,
    tod_ps: Ints,
    toa_ps: Ints,
    clock_tracking: bool,
    fixed: Ints,
    estimates: Floats,
) -> int:
    """Take rows, write each fix's row index and estimate, and return how many there are."""
    x, p, gain, unset, slots, counts, time_s = state
    fixes = 0
    for k in range(len(tx)):
        z = (toa_ps[k] - tod_ps[k]) * 1e-12  # (1)
        sender, receiver = slots[tx[k]], slots[rx[k]] if rx[k] >= 0 else 0
        if sender < 0 or receiver < 0:
            _set_clock(state, tx[k], rx[k], z, toa_ps[k] * 1e-12)
            continue

        size = counts[SIZE]
        if packet[k] != counts[PACKET] or tx[k] != counts[SENDER]:
            counts[PACKET], counts[SENDER] = packet[k], tx[k]
            dt = tod_ps[k] * 1e-12 - x[sender] - time_s[0]
            if dt > 0:
                time_s[0] += dt
                forget = not clock_tracking and dt > _FORGET_AFTER_S
                _predict(x, p, unset, size, dt, forget)
                if forget:
                    _shake_offsets(x, counts)

        if rx[k] < 0:
            _update_client(x, p, gain, size, sender, stations_m, tx[k], z)
            fixed[fixes] = k
            for i in range(3):
                estimates[fixes, i], estimates[fixes, 3 + i] = x[i], p[i, i]
            estimates[fixes, 6] = p[0, 1]
            fixes += 1
        else:
            _update_link(x, p, gain, size, sender, receiver, _flight_s(stations_m, tx[k], rx[k]), z)
    return fixes


@lean_kernel
def _set_clock(state: Filter, tx: int, rx: int, z: float, toa_s: float) -> None:
    """Set the offset of the one new clock in a row, if it can be tied to a known one."""
    x, p, _, unset, slots, counts, time_s = state
    new = counts[SIZE]
    if rx < 0 and new == 3:
        station, x[new], time_s[0] = tx, -z, toa_s
    elif rx < 0:
        station, x[new] = tx, z  # The authors' sign is wrong; only the wide prior rescues it.
    elif slots[rx] >= 0:
        station, x[new] = tx, x[slots[rx]] - z
    elif slots[tx] >= 0:
        station, x[new] = rx, x[slots[tx]] + z
    else:
        return
    slots[station], counts[SIZE] = new, new + 2
    p[new, new], p[new + 1, new + 1] = unset[0], unset[2]
    p[new, new + 1] = p[new + 1, new] = unset[1]


@lean_kernel
def _predict(x: Floats, p: Floats, unset: Floats, size: int, dt: float, forget: bool) -> None:
    """x = Fx and P = FPFᵀ + Q, (12) and (13), where F adds dt · drift to each offset."""
    q_offset = _SHAKE**2 if forget else dt * CLOCK_NOISE[0]
    q_drift = _SHAKE**2 if forget else dt * CLOCK_NOISE[1]
    for i in range(np.uint64(3), np.uint64(size), np.uint64(2)):
        di = i + np.uint64(1)
        x[i] += dt * x[di]
        for axis in range(3):
            p[axis, i] = p[i, axis] = p[i, axis] + dt * p[di, axis]
        for j in range(np.uint64(3), di, np.uint64(2)):
            dj = j + np.uint64(1)
            offset_drift, drift_offset = p[i, dj] + dt * p[di, dj], p[di, j] + dt * p[di, dj]
            p[j, i] = p[i, j] = p[i, j] + dt * (p[di, j] + offset_drift)
            p[dj, i] = p[i, dj] = offset_drift
            p[j, di] = p[di, j] = drift_offset
        p[i, i] += q_offset
        p[di, di] += q_drift
    for axis in range(3):
        p[axis, axis] += dt * POSITION_NOISE[axis]
    unset[0] += dt * (2 * unset[1] + dt * unset[2]) + q_offset
    unset[1] += dt * unset[2]
    unset[2] += q_drift


@lean_kernel
def _update_client(
    x: Floats, p: Floats, u: Floats, size: int, sender: int, stations_m: Floats, tx: int, z: float
) -> None:
    """h = ‖position − station‖ / c − offset, (18). H has four entries, (22)."""
    dx, dy, dz = x[0] - stations_m[tx, 0], x[1] - stations_m[tx, 1], x[2] - stations_m[tx, 2]
    distance_m = math.sqrt(dx * dx + dy * dy + dz * dz)
    scale = 1 / (max(distance_m, 1e-9) * C_M_S)
    hx, hy, hz, width = dx * scale, dy * scale, dz * scale, len(x)
    for start in range(0, size, LANES):
        blend(0.0, u, start, hx, p, start)
        blend(1.0, u, start, hy, p, width + start)
        blend(1.0, u, start, hz, p, 2 * width + start)
        blend(1.0, u, start, -1.0, p, sender * width + start)
    s = hx * u[0] + hy * u[1] + hz * u[2] - u[sender] + CLIENT_VARIANCE
    _correct(x, p, u, size, s, z - (distance_m / C_M_S - x[sender]))


@lean_kernel
def _update_link(
    x: Floats, p: Floats, u: Floats, size: int, sender: int, receiver: int, flight: float, z: float
) -> None:
    """h = flight time + receiver's offset − sender's offset, (19). H has two entries, (23)."""
    for start in range(0, size, LANES):
        blend(0.0, u, start, 1.0, p, receiver * len(x) + start)
        blend(1.0, u, start, -1.0, p, sender * len(x) + start)
    s = u[receiver] - u[sender] + LINK_VARIANCE
    _correct(x, p, u, size, s, z - (x[receiver] - x[sender] + flight))


@lean_kernel
def _correct(x: Floats, p: Floats, u: Floats, size: int, s: float, innovation: float) -> None:
    """(26) to (28), given u = PHᵀ and s = HPHᵀ + R.

    KHP is the outer square of u / √s, a form that keeps P exactly symmetric.
    """
    root = 1 / math.sqrt(abs(s))
    for start in range(0, size, LANES):
        blend(root, u, start, 0.0, u, start)
        blend(1.0, x, start, innovation * root, u, start)
    subtract_outer(p, u, size)


@lean_kernel
def _flight_s(stations_m: Floats, a: int, b: int) -> float:
    squares = 0.0
    for axis in range(3):
        squares += (stations_m[a, axis] - stations_m[b, axis]) ** 2
    return math.sqrt(squares) / C_M_S


@lean_kernel
def _shake_offsets(x: Floats, counts: Ints) -> None:
    for i in range(3, counts[SIZE], 2):
        radius = math.sqrt(-2 * math.log(1 - _uniform(counts)))  # Box and Muller.
        x[i] += _SHAKE * radius * math.cos(2 * math.pi * _uniform(counts))


@lean_kernel
def _uniform(counts: Ints) -> float:
    """SplitMix64. Its state is one integer, so the draws do not depend on the batches."""
    bits = np.uint64(counts[DRAWS]) + np.uint64(0x9E3779B97F4A7C15)
    counts[DRAWS] = np.int64(bits)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / 2.0**53
