"""Recordings to test with, and the faults that tests inject into them."""

from dataclasses import replace

import numpy as np

from ftm_engine.fixes import Fixes
from ftm_engine.metrics import position_errors
from ftm_engine.sim import Scenario, simulate_broadcast
from ftm_engine.trackers.broadcast.tracker import BroadcastEkf
from ftm_engine.trackers.interface import Options
from ftm_engine.truth import Recording
from ftm_engine.units import CLIENT, COUNTER_WRAP_PS, PS_PER_S


def simulated(**scenario):
    return simulate_broadcast(Scenario.model_validate({"seed": 1, "duration": 60} | scenario))


def venue_of(places):
    stations = [{"id": i + 1, "position": (x, y, 2.2)} for i, (x, y) in enumerate(places)]
    return {"station": stations, "client_height": 1.4}


def run(rows, **options):
    tracker = BroadcastEkf(Options(**options))
    return Fixes.concatenate([tracker.update(rows), tracker.finish()])


def errors_m(fixes, recording):
    return np.hypot(*position_errors(fixes, recording.truth)[:, :2].T)


def seconds(rows):
    """Each row's time since the start, by the client's latest reception."""
    toa_ps = rows.toa_ps[rows.by_client]
    latest = np.maximum(np.cumsum(rows.by_client) - 1, 0)
    return (toa_ps[latest] - toa_ps[0]) / PS_PER_S


def changed(rows, node, change):
    """The rows with `change` applied to all stamps of one clock."""
    return replace(
        rows,
        tod_ps=np.where(rows.tx == node, change(rows.tod_ps), rows.tod_ps),
        toa_ps=np.where(rows.rx == node, change(rows.toa_ps), rows.toa_ps),
    )


def reading_ps(rows, node, at_s):
    return rows.toa_ps[(rows.rx == node) & (seconds(rows) >= at_s)][0]


def stepped(rows, node, at_s, step_s):
    at_ps = reading_ps(rows, node, at_s)
    return changed(rows, node, lambda ps: ps + (ps >= at_ps) * round(step_s * PS_PER_S))


def restarted(rows, node, at_s):
    """The node is off for two seconds, and then counts from 0."""
    time_s, at_ps = seconds(rows), reading_ps(rows, node, at_s)
    off = ((rows.tx == node) | (rows.rx == node)) & (time_s >= at_s - 2) & (time_s < at_s)
    return changed(rows, node, lambda ps: ps - (ps >= at_ps) * at_ps)[~off]


def wrapped(rows, node, at_s):
    at_ps = reading_ps(rows, node, at_s)
    return changed(rows, node, lambda ps: (ps - at_ps) % COUNTER_WRAP_PS)


def misplaced(rows, station, by_m):
    position = tuple(np.add(rows.stations[station], (*by_m, 0)))
    return replace(rows, stations={**rows.stations, station: position})


def carried(recording, at_s, by_m):
    """From then on the client is `by_m` from where it was, with the same errors."""
    rows, before_m = recording.measurements, recording.truth.position_m
    after_m = before_m + np.outer(seconds(rows) >= at_s, (*by_m, 0))
    sender_m = np.array([rows.stations[tx] for tx in rows.tx.tolist()])
    longer_m = np.linalg.norm(after_m - sender_m, axis=1) - np.linalg.norm(
        before_m - sender_m, axis=1
    )
    later_ps = np.rint(longer_m / 299_792_458 * PS_PER_S).astype(int) * (rows.rx == CLIENT)
    truth = replace(recording.truth, position_m=after_m)
    return Recording(replace(rows, toa_ps=rows.toa_ps + later_ps), truth)
