"""The picture of what was extracted from a floor plan."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ftm_engine.floorplan.graph import Graph
from ftm_engine.floorplan.plan import FloorPlan
from ftm_engine.units import Position
from ftm_engine.venue import Map
from ftm_tools.plots.canvas import BLUE, GREEN, GREY, INK, PINK, picture
from ftm_tools.plots.panels import draw_venue


def plot_floor_plan(
    path: Path,
    title: str,
    source: Map,
    stations: Mapping[int, Position],
    plan: FloorPlan,
    graph: Graph | None = None,
) -> None:
    """Walls and outline over the faded image, so that what was ignored shows in grey."""
    rows, columns = plan.walls.shape
    extent = plan.x_m, plan.x_m + columns * plan.cell_m, plan.y_m, plan.y_m + rows * plan.cell_m
    outside = to_rgba(GREEN, 0.15)
    colours = np.zeros((rows, columns, 4), np.float32)
    colours[~plan.inside] = outside
    colours[plan.walls] = to_rgba(BLUE)
    keys = [Patch(color=BLUE, label="wall"), Line2D([], [], color=GREY, label="ignored")]
    with picture(path, 12, float(np.clip(1 + 11 * rows / columns, 4, 12))) as figure:
        axes = figure.subplots()
        draw_venue(axes, stations, source)
        axes.imshow(colours, extent=extent, origin="lower", zorder=1)
        if plan.has_outline:
            axes.contour(plan.outside_m, [0], colors=GREEN, extent=extent, origin="lower")
            keys.append(Patch(facecolor=outside, edgecolor=GREEN, label="outside"))
        for is_door, colour, label in ((False, INK, "graph"), (True, PINK, "possible door")):
            if graph:
                lines_m = list(graph.node_m[graph.segment[graph.is_door == is_door]])
                axes.add_collection(LineCollection(lines_m, colors=colour, linewidths=0.8))
                keys.append(Line2D([], [], color=colour, label=label))
        axes.set_title(title + ("" if plan.has_outline else ": no closed outline"))
        keys += axes.get_legend_handles_labels()[0] if stations else []
        axes.legend(handles=keys, loc="lower right", bbox_to_anchor=(1, 1), ncols=6)
