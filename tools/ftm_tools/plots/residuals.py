"""Real and simulated residuals side by side."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ftm_engine.sim.fit import Residuals
from ftm_tools.plots.canvas import BLUE, ORANGE, picture

_MOST_DOTS = 8000


def plot_residuals(path: Path, title: str, walks: Mapping[str, Sequence[Residuals]]) -> None:
    """Each set against distance, and then both as histograms."""
    pooled = {name: Residuals.concatenate(list(some)) for name, some in walks.items()}
    dots = min(_MOST_DOTS, *map(len, pooled.values()))
    low_m, high_m = np.quantile(
        np.concatenate([r.error_m for r in pooled.values()]), [0.002, 0.998]
    )
    with picture(path, 13, 3.6, title) as figure:
        *panels, both = figure.subplots(1, 3, sharey=True)
        panels[1].sharex(panels[0])
        for axes, (name, found), colour in zip(panels, pooled.items(), (ORANGE, BLUE), strict=True):
            shown = found[np.linspace(0, len(found) - 1, dots).astype(np.int64)]
            axes.plot(shown.distance_m, shown.error_m, ".", ms=2, alpha=0.35, color=colour)
            axes.set(title=name.capitalize(), xlabel="true distance (m)", ylim=(low_m, high_m))
            density, edges_m = np.histogram(found.error_m, 60, (low_m, high_m), density=True)
            both.stairs(
                density, edges_m, orientation="horizontal", color=colour, label=name, lw=1.5
            )
        panels[0].set_ylabel("residual (m)")
        both.set(title="Both", xlabel="density (1/m)", xscale="log")
        both.xaxis.set_major_formatter("{x:g}")
        both.tick_params("x", which="minor", labelbottom=False)
        both.legend()
