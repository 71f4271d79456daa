"""The picture of where the stations were found, and of the links that say so."""

from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle

from ftm_engine.anchors.layout import Layout
from ftm_engine.venue import Map
from ftm_tools.plots.canvas import BLUE, GREY, INK, ORANGE, PINK, picture
from ftm_tools.plots.panels import draw_venue

_MARGIN_M = 3.0


def plot_layout(path: Path, title: str, layout: Layout, plan: Map | None = None) -> None:
    placed = {i: at.position_m for i, at in layout.stations.items() if at.position_m}
    stated = [at.stated_m for at in layout.stations.values() if at.stated_m]
    points_m = np.array([*placed.values(), *stated])[:, :2]
    low, high = points_m.min(axis=0) - _MARGIN_M, points_m.max(axis=0) + _MARGIN_M
    spare = (0.6 * (high - low).max() - (high - low)).clip(0) / 2  # No sliver for a corridor.
    (left, bottom), (right, top) = low - spare, high + spare
    with picture(path, 9, min(1.5 + 8 * (top - bottom) / (right - left), 10)) as figure:
        axes = figure.subplots()
        draw_venue(axes, placed, None if layout.frame == "own" else plan)
        for outlier, colour, style, label in (
            (False, BLUE, "-", "link"),
            (True, PINK, "--", "outlier"),
        ):
            if lines_m := [
                (placed[fit.link.one][:2], placed[fit.link.other][:2])
                for fit in layout.links
                if fit.residual_m is not None and fit.outlier == outlier
            ]:
                width = 1.3 if outlier else 0.5
                axes.add_collection(
                    LineCollection(lines_m, colors=colour, ls=style, lw=width, label=label)
                )
        if stated:
            axes.plot(*np.array(stated).T[:2], "x", color=INK, label="stated", zorder=6)
        for station, at in layout.stations.items():
            if at.position_m is None:
                if at.stated_m:
                    axes.annotate(f"  {station}: unplaced", at.stated_m[:2], color=GREY)
                continue
            colour, label = (PINK, "ambiguous") if at.ambiguous else (ORANGE, "expected error")
            radius_m = at.sigma_m or 0.0
            axes.add_patch(
                Circle(at.position_m[:2], radius_m, color=colour, alpha=0.2, label=label)
            )
            if at.stated_m and at.status == "disagrees":
                ends_m = np.array([at.stated_m, at.position_m]).T[:2]
                axes.plot(*ends_m, color="crimson", lw=2.5, label="disagrees")
            elif at.stated_m:
                axes.plot(*np.array([at.stated_m, at.position_m]).T[:2], color=INK, lw=0.8)
        axes.set(xlim=(left, right), ylim=(bottom, top))
        axes.set_title(title + ("" if layout.mirror_resolved else ": the mirror is unresolved"))
        handles, labels = axes.get_legend_handles_labels()
        keys = dict(zip(labels, handles, strict=True))
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=7)
