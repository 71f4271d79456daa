"""The picture of a plan: the error bound by place, over the floor plan."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ftm_engine.arrays import Floats
from ftm_engine.planning.faults import Fault
from ftm_engine.planning.forecast import Forecast
from ftm_engine.planning.site import Grid
from ftm_engine.venue import Venue
from ftm_tools.plots.canvas import GREY, INK, picture
from ftm_tools.plots.panels import draw_venue


def plot_bounds(
    path: Path, title: str, venue: Venue, grid: Grid, bounds: Forecast, faults: Sequence[Fault]
) -> None:
    """The RMS bound and the CEP side by side, hatched where a fix can flip."""
    low_m = grid.points_m[:, :2].min(axis=0)
    column, row = np.rint((grid.points_m[:, :2] - low_m) / grid.cell_m).astype(int).T
    (left, bottom), (right, top) = low_m - grid.cell_m / 2, grid.points_m[:, :2].max(axis=0)
    extent = left, right + grid.cell_m / 2, bottom, top + grid.cell_m / 2

    def raster(values: Floats) -> Floats:
        cells = np.full((row.max() + 1, column.max() + 1), np.nan)
        cells[row, column] = values
        return cells

    rms_m, fixed = bounds.rms_m, np.isfinite(bounds.rms_m)
    flips = sum((fault.points for fault in faults if len(fault.points)), np.zeros(len(rms_m)))
    keys = [Patch(color=GREY, alpha=0.6, label="no fix")] if not fixed.all() else []
    if flips.any():
        keys.append(Patch(fill=False, hatch="///", ec=INK, lw=0, label="can flip"))
    shown_m = np.vstack([[extent[::2], extent[1::2]], [p[:2] for p in venue.positions.values()]])
    (x0, y0), (x1, y1) = shown_m.min(axis=0) - 1, shown_m.max(axis=0) + 1
    with picture(
        path, 13, float(np.clip(1.9 + 5.8 * (y1 - y0) / (x1 - x0), 3.5, 10)), title
    ) as figure:
        panels = ("RMS bound", rms_m), ("CEP, which holds half of the fixes", bounds.cep_m())
        for axes, (name, values_m) in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
            span_m = np.quantile(values_m[fixed], [0, 0.95]) if fixed.any() else (0, 1)
            steps_m = MaxNLocator(9).tick_values(span_m[0], 1.01 * span_m[1])
            norm = BoundaryNorm(steps_m, 256, extend="max")
            over = {"extent": extent, "origin": "lower", "interpolation": "nearest"}
            draw_venue(axes, venue.positions, venue.map)
            for plan in axes.images:  # Its lines go over the colours, and its paper is left out.
                ink = np.asarray(plan.get_array())
                plan.set(alpha=ink / max(ink.max(), 1), clim=(0, 1), zorder=2)
            heat = raster(np.where(fixed, values_m, np.nan))
            image = axes.imshow(heat, colormaps["YlGnBu"], norm, alpha=0.8, **over)
            axes.imshow(raster(np.where(fixed, np.nan, 0.5)), "Greys", vmin=0, vmax=1, **over)
            if flips.any() and min(heat.shape) > 1:
                hatch = {"colors": "none", "hatches": ["///"], "extent": extent, "origin": "lower"}
                axes.contourf(raster(flips.clip(0, 1)), [0.5, 1.5], **hatch)
            axes.set(title=name, xlim=(x0, x1), ylim=(y0, y1))
            axes.label_outer()
            figure.colorbar(image, location="bottom", aspect=40, label="metres")
        keys += axes.get_legend_handles_labels()[0]
        figure.legend(handles=keys, loc="outside upper right", ncols=3)
