"""The inside of the building: what a ball rolling in from beyond the image cannot reach.

A wrong outline would push a tracker out of real rooms, so a doubtful one is given up.
"""

import numpy as np
from scipy import ndimage

from ftm_engine.arrays import Bools, Floats

_BALL_RADIUS_M = 3.0
"""Doors, windows and other gaps up to twice this do not let the outside in."""
_SMALL_BALL_RADIUS_M = 0.8
_LEAST_MOUTH_SHARE = 0.35
_ALONG_WALL_M = 0.5
_LEAST_DRAWN_SHARE = 0.7
"""Of the outline, which must run along something drawn."""
_MOST_LOOSE_SHARE = 0.03
"""Of the outline's length, in walls that enclose nothing."""
_LEAST_AREA_SHARE = 0.15
"""Of the image, which the building must cover."""
_WORKING_CELL_M = 0.2


def find_inside(drawn: Bools, cell_m: float) -> Bools | None:
    """The cells inside the building, or None if the drawing shows no closed outline."""
    if not drawn.any():
        return None
    step = max(int(_WORKING_CELL_M / cell_m), 1)
    coarse = drawn
    for axis in (0, 1):
        coarse = np.maximum.reduceat(coarse, np.arange(0, coarse.shape[axis], step), axis)
    inside = ~_reached_from_outside(coarse, max(_BALL_RADIUS_M / (step * cell_m), 2))
    inside &= ~_open_bays(inside, coarse, step * cell_m)
    if not _is_convincing(inside, coarse, step * cell_m):
        return None
    return inside.repeat(step, 0).repeat(step, 1)[: drawn.shape[0], : drawn.shape[1]]


def distance_to(cells: Bools) -> Floats:
    """Each cell's distance, in cells, to the nearest of these, of which there must be one."""
    return np.asarray(ndimage.distance_transform_edt(~cells))


def _reached_from_outside(drawn: Bools, radius: float) -> Bools:
    """The ball comes in on every side of the image that does not cut through the building."""
    sides = drawn[0], drawn[-1], drawn[:, 0], drawn[:, -1]
    low_y, high_y, low_x, high_x = (0 if _is_cut(side) else int(radius) + 2 for side in sides)
    widths = (low_y, high_y), (low_x, high_x)
    free = distance_to(np.pad(drawn, widths)) > radius
    beyond = np.pad(np.zeros_like(drawn), widths, constant_values=True)
    labels, _ = ndimage.label(free)
    centres = np.isin(labels, np.unique(labels[beyond & free]))
    if not centres.any():
        return np.zeros_like(drawn)
    reached = distance_to(centres) <= radius
    return reached[low_y : low_y + drawn.shape[0], low_x : low_x + drawn.shape[1]]


def _is_cut(side: Bools) -> bool:
    """Walls run off this side, and further apart than the two at a corner that touches it."""
    touches = np.flatnonzero(side)
    return len(touches) > 1 and bool(np.ptp(touches) > 0.1 * len(side))


def _open_bays(inside: Bools, drawn: Bools, cell_m: float) -> Bools:
    """Corners too tight for the ball. Unlike a room with a gap, much of their rim is open."""
    bays = inside & _reached_from_outside(drawn, max(_SMALL_BALL_RADIUS_M / cell_m, 2))
    labels, count = ndimage.label(bays)
    rim = np.bincount(labels[ndimage.binary_dilation(~bays)], minlength=count + 1)
    mouth = np.bincount(labels[ndimage.binary_dilation(~inside)], minlength=count + 1)
    return np.asarray(bays & (mouth >= _LEAST_MOUTH_SHARE * rim)[labels])


def _is_convincing(inside: Bools, drawn: Bools, cell_m: float) -> bool:
    near = max(_ALONG_WALL_M / cell_m, 1.5)
    if inside.all():
        return False
    depth = distance_to(~inside)
    core = depth > 2 * near
    if not core.any():
        return False
    from_core = distance_to(core)
    labels, _ = ndimage.label(from_core <= 2 * near)
    largest = np.bincount(labels[labels > 0]).max()
    outline = inside & (depth <= 1)
    drawn_share = (distance_to(drawn)[outline] <= near).mean()
    loose = outline & (from_core > 2 * near + _BALL_RADIUS_M / cell_m)
    return bool(
        largest >= _LEAST_AREA_SHARE * inside.size
        and drawn_share >= _LEAST_DRAWN_SHARE
        and loose.sum() <= _MOST_LOOSE_SHARE * outline.sum()
    )
