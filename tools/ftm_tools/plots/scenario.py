"""The picture of a scenario: its stations, the walls that rays meet, and the walk."""

from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection

from ftm_engine.sim import Scenario, World
from ftm_engine.units import PS_PER_S
from ftm_tools.plots.canvas import BLUE, GREEN, picture
from ftm_tools.plots.panels import draw_venue

_LONGEST_DRAWN_S = 1800


def plot_scenario(path: Path, title: str, scenario: Scenario) -> None:
    world, end_s = World(scenario), min(scenario.duration_s, _LONGEST_DRAWN_S)
    walk_m = world.walks[0].position_m((np.arange(0, end_s, 0.1) * PS_PER_S).astype(np.int64))
    with picture(path, 10, 7) as figure:
        axes = figure.subplots()
        draw_venue(axes, scenario.venue.positions, scenario.venue.map)
        if len(world.walls):
            ends_m = list(world.walls[:, :4].reshape(-1, 2, 2))
            axes.add_collection(LineCollection(ends_m, colors=GREEN, label="wall"))
        axes.plot(*walk_m.T[:2], color=BLUE, lw=1, label=f"walk, {end_s:g} s")
        axes.set_title(f"{title} (simulated)")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3)
