"""The broadcast reference model on filterpy: the peer for speed, and an independent check."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from ftm_engine.arrays import Floats
from ftm_engine.measurements import Broadcasts
from ftm_engine.trackers.reference import broadcast_filter as model
from ftm_engine.units import CLIENT, Position
from ftm_tools.benchmarks.figures import best_seconds

_TIMED_ROWS = 10_000


def filterpy_rows_per_s(rows: Broadcasts) -> float:
    sample = rows[:_TIMED_ROWS]
    start_m = np.mean(list(sample.stations.values()), axis=0)
    return len(sample) / best_seconds(lambda: track_with_filterpy(sample, start_m), repeats=3)


def track_with_filterpy(rows: Broadcasts, start_m: Position | Floats) -> Floats:
    """The position after each updating client row. It predicts once a packet, as ours does."""
    peer = _Peer(rows, start_m)
    fixes = []
    columns = rows.packet, rows.tx, rows.rx, rows.tod_ps, rows.toa_ps
    for packet, tx, rx, tod_ps, toa_ps in zip(*(c.tolist() for c in columns), strict=True):
        z = (toa_ps - tod_ps) * 1e-12
        if tx not in peer.known or not (rx == CLIENT or rx in peer.known):
            peer.set_clock(tx, rx, z, toa_ps * 1e-12)
            continue
        if (packet, tx) != peer.packet:
            peer.predict(packet, tx, tod_ps * 1e-12)
        peer.update(tx, rx, z)
        if rx == CLIENT:
            fixes.append(peer.ekf.x[:3].copy())
    return np.array(fixes)


class _Peer:
    def __init__(self, rows: Broadcasts, start_m: Position | Floats) -> None:
        self.places_m = {station: np.array(at) for station, at in rows.stations.items()}
        self.slot = {station: 3 + 2 * i for i, station in enumerate(self.places_m)}
        self.known: set[int] = set()
        self.packet, self.time_s = (0, CLIENT), 0.0
        count = len(self.slot)
        self.ekf = ExtendedKalmanFilter(dim_x=3 + 2 * count, dim_z=1)
        self.ekf.x = np.concatenate([start_m, np.zeros(2 * count)])
        self.ekf.P = np.diag(model.POSITION_VARIANCE + model.CLOCK_VARIANCE * count)
        self.noise = np.diag(model.POSITION_NOISE + model.CLOCK_NOISE * count)
        self.offsets = np.arange(3, 3 + 2 * count, 2)

    def set_clock(self, tx: int, rx: int, z: float, toa_s: float) -> None:
        x = self.ekf.x
        if rx == CLIENT and not self.known:
            station, offset_s, self.time_s = tx, -z, toa_s
        elif rx == CLIENT:
            station, offset_s = tx, z
        elif rx in self.known:
            station, offset_s = tx, x[self.slot[rx]] - z
        elif tx in self.known:
            station, offset_s = rx, x[self.slot[tx]] + z
        else:
            return
        x[self.slot[station]] = offset_s
        self.known.add(station)

    def predict(self, packet: int, tx: int, tod_s: float) -> None:
        dt = max(0.0, tod_s - self.ekf.x[self.slot[tx]] - self.time_s)
        self.packet, self.time_s = (packet, tx), self.time_s + dt
        self.ekf.F[self.offsets, self.offsets + 1] = dt
        self.ekf.Q = dt * self.noise
        self.ekf.predict()

    def update(self, tx: int, rx: int, z: float) -> None:
        x = self.ekf.x
        path_m = (x[:3] if rx == CLIENT else self.places_m[rx]) - self.places_m[tx]
        distance_m = np.sqrt(path_m @ path_m)
        jacobian = np.zeros((1, len(x)))
        jacobian[0, self.slot[tx]] = -1
        expected = distance_m / model.C_M_S - x[self.slot[tx]]
        if rx == CLIENT:
            jacobian[0, :3] = path_m / (distance_m * model.C_M_S)
        else:
            jacobian[0, self.slot[rx]] = 1
            expected += x[self.slot[rx]]
        variance = model.CLIENT_VARIANCE if rx == CLIENT else model.LINK_VARIANCE
        self.ekf.update(z, lambda _: jacobian, lambda _: expected, R=variance)
