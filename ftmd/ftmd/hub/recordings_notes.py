"""What the hub keeps with a recording besides logs and fixes, and who took part in it."""

import re
from collections.abc import Sequence
from typing import Any

import msgspec

from ftmd.dataset.manifest import Node, distinct_stems
from ftmd.dataset.messages import Place, Waypoint
from ftmd.hub.store import Span, Store
from ftmd.messages import NodeView

NODES, WAYPOINT, UNDO, POINT = "nodes", "waypoint", "undo", "point"
"""Kinds of note. The venue's files are notes too, under their names."""

_LATELY_S = 30.0
_FLUSH_S = 1.0
_LOSSES = ("unlogged_events", "lost_log_bytes")
_PRIVATE_KEY = re.compile(r"(.*_)?(path|file|folder|problem|token|key|secret|password)")
_PATH = re.compile(r"(?<!\w)/\S")


def waypoints(store: Store, span: Span) -> list[Waypoint]:
    undone = {key.decode() for key in store.notes(span.id, UNDO)}
    by_key: dict[str, Waypoint] = {}
    for note in store.notes(span.id, WAYPOINT):
        waypoint = msgspec.json.decode(note, type=Waypoint)
        by_key.setdefault(waypoint.key, waypoint)
    return sorted((w for w in by_key.values() if w.key not in undone), key=lambda w: w.time)


def points(store: Store, span: Span) -> list[Place]:
    """The last one given for each client."""
    places = (msgspec.json.decode(note, type=Place) for note in store.notes(span.id, POINT))
    return list({place.client: place for place in places}.values())


def recorded(views: Sequence[NodeView]) -> list[NodeView]:
    """A tag only sends, and has no log of its own."""
    return [view for view in views if view.status.role != "tag"]


def participants(store: Store, span: Span, stop: float, now: Sequence[NodeView]) -> list[Node]:
    """The nodes that were there, each as it was then, and any other that has records of it."""
    newest = {view.name: view for view in recorded(now)}
    then: dict[str, list[NodeView]] = {}
    for note in store.notes(span.id, NODES):
        for view in msgspec.json.decode(note, type=list[NodeView]):
            if view.last_seen >= span.start - _LATELY_S:
                then.setdefault(view.name, []).append(view)
    for name, view in newest.items():
        if name not in then and view.last_seen >= span.start:
            limits_ns = (round((t + view.clock_offset_s) * 1e9) for t in (span.start, stop))
            if span.stop is None or any(store.read_node(name, *limits_ns)):
                then[name] = [view]
    return [
        _node(stem, then[name], _missing_from(newest.get(name, then[name][-1]), span.start, stop))
        for name, stem in sorted(distinct_stems(then).items())
    ]


def node_span(node: Node, start: float, stop: float) -> tuple[float, float]:
    """By the node's clock, and wide enough for both sides of a step in it."""
    offsets_s = node.clock_offset_s, node.clock_offset_s - node.clock_step_s
    return start + min(offsets_s), stop + max(offsets_s)


def _missing_from(view: NodeView, start: float, stop: float) -> float | None:
    until = (view.uploaded_until or 0) - view.clock_offset_s - _FLUSH_S
    return None if until >= stop else max(until, start)


def _node(stem: str, views: list[NodeView], missing_from: float | None) -> Node:
    """Error texts and the radio's device stay out, since they name the host's files."""
    first, last = views[0], views[-1]
    status, step_s = last.status, last.clock_offset_s - first.clock_offset_s
    return Node(
        name=last.name,
        stem=stem,
        role=status.role,
        station=status.station,
        mode=status.mode,
        backend=re.split(r"\W", status.radio)[0],
        version=last.version,
        hardware=_public(status.facts),
        clock_offset_s=round(last.clock_offset_s, 4),
        clock_step_s=round(step_s, 4) if abs(step_s) > 1 else 0.0,
        missing_from=missing_from,
        had_errors=any(view.status.errors or not view.status.radio_up for view in views),
        lost_records=any(
            status.counters.get(name, 0) > first.status.counters.get(name, 0) for name in _LOSSES
        ),
    )


def _public(facts: Any, depth: int = 10) -> Any:
    if isinstance(facts, dict) and depth:
        return {k: _public(v, depth - 1) for k, v in facts.items() if not _PRIVATE_KEY.fullmatch(k)}
    if isinstance(facts, list) and depth:
        return [_public(value, depth - 1) for value in facts]
    return None if not depth or (isinstance(facts, str) and _PATH.search(facts)) else facts
