"""Any number of simulated tags among a scenario's stations, as the reports that those send."""

import numpy as np

from ftm_engine.arrays import Floats, Ints
from ftm_engine.sim._random import generator
from ftm_engine.sim.channel import Propagation, measure
from ftm_engine.sim.clocks import Clocks
from ftm_engine.sim.scenario import Scenario
from ftm_engine.tags.packing import Rows
from ftm_engine.tags.reports import BEACON, RECEPTION, TAG_ID, Report
from ftm_engine.units import COUNTER_WRAP_PS, M_PER_PS, PS_PER_S

_NS_PER_S = 10**9
_HOST_ERROR_NS = 20_000_000
_USUAL_HEIGHT_M = 1.2


class Crowd:
    """Tags `tag-0`, `tag-1`, … each send once a second, and glide on Lissajous curves across
    the stations' rectangle, at the scenario's walking speed on average."""

    def __init__(self, scenario: Scenario, tags: int, start_s: int = 1_767_225_600) -> None:
        venue, rng = scenario.venue, generator(scenario.seed, "crowd")
        self.ids = np.array([f"tag-{n}" for n in range(tags)], TAG_ID)
        self.start_ns = start_s * _NS_PER_S
        self._scenario, self._stations = scenario, np.array(list(venue.positions))
        self._stations_m = np.array(list(venue.positions.values()))
        count, low_m, high_m = len(self._stations), self._stations_m.min(0), self._stations_m.max(0)
        self._centre_m, self._reach_m = (low_m + high_m)[:2] / 2, (high_m - low_m)[:2] / 2
        speeds_m_s = scenario.walk.speed_m_s * rng.uniform(0.5, 1.5, (tags, 2))
        self._turn_rates = speeds_m_s / np.maximum(self._reach_m, 1)
        self._phases = rng.uniform(0, 2 * np.pi, (tags, 2))
        self._slots = rng.random(count + tags)
        self._host_errors_ns = rng.integers(-_HOST_ERROR_NS, _HOST_ERROR_NS, count)
        self._clocks = Clocks(scenario.clocks, count, scenario.seed)
        self._air = Propagation(scenario.channel, venue, count + tags, scenario.seed)

    def index_of(self, ids: Rows) -> Ints:
        return np.array([int(tag[len("tag-") :]) for tag in ids.tolist()], np.int64)

    def true_position_m(self, tag: Ints, number: Ints) -> Floats:
        """Where these tags sent these packets from. A packet's number is its second."""
        time_s = (number + self._slots[len(self._stations) + tag])[:, None]
        angles = self._turn_rates[tag] * time_s + self._phases[tag]
        height_m = self._scenario.venue.client_height_m
        heights_m = np.full(len(tag), _USUAL_HEIGHT_M if height_m is None else height_m)
        return np.column_stack([self._centre_m + self._reach_m * np.sin(angles), heights_m])

    def reports(self, second: int) -> list[Report]:
        """Each station's, for one second."""
        count, rate = len(self._stations), max(1, round(self._scenario.schedule.beacon_hz))
        sender, turn = np.divmod(np.arange(count * rate), rate)
        tag = np.arange(len(self.ids))
        beacons_s = second + (turn + self._slots[sender]) / rate
        tags_m = self.true_position_m(tag, np.full_like(tag, second))
        rng, reports = generator(self._scenario.seed, "crowd-noise", second), []
        for node, station in enumerate(self._stations.tolist()):
            beacons, receptions = np.zeros(len(sender), BEACON), np.zeros(len(tag), RECEPTION)
            beacons["sender"], beacons["number"] = self._stations[sender], second * rate + turn
            beacons["wrap_ps"], receptions["tag"], receptions["number"] = (
                COUNTER_WRAP_PS,
                self.ids,
                second,
            )
            until_ns = self.start_ns + (second + 1) * _NS_PER_S + int(self._host_errors_ns[node])
            beacons = self._stamp(beacons, node, sender, self._stations_m[sender], beacons_s, rng)
            tags_s = second + self._slots[count:]
            receptions = self._stamp(receptions, node, count + tag, tags_m, tags_s, rng)
            reports.append(Report(station, until_ns, beacons, receptions))
        return reports

    def _stamp(
        self,
        rows: Rows,
        node: int,
        senders: Ints,
        from_m: Floats,
        sent_s: Floats,
        rng: np.random.Generator,
    ) -> Rows:
        """Those of the packets that a station hears or sends, in order and with their stamps."""
        if not len(rows):
            return rows
        receivers, sent_ps = np.full_like(senders, node), (sent_s * PS_PER_S).astype(np.int64)
        paths = self._air.paths(senders, receivers, from_m, self._stations_m[receivers])
        heard, length_m = measure(paths, self._scenario.channel.broadcast, rng)
        flight_ps = np.where(senders == node, 0, length_m / M_PER_PS).astype(np.int64)
        rows["stamp_ps"] = (
            self._clocks.reading_ps(receivers, sent_ps) + flight_ps
        ) % COUNTER_WRAP_PS
        rows["time_ns"] = self.start_ns + sent_ps // 10**6 * 1000 + self._host_errors_ns[node]
        rows["station"], rows["clock_boot"], rows["boot"] = self._stations[node], 1, 1
        if rows.dtype == RECEPTION:
            rows["rssi_dbm"] = paths.rssi_dbm.round()
        order = np.argsort(sent_ps)
        kept: Ints = order[(heard | (senders == node))[order]]
        return rows.take(kept)
