"""The panels that pictures are made of. Each draws on the axes that it is given."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from ftm_engine.arrays import Floats
from ftm_engine.clock_history import ClockHistory
from ftm_engine.fixes import Fixes, State
from ftm_engine.units import PS_PER_S, Position
from ftm_tools.plots.canvas import BLUE, GREY, INK, ORANGE

if TYPE_CHECKING:
    from ftm_engine.venue import Map

_MOST_LABELS = 40
_MOST_CLOCKS = 8
_MARGIN_M = 2.5


def draw_venue(axes: Axes, stations: Mapping[int, Position], plan: Map | None = None) -> None:
    """The floor plan, faded, and the stations on it."""
    if plan:
        from ftm_engine.floorplan.image import read_image

        grey = read_image(plan.image).mean(axis=2)
        ink = np.abs(grey - np.median(grey))
        extent = (*plan.x_m, *plan.y_m)
        axes.imshow(ink, extent=extent, cmap="Greys", vmin=0, vmax=2 * max(ink.max(), 1), zorder=0)
    else:
        axes.grid(zorder=0)
    positions_m = np.array(list(stations.values())).reshape(-1, 3)
    label = "station" if stations else None
    axes.plot(*positions_m.T[:2], "^", ms=9, color=ORANGE, mec="white", label=label, zorder=5)
    halo = [withStroke(linewidth=2.5, foreground="white")]
    for station, (x, y, _) in stations.items() if len(stations) <= _MOST_LABELS else ():
        axes.annotate(str(station), (x, y), (5, 4), textcoords="offset points", path_effects=halo)
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")


def draw_track(
    axes: Axes,
    fixes: Fixes,
    stations: Mapping[int, Position],
    truth_m: Floats | None = None,
    plan: Map | None = None,
) -> None:
    """The fixes and the true path in the venue, framed to what matters."""
    draw_venue(axes, stations, plan)
    shown = [np.array(list(stations.values())).reshape(-1, 3), fixes.position_m]
    if truth_m is not None and np.isfinite(truth_m[:, 0]).any():
        axes.plot(*truth_m.T[:2], color=INK, lw=1.2, label="truth", zorder=4)
        shown.append(truth_m)
    sure = fixes.state == State.TRACKING
    for rows, colour, label in ((sure, BLUE, "fix"), (~sure, GREY, "searching or coasting")):
        if rows.any():
            dots_m = fixes.position_m[rows].T[:2]
            axes.plot(*dots_m, ".", ms=3, mew=0, color=colour, label=label, rasterized=True)
    points_m = np.vstack(shown)[:, :2]
    low, high = np.nanmin(points_m, axis=0) - _MARGIN_M, np.nanmax(points_m, axis=0) + _MARGIN_M
    spare = (0.7 * (high - low).max() - (high - low)).clip(0) / 2  # No sliver for a corridor.
    low, high = low - spare, high + spare
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    legend = axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0)
    for handle in legend.legend_handles:
        if handle is not None and handle.get_label() not in ("station", "truth"):
            handle.set(markersize=9)


def draw_error_cdf(axes: Axes, errors_m: Mapping[str, Floats], unit: str = "m") -> None:
    """One curve for each set of distances, with its 67th and 95th percentiles."""
    shares = np.linspace(0, 100, 501)
    reach_m = 0.1
    for label, distances_m in errors_m.items():
        p67, p95, p99 = np.nanpercentile(distances_m, [67, 95, 99])
        curve_m = np.nanpercentile(distances_m, shares)
        (line,) = axes.plot(curve_m, shares, lw=2, label=f"{label}: {p67:.2f} / {p95:.2f} {unit}")
        axes.plot([p67, p95], [67, 95], "o", ms=5, color=line.get_color())
        reach_m = max(reach_m, 1.2 * min(p99, 2 * p95))
    axes.set(xlabel=f"error ({unit})", ylabel="fixes within (%)", xlim=(0, reach_m), ylim=(0, 101))
    axes.set_yticks([0, 25, 50, 67, 95])
    axes.set_title("Error")
    axes.grid()
    axes.legend(title="at 67% / 95%", title_fontsize=9, loc="lower right")


def draw_clocks(offset_axes: Axes, drift_axes: Axes, history: ClockHistory) -> None:
    """Each station's clock against the client's."""
    start_ps = min(samples[0][0] for samples in history.samples.values())
    for station, samples in sorted(history.samples.items()):
        time_s = np.array([(time_ps - start_ps) / PS_PER_S for time_ps, _ in samples])
        offset_s, drift_ppm = np.array([(c.offset_s, c.drift_ppm) for _, c in samples]).T
        settled = min(2, len(samples) - 1)  # The first samples come before the clock is known.
        time_s, offset_s, drift_ppm = time_s[settled:], offset_s[settled:], drift_ppm[settled:]
        offset_axes.plot(time_s, (offset_s - offset_s[0]) * 1e3, label=str(station))
        drift_axes.plot(time_s, drift_ppm)
    offset_axes.set(title="Clock offset, since the start", xlabel="time (s)", ylabel="ms")
    drift_axes.set(title="Clock drift", xlabel="time (s)", ylabel="ppm")
    for axes in (offset_axes, drift_axes):
        axes.grid()
    if len(history.samples) <= _MOST_CLOCKS:
        offset_axes.legend(title="station", title_fontsize=9, ncols=3, handlelength=1)
