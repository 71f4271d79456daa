"""The picture of one run of a tracker."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from ftm_engine.arrays import Floats
from ftm_engine.clock_history import ClockHistory
from ftm_engine.fixes import Fixes
from ftm_engine.metrics import position_errors
from ftm_engine.signals import Observations
from ftm_engine.truth import Recording
from ftm_tools.plots.canvas import BLUE, picture
from ftm_tools.plots.panels import draw_clocks, draw_error_cdf, draw_track, draw_venue

if TYPE_CHECKING:
    from ftm_engine.venue import Map


def plot_run(
    path: Path,
    title: str,
    fixes: Fixes,
    recording: Recording[Observations],
    plan: Map | None = None,
    clocks: ClockHistory | None = None,
    unit: str = "m",
) -> None:
    """The track; beside it the error CDF if there is truth, and the clocks if there are any."""
    errors_m = position_errors(fixes, recording.truth)
    distances_m = {
        "2-D": np.linalg.norm(errors_m[:, :2], axis=1),
        "3-D": np.linalg.norm(errors_m, axis=1),
    }
    distances_m = {label: d for label, d in distances_m.items() if np.isfinite(d).any()}
    side = ["error"] if distances_m else []
    if clocks and clocks.samples:
        side += ["offset", "drift"]
    mosaic: list[Any] = [["track", name] for name in side] or [["track"]]
    with picture(path, 12 if side else 8, 8 if len(side) > 1 else 6, title) as figure:
        axes = figure.subplot_mosaic(mosaic, width_ratios=[3, 2][: len(mosaic[0])])
        stations, truth_m = recording.measurements.stations, recording.truth.position_m
        draw_track(axes["track"], fixes, stations, truth_m, plan)
        axes["track"].set(xlabel=f"x ({unit})", ylabel=f"y ({unit})")
        if recording.measurements.kind == "fingerprint":
            _unjoin_truth(axes["track"])
        if distances_m:
            draw_error_cdf(axes["error"], distances_m, unit)
        if clocks and clocks.samples:
            draw_clocks(axes["offset"], axes["drift"], clocks)


def plot_places(path: Path, title: str, places: Floats, plan: Map | None, unit: str) -> None:
    """Where a survey of fingerprints has truth."""
    with picture(path, 8, 7, title) as figure:
        axes = figure.subplots()
        draw_venue(axes, {}, plan)
        axes.plot(*np.unique(places, axis=0).T, "o", ms=3, mew=0, color=BLUE)
        axes.set(title="Surveyed places", xlabel=f"x ({unit})", ylabel=f"y ({unit})")


def _unjoin_truth(axes: Axes) -> None:
    """A table's true places are separate points, not a path."""
    legend = axes.get_legend()
    for line in [*axes.lines, *(legend.get_lines() if legend else ())]:
        if line.get_label() == "truth":
            line.set(linestyle="none", marker="+", markersize=11, markeredgewidth=1.5)
