"""The picture of a survey: each station's bias, its uncertainty and the noise, by place."""

from pathlib import Path

import numpy as np
from matplotlib.colors import AsinhNorm
from matplotlib.ticker import StrMethodFormatter
from PIL import Image, ImageOps

from ftm_engine.floorplan.image import read_image
from ftm_engine.survey.model import Survey
from ftm_engine.venue import Map
from ftm_tools.plots.canvas import picture
from ftm_tools.plots.panels import draw_venue

_MOST_STATIONS = 12
_PANELS = (("bias", "RdBu_r"), ("uncertainty of the bias", "YlGnBu"), ("noise", "YlGnBu"))
_TICKS_M = np.array([-10, -3, -1, 0, 1, 3, 10])


def plot_survey(path: Path, title: str, survey: Survey, plan: Map | None = None) -> None:
    """A row a station. Colours fade where the survey gives way to the plain model."""
    mapped = np.flatnonzero(survey.grid_shape.all(axis=1))
    shown = mapped[:_MOST_STATIONS]
    if len(shown) < len(mapped):
        title += f": the first {len(shown)} of {len(mapped)} stations"
    low_m = survey.grid_m[shown, :2] - survey.grid_m[shown, 2:] / 2
    high_m = low_m + survey.grid_m[shown, 2:] * survey.grid_shape[shown, ::-1]
    corners_m = np.vstack([low_m, high_m, survey.position_m[shown, :2]])
    (left, bottom), (right, top) = corners_m.min(axis=0) - 1, corners_m.max(axis=0) + 1
    row_in = float(np.clip(3.7 * (top - bottom) / (right - left), 1.2, 3.0))
    largest_m = np.percentile(np.abs(survey.nodes[survey.nodes[:, 0] > 0, 1:]), 99, axis=0).clip(1)
    backdrop = _backdrop(plan) if plan else None
    with picture(path, 12, 1.6 + row_in * len(shown), title) as figure:
        grid = figure.subplots(len(shown), 3, sharex=True, sharey=True, squeeze=False)
        for column, (name, colours) in enumerate(_PANELS):
            most_m = float(largest_m[0] if column == 0 else largest_m[1:].max())
            norm = AsinhNorm(1.0, -most_m if column == 0 else 0, most_m)
            for axes, number, low, high in zip(grid[:, column], shown, low_m, high_m, strict=True):
                nodes = survey.grid(number)
                x, y, z = survey.position_m[number]
                draw_venue(axes, {int(survey.station[number]): (x, y, z)})
                if plan and backdrop is not None:
                    axes.imshow(backdrop, extent=(*plan.x_m, *plan.y_m), alpha=0.5, zorder=0)
                axes.grid(False)
                extent = low[0], high[0], low[1], high[1]
                image = axes.imshow(
                    nodes[..., 1 + column], colours, norm, extent=extent, origin="lower"
                )
                image.set_alpha(0.85 * nodes[..., 0])
                axes.set(xlim=(left, right), ylim=(bottom, top))
                axes.label_outer()
            figure.colorbar(
                image,
                ax=grid[0, column],
                location="top",
                label=f"{name} (m)",
                ticks=_TICKS_M,
                format=StrMethodFormatter("{x:g}"),
            )


def _backdrop(plan: Map) -> Image.Image:
    """The plan in grey, shrunk once for all the small panels."""
    image = Image.fromarray(read_image(plan.image)).convert("L")
    image.thumbnail((600, 600))
    return ImageOps.autocontrast(image).convert("RGB")
