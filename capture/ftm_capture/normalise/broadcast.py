"""Stamps to broadcast rows: one for each ToA whose ToD is known."""

import math
from array import array
from collections.abc import Iterable

import numpy as np

from ftm_capture.events import Announcement
from ftm_capture.normalise.clocks import Clocks
from ftm_capture.normalise.intake import Sighting
from ftm_capture.normalise.origins import Origins
from ftm_capture.normalise.packets import Gathered, Gatherer
from ftm_capture.normalise.report import Reason, Report, node_name
from ftm_engine.arrays import Ints
from ftm_engine.measurements import Broadcasts
from ftm_engine.units import CLIENT, MAX_METRES, MAX_STATIONS, PS_PER_S
from ftm_engine.venue import Venue

_PERIODS_S = (0.05, 10.0)
_SAME_PLACE_M = 0.05


class BroadcastRows:
    def __init__(self, venue: Venue, report: Report, least_hold_ps: int = 0) -> None:
        self._report = report
        self._positions = venue.positions
        self._gatherer = Gatherer(report, least_hold_ps)
        self._clocks = Clocks(report)
        self._periods_s: dict[int, float] = {}
        self._origins = Origins()
        self._host_shift_ns = 0
        self._cells = array("q")

    def add(self, items: Iterable[Sighting | Announcement]) -> None:
        ready: list[Gathered] = []
        for item in items:
            if isinstance(item, Announcement):
                self._learn(item)
                continue
            self._gatherer.add(item, ready)
            if ready:
                self._write(ready)

    def finish(self) -> None:
        ready: list[Gathered] = []
        self._gatherer.finish(ready)
        self._write(ready)

    def drain(self) -> tuple[Broadcasts, Ints]:
        """The rows since the last call, and the time of each on the client's host."""
        cells, self._cells = np.frombuffer(self._cells, dtype=np.int64), array("q")
        packet, tx, rx, tod_ps, toa_ps, host_ns = cells.reshape(-1, 6).T.copy()
        first = self._report.rows
        self._report.rows += len(tx)
        self._report.client_rows += int(np.count_nonzero(rx == CLIENT))
        return Broadcasts(
            row=np.arange(first, first + len(tx)),
            packet=packet,
            tx=tx,
            rx=rx,
            tod_ps=tod_ps,
            toa_ps=toa_ps,
            stations={i: self._positions[i] for i in self._origins.origins_s if i != CLIENT},
            origins_s={i: origin for i, origin in self._origins.origins_s.items() if origin},
        ), host_ns

    def _learn(self, heard: Announcement) -> None:
        station = heard.station
        if station not in self._positions:
            on_earth = all(abs(metres) <= MAX_METRES for metres in heard.position_m)
            if station == CLIENT or not on_earth or len(self._positions) >= MAX_STATIONS:
                return
            self._positions[station] = heard.position_m
        elif math.dist(self._positions[station], heard.position_m) > _SAME_PLACE_M:
            self._report.note(
                f"station {station} announces another position than {self._positions[station]}, "
                "which is used. Check the venue that the station runs with."
            )
        period_s = min(max(heard.period_s, _PERIODS_S[0]), _PERIODS_S[1])
        if self._periods_s.get(station) != period_s:
            self._periods_s[station] = period_s
            self._gatherer.set_period(round(max(self._periods_s.values()) * PS_PER_S))

    def _write(self, packets: list[Gathered]) -> None:
        for packet in packets:
            sender, _, number = packet.name
            readings = self._clocks.read(packet)
            if CLIENT in packet.stamps:
                self._host_shift_ns = packet.stamps[CLIENT][1] - packet.time_ps // 1000
            tod_ps = readings.pop(sender, None)
            if tod_ps is None:
                if readings:
                    self._report.leave_out(Reason.NO_TOD, node_name(sender), len(readings))
            elif not readings:
                self._report.leave_out(Reason.UNHEARD, node_name(sender))
            elif sender not in self._positions:
                self._report.leave_out(Reason.NO_POSITION, node_name(sender), len(readings))
            else:
                self._write_rows(sender, number, tod_ps, readings, packet.time_ps)
        packets.clear()

    def _write_rows(
        self, sender: int, number: int, tod_ps: int, toas_ps: dict[int, int], time_ps: int
    ) -> None:
        host_ns = min(max(time_ps // 1000 + self._host_shift_ns, -(2**63)), 2**63 - 1)
        since_origin_ps = self._origins.since_origin_ps
        # The client comes last, so that its row meets clocks that the other rows have updated.
        for receiver in sorted(toas_ps, key=lambda node: (node == CLIENT, node)):
            if receiver in self._positions or receiver == CLIENT:
                tod = since_origin_ps(sender, tod_ps)
                toa = since_origin_ps(receiver, toas_ps[receiver])
                self._cells.extend((number, sender, receiver, tod, toa, host_ns))
            else:
                self._report.leave_out(Reason.NO_POSITION, node_name(receiver))
