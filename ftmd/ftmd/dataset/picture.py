"""A dataset at a glance, as SVG: the paths on the floor plan, and who was heard when."""

import base64
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from ftm_engine.arrays import Bools, Floats
from ftm_engine.venue import Venue
from ftmd.dataset.messages import ClientQuality, Quality
from ftmd.dataset.report_text import printable
from ftmd.dataset.walk import Walk

_WIDTH, _MARGIN, _PLAN_HEIGHT, _LABELS, _LANE = 900, 24, 520, 150, 16
_BINS, _MOST_POINTS = 234, 3000
_INK, _PALE = "#1f2933", "#e4e7eb"
_VERDICTS = {"good": "#2b8a3e", "usable": "#b86e00", "incomplete": "#5f3dc4", "redo": "#c92a2a"}
_CLIENTS = "#1c7ed6", "#e8590c", "#0ca678", "#ae3ec9"


@dataclass(frozen=True)
class _View:
    """From the venue's metres to the picture's pixels."""

    centre_m: Floats
    centre_px: tuple[float, float]
    px_per_m: float

    def __call__(self, position_m: Sequence[float] | Floats) -> Floats:
        away_m = np.asarray(position_m)[..., :2] - self.centre_m
        return np.asarray(away_m * (self.px_per_m, -self.px_per_m) + self.centre_px)


def draw_walks(path: Path, quality: Quality, venue: Venue, walks: Sequence[Walk]) -> None:
    svg = Element("svg", {"xmlns": "http://www.w3.org/2000/svg", "font-family": "sans-serif"})
    _add(svg, "rect", width="100%", height="100%", fill="white")
    _text(svg, _MARGIN, 34, f"{quality.name[:60]} · {quality.duration_s:.0f} s", font_size=18)
    y = 40.0
    for line in textwrap.wrap(quality.summary, 105):
        _text(svg, _MARGIN, y := y + 20, line, font_size=14, fill=_VERDICTS[quality.verdict])
    y = _draw_plan(svg, y + 16, venue, walks)
    for at, (walk, client) in enumerate(zip(walks, quality.clients, strict=True)):
        y = _draw_lanes(svg, y + 34, walk, client, quality.duration_s, _CLIENTS[at % 4])
    svg.set("viewBox", f"0 0 {_WIDTH} {y + _MARGIN:.0f}")
    path.write_bytes(ElementTree.tostring(svg, "utf-8") + b"\n")


def _add(parent: Element, tag: str, **attributes: object) -> Element:
    texts = {k: f"{v:.1f}" if isinstance(v, float) else str(v) for k, v in attributes.items()}
    return SubElement(parent, tag, {key.replace("_", "-"): text for key, text in texts.items()})


def _text(parent: Element, x: float, y: float, text: str, **style: object) -> None:
    _add(parent, "text", x=x, y=y, **{"font_size": 12, "fill": _INK} | style).text = printable(text)


def _draw_plan(svg: Element, top: float, venue: Venue, walks: Sequence[Walk]) -> float:
    """Gives the y below it. The view holds the stations and most of each path."""
    corners = [position[:2] for position in venue.positions.values()] or [(0.0, 0.0)]
    for walk in walks:
        for path_m in (walk.shown.position_m, walk.true_m[np.isfinite(walk.true_m[:, 0])]):
            corners += np.percentile(path_m[:, :2], [1, 99], axis=0).tolist() if len(path_m) else []
    size_m, width = np.ptp(corners, axis=0) * 1.1 + 4, _WIDTH - 2 * _MARGIN
    px_per_m = float(min(width / size_m[0], _PLAN_HEIGHT / size_m[1]))
    height = max(float(size_m[1] * px_per_m), 200.0)
    centre_m = (np.min(corners, axis=0) + np.max(corners, axis=0)) / 2
    view = _View(centre_m, (width / 2, height / 2), px_per_m)
    panel = _add(svg, "svg", x=_MARGIN, y=top, width=width, height=height)
    if venue.map:
        left, upper = view((venue.map.x_m[0], venue.map.y_m[1]))
        right, lower = view((venue.map.x_m[1], venue.map.y_m[0]))
        href = "data:image/png;base64," + base64.b64encode(venue.map.image.read_bytes()).decode()
        box = {"x": left, "y": upper, "width": right - left, "height": lower - upper}
        _add(panel, "image", href=href, preserveAspectRatio="none", opacity="0.45", **box)
    _add(panel, "rect", width=width, height=height, fill="none", stroke=_PALE, stroke_width=2)
    for at, walk in enumerate(walks):
        _draw_paths(panel, view, walk, _CLIENTS[at % 4])
    for station, position_m in venue.positions.items():
        x, y = view(position_m)
        _add(panel, "path", d=f"M{x:.1f} {y - 7:.1f}l7 12h-14z", fill=_INK)
        _text(panel, x + 10, y + 4, str(station))
    bar_m = 10 ** np.floor(np.log10(200 / px_per_m))
    _add(panel, "rect", x=12, y=height - 14, width=bar_m * px_per_m, height=3, fill=_INK)
    _text(panel, 12, height - 20, f"{bar_m:g} m")
    key = "▲ station · ○ waypoint · black: truth · colour: live fixes"
    _text(svg, _WIDTH - _MARGIN, top + height + 16, key, text_anchor="end")
    return top + height + 16


def _draw_paths(panel: Element, view: _View, walk: Walk, colour: str) -> None:
    time_s = np.linspace(0, walk.length_s, min(int(walk.length_s * 10) + 2, _MOST_POINTS))
    for track, stroke in ((walk.shown, colour), (walk.truth, _INK)):
        points = view(track.at(time_s))
        known = np.isfinite(points[:, 0])
        moves = np.where(np.concatenate([[False], known[:-1]]), "L", "M")[known]
        steps = (f"{m}{x:.1f} {y:.1f}" for m, (x, y) in zip(moves, points[known], strict=True))
        style = {"fill": "none", "stroke_width": 1.6, "stroke_linejoin": "round"}
        _add(panel, "path", d="".join(steps), stroke=stroke, **style)
    if walk.source and walk.source.kind != "trajectory":
        for x, y in view(walk.truth.position_m):
            _add(panel, "circle", cx=x, cy=y, r=4, fill="white", stroke=_INK, stroke_width=1.6)


def _draw_lanes(
    svg: Element, y: float, walk: Walk, client: ClientQuality, length_s: float, colour: str
) -> float:
    _text(svg, _MARGIN, y, f"What {client.name[:60]} heard", font_size=14, fill=colour)
    left, width = _MARGIN + _LABELS, _WIDTH - 2 * _MARGIN - _LABELS
    length_s = max(length_s, 1e-3)
    bins = int(np.clip(length_s, 1, _BINS))

    def lane(label: str, time_s: Floats, fill: str) -> None:
        _text(svg, left - 8, y + 10, label, text_anchor="end")
        _add(svg, "rect", x=left, y=y, width=width, height=12, fill=_PALE)
        for first, end in _runs(np.histogram(time_s, bins, (0, length_s))[0] > 0):
            x, span = left + first * width / bins, (end - first) * width / bins
            _add(svg, "rect", x=x, y=y, width=span, height=12, fill=fill)

    own_s, y = walk.time_s[walk.own], y + 10
    for station in client.stations:
        lane(f"station {station.id}", own_s[walk.senders == station.id], colour)
        y += _LANE
    lane("truth", own_s[np.isfinite(walk.true_m[walk.own, 0])], _INK)
    for share, anchor in ((0, "start"), (0.5, "middle"), (1, "end")):
        _text(svg, left + share * width, y + 28, f"{share * length_s:.0f} s", text_anchor=anchor)
    return y + 28


def _runs(filled: Bools) -> list[list[int]]:
    edges = np.flatnonzero(np.diff(filled, prepend=False, append=False))
    return [[int(first), int(end)] for first, end in edges.reshape(-1, 2)]
