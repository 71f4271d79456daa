"""The pictures of `ftm compare`: every method's error CDF, and every method's track."""

import math
from pathlib import Path

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from ftm_engine.arrays import Floats
from ftm_tools.comparison.ranking import SHARES, Comparison
from ftm_tools.plots.canvas import BLUE, GREEN, INK, ORANGE, PINK, picture
from ftm_tools.plots.panels import draw_venue
from ftm_tools.workflows.input_kinds import unit_of

_COLOURS = BLUE, ORANGE, GREEN, PINK, "#d9a400", "#55b0e0", "#6b4fbb"
_DASHES = "-", "--", ":", "-."
_MOST_TRUE_POINTS = 20_000
_LONGEST_NAME = 28


def colour_of(rank: int) -> str:
    return _COLOURS[rank % len(_COLOURS)]


def plot_errors(path: Path, comparison: Comparison, title: str = "") -> None:
    """On a logarithmic axis, as the methods' errors may differ a hundredfold."""
    curves = {r.method: r.curve for r in comparison.results if r.curve is not None}
    with picture(path, 10, 5.4) as figure:
        axes, lines, labels = figure.subplots(), [], []
        for rank, (method, curve) in enumerate(curves.items()):
            dashes = _DASHES[rank // len(_COLOURS) % len(_DASHES)]
            width, layer = 1.6 if rank else 2.6, 3 - rank / 100
            lines += axes.plot(curve, SHARES, dashes, c=colour_of(rank), lw=width, zorder=layer)
            p67, p95 = np.interp([67, 95], SHARES, curve)
            labels.append(f"{method[:_LONGEST_NAME]}: {p67:,.2f} / {p95:,.2f}")
        spans = np.array([np.interp([5, 99], SHARES, curve) for curve in curves.values()])
        low = max(spans[:, 0].min(), spans[:, 1].min() / 100, 1e-3)
        high = np.clip(1.2 * spans[:, 1].max(), 2 * low, 1000 * low)
        low = min(low, high / 10)
        axes.set(xlim=(low, high), xscale="log", ylim=(0, 101), yticks=[0, 25, 50, 67, 95])
        axes.set(title=title, xlabel=f"2-D error ({comparison.unit})", ylabel="fixes within (%)")
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid()
        heading = f"at 67% / 95% ({comparison.unit})"
        axes.legend(lines, labels, title=heading, loc="upper left", bbox_to_anchor=(1, 1))


def plot_tracks(path: Path, comparison: Comparison, title: str = "") -> None:
    """One panel a method, all framed alike. The truth is dark."""
    rows, truth, results = (
        comparison.recording.measurements,
        comparison.recording.truth,
        comparison.results,
    )
    true_xy = truth.position_m[truth.known, :2]
    true_xy = true_xy[:: len(true_xy) // _MOST_TRUE_POINTS + 1]
    low, high = _frame(comparison, true_xy)
    columns = min(len(results), 2 if len(results) == 4 else 3)
    lines, unit = math.ceil(len(results) / columns), unit_of(rows.kind)
    width_in, shape = min(10, 6 * columns), (high - low)[1] / (high - low)[0]
    with picture(
        path, width_in, lines * ((width_in - 0.7) / columns * shape + 0.3) + 0.6
    ) as figure:
        panels = figure.subplots(lines, columns, squeeze=False).ravel()
        for rank, (axes, result) in enumerate(zip(panels, results, strict=False)):
            draw_venue(axes, rows.stations, comparison.venue.map if comparison.venue else None)
            dots = np.unique(result.track.position_m[:, :2], axis=0)
            size, layer = (2.5, 2) if len(dots) > 100 else (9, 6)  # A few may lie on the stations.
            axes.plot(*dots.T, ".", ms=size, mew=0, color=colour_of(rank), zorder=layer)
            axes.plot(*true_xy.T, "+" if rows.kind == "fingerprint" else "-", color=INK, lw=0.9)
            axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
            axes.set(
                title=result.method[:_LONGEST_NAME], xlabel=f"x ({unit})", ylabel=f"y ({unit})"
            )
            axes.label_outer()
        for axes in panels[len(results) :]:
            axes.remove()
        if title:
            figure.suptitle(title, x=0.01, ha="left", size=13, weight="bold")


def _frame(comparison: Comparison, true_xy: Floats) -> tuple[Floats, Floats]:
    """Around the stations, the truth and the usual method's track, so not a diverged one's."""
    stations = np.reshape(list(comparison.recording.measurements.stations.values()), (-1, 3))
    reaches = [
        np.percentile(r.track.position_m[:, :2], [1, 99], axis=0) for r in comparison.results
    ]
    points = np.vstack([stations[:, :2], true_xy, np.median(reaches, axis=0)])
    middle, size = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0) * 1.1 + 3
    size = np.maximum(size, size[::-1] * [0.9, 0.6])
    return middle - size / 2, middle + size / 2
