"""A check on real data: a station's beacons, as its neighbours hear them, are a tag's packets."""

import numpy as np

from ftm_engine.arrays import Ints
from ftm_engine.errors import UnsuitableError
from ftm_engine.measurements import Broadcasts
from ftm_engine.tags.layout import Layout
from ftm_engine.tags.packing import Rows
from ftm_engine.tags.pipeline import Pipeline
from ftm_engine.tags.reports import BEACON, RECEPTION, Report
from ftm_engine.units import COUNTER_WRAP_PS
from ftm_engine.venue import Venue


def track_as_tag(rows: Broadcasts, station: int) -> Rows:
    """The fixes of one station, from the others' ToAs of its beacons.

    Its position, the values of its ToDs, its own ToAs and the client's rows are all withheld.
    Its height is taken as the other stations' mean.
    """
    others = {i: place for i, place in rows.stations.items() if i != station}
    rows = rows[~rows.by_client & (rows.rx != station)]
    if len(set(rows.rx.tolist())) < 3:
        cause = "fewer than four stations hear each other in this recording"
        raise UnsuitableError(f"{cause}. Use one with links between its stations.")
    stations = [{"id": i, "position": place} for i, place in others.items()]
    height_m = np.mean([place[2] for place in others.values()])
    venue = Venue.model_validate({"client_height": height_m, "station": stations})
    time_ns, reports = _host_times_ns(rows, rows[rows.tx != station]), []
    _, number = np.unique(rows.tod_ps, return_inverse=True)  # The file's own numbers repeat.
    for other in others:
        sent, got = rows.tx == other, rows.rx == other
        is_beacon, is_tag = (sent | got) & (rows.tx != station), got & (rows.tx == station)
        beacons, receptions = np.zeros(is_beacon.sum(), BEACON), np.zeros(is_tag.sum(), RECEPTION)
        for table, chosen in (beacons, is_beacon), (receptions, is_tag):
            table["station"], table["number"] = other, number[chosen]
            table["time_ns"] = time_ns[chosen]
            table["stamp_ps"] = np.where(sent, rows.tod_ps, rows.toa_ps)[chosen] % COUNTER_WRAP_PS
        beacons["sender"], beacons["wrap_ps"] = rows.tx[is_beacon], COUNTER_WRAP_PS
        receptions["tag"], receptions["rssi_dbm"] = str(station), np.nan
        reports.append(Report(other, int(time_ns.min()), beacons, receptions))
    return Pipeline(Layout([venue])).feed(reports, finish=True).fixes


def _host_times_ns(rows: Broadcasts, links: Broadcasts) -> Ints:
    """A database has no host times. These are the ToAs, less each clock's first offset."""
    ids = np.array(sorted(rows.stations))
    tx, rx = np.searchsorted(ids, [links.tx, links.rx])
    _, link = np.unique(tx * len(ids) + rx, return_index=True)
    clocks = np.eye(len(ids))
    apart_ps = (links.toa_ps - links.tod_ps)[link]
    offsets_ps = np.linalg.lstsq(clocks[rx[link]] - clocks[tx[link]], apart_ps)[0]
    return np.asarray((rows.toa_ps - offsets_ps[np.searchsorted(ids, rows.rx)]) // 1000, np.int64)
