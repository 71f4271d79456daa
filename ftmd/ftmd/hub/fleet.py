"""The nodes that report to the hub, and the health of each station."""

import time
from collections import defaultdict
from collections.abc import Iterable
from typing import Literal

import msgspec
from msgspec.structs import replace

from ftm_engine.venue import Station, Venue
from ftmd.hub.http import Refusal
from ftmd.hub.network import Network, station_drifts_ppm
from ftmd.hub.venues import Venues
from ftmd.messages import Link, NodeView, Report, StationView

_OFFLINE_S = 10.0
_MAX_NODES = 5000
_STATUS_BYTES = 64 << 10
_OFFSET_CREEP = 1e-3
_CLOCK_STEP_S = 2.0


class Fleet:
    def __init__(self, nodes: Iterable[NodeView]) -> None:
        self.by_name = {node.name: node for node in nodes}
        self.unsaved: set[str] = set()
        self.networks: dict[str, Network] = defaultdict(Network)
        """By building."""

    def hear(self, report: Report, store_id: str, now: float) -> NodeView:
        known = self.by_name.get(report.node)
        if known is None and len(self.by_name) >= _MAX_NODES:
            raise Refusal(409, f"the hub knows {_MAX_NODES} nodes already", "Use a second hub.")
        if len(msgspec.json.encode(report.status)) > _STATUS_BYTES:
            raise Refusal(413, f"the status is over {_STATUS_BYTES} bytes", "Send fewer facts.")
        claimed = report.uploaded_until if report.store == store_id else None
        node = NodeView(
            name=report.node,
            health="ok" if report.status.radio_up and not report.status.errors else "degraded",
            last_seen=now,
            age_s=0.0,
            version=report.version,
            status=report.status,
            backlog_bytes=report.backlog_bytes,
            uploaded_until=claimed or (known.uploaded_until if known else None),
            clock_offset_s=_clock_offset_s(report.time - now, known, now),
        )
        self.by_name[node.name] = node
        self.unsaved.add(node.name)
        return node

    def nodes(self) -> list[NodeView]:
        now = time.time()
        return [_aged(self.by_name[name], now) for name in sorted(self.by_name)]

    def forget_tag(self, tag: str) -> list[str]:
        """Remove and name the nodes that are this tag."""
        names = [name for name, node in self.by_name.items() if node.status.tag == tag]
        for name in names:
            del self.by_name[name]
            self.unsaved.discard(name)
        return names

    def stations(self, venues: Venues, venue: Venue | None) -> list[StationView]:
        """Those of one floor, and those of its building that are on no floor."""
        now_s, building = time.monotonic(), venue.name if venue else ""
        network = self.networks[building]
        floors = (v for v in venues.floors if v.name == building and v is not venue)
        elsewhere = {station for floor in floors for station in floor.positions}
        placed = {station.id: station for station in venue.stations} if venue else {}
        by_recency = sorted(
            (n for n in self.nodes() if venues.shown_in(n.status) == building),
            key=lambda node: node.last_seen,
        )
        nodes = {n.status.station: n for n in by_recency if n.status.station is not None}
        links = network.links(now_s)
        drifts = station_drifts_ppm(links)
        received: dict[int, list[Link]] = defaultdict(list)
        for link in links:
            received[link.receiver].append(link)
        heard = {key for key in network.heard_s if isinstance(key, int)}
        views = []
        for key in sorted({*placed, *nodes, *heard, *received} - elsewhere):
            station, node = placed.get(key), nodes.get(key)
            heard_s = _since_heard_s(network, key, station, now_s)
            view = StationView(
                id=key,
                name=(station.name if station else None) or (node.name if node else None),
                position=station.position_m if station else None,
                health=_health(node, heard_s),
                node=node,
                heard_s=heard_s,
                drift_ppm=drifts.get(key),
                links=tuple(received[key]),
            )
            views.append(view)
        return views


def _since_heard_s(
    network: Network, key: int, station: Station | None, now_s: float
) -> float | None:
    names: list[int | str] = [key, station.mac] if station and station.mac else [key]
    heard_s = network.heard_s
    return min((now_s - heard_s[name] for name in names if name in heard_s), default=None)


def _clock_offset_s(sample_s: float, known: NodeView | None, now: float) -> float:
    """Delay only lowers a sample, so keep the highest, let it creep down, and follow a step."""
    if known is None or sample_s < known.clock_offset_s - _CLOCK_STEP_S:
        return sample_s
    return max(sample_s, known.clock_offset_s - _OFFSET_CREEP * abs(now - known.last_seen))


def _aged(node: NodeView, now: float) -> NodeView:
    age_s = max(0.0, now - node.last_seen)
    return replace(node, age_s=age_s, health="offline" if age_s > _OFFLINE_S else node.health)


def _health(
    node: NodeView | None, heard_s: float | None
) -> Literal["ok", "degraded", "offline", "unknown"]:
    on_air = heard_s is not None and heard_s < _OFFLINE_S
    if node is None:
        return "unknown" if heard_s is None else "ok" if on_air else "offline"
    cut_off = node.health == "offline" and heard_s is not None and heard_s < _OFFLINE_S / 2
    return "degraded" if cut_off else node.health
