"""What is drawn on a plan, whatever its colours, and which of it may be grid lines or a frame."""

import numpy as np
from PIL import Image
from scipy import ndimage

from ftm_engine.arrays import Bools, Bytes

_STROKE_CONTRAST = 30
"""Grey levels by which a stroke differs from its surroundings; JPEG's ripples stay below."""
_WIDEST_STROKE_M = 0.8
_SOLID_CONTRAST = 100
_TINT_CONTRAST = 20

_RULED_SHARE = 0.75
"""A grid line or a side of a frame spans at least this much of the drawing."""
_WIDEST_RULE_M = 0.17
_LONGEST_DASH_GAP_M = 0.35
_EDGE_SHARE = 0.04


def _cells_in(length_m: float, cell_m: float, least: int) -> int:
    """A length as an odd number of cells, which is what a centred filter needs."""
    return max(round(length_m / cell_m), least) | 1


def darkness(pixels: Bytes, shape: tuple[int, int]) -> Bytes:
    """The image in cells, with strokes as high values. No thin line is lost in shrinking."""
    grey = Image.fromarray(pixels).convert("L")
    small = np.asarray(grey.resize(shape[::-1], Image.Resampling.BOX))
    dark_strokes = ndimage.black_tophat(small, 5).sum() >= ndimage.white_tophat(small, 5).sum()
    cells = 255 - np.asarray(grey) if dark_strokes else np.asarray(grey)
    for axis in (1, 0):
        starts = np.arange(shape[axis]) * cells.shape[axis] // shape[axis]
        cells = np.maximum.reduceat(cells, starts, axis)
    return np.asarray(cells, np.uint8)


def strokes_and_tints(dark: Bytes, cell_m: float) -> tuple[Bools, Bools]:
    """Lines with the rims of solid areas; and the rims of areas that are merely tinted."""
    paper = ndimage.grey_opening(dark, _cells_in(_WIDEST_STROKE_M, cell_m, 7))
    contrast = dark - paper
    # Cutting at half the nearby peak keeps a blurred line as wide as it was drawn.
    lines = (contrast > _STROKE_CONTRAST) & (contrast > ndimage.maximum_filter(contrast, 3) // 2)
    rim = paper - ndimage.minimum_filter(paper, 3)
    return lines | (rim > _SOLID_CONTRAST), rim > _TINT_CONTRAST


def ruled_lines(strokes: Bools, cell_m: float) -> tuple[Bools, Bools]:
    """The horizontal and the vertical lines that may be a grid or a frame.

    They span the drawing, and either cross one another or reach the margin of the image.
    """
    along_x, along_y = _long_lines(strokes, cell_m), _long_lines(strokes.T, cell_m).T
    arm = 4 * _too_wide_for_a_rule(cell_m) + 1
    if (
        ndimage.minimum_filter1d(along_x, arm, 1) & ndimage.minimum_filter1d(along_y, arm, 0)
    ).any():
        return along_x, along_y
    margin = np.ones_like(strokes)
    rows, columns = (int(_EDGE_SHARE * n) + 1 for n in strokes.shape)
    margin[rows:-rows, columns:-columns] = False
    return pieces_touching(along_x, margin), pieces_touching(along_y, margin)


def without_lines(strokes: Bools, along_x: Bools, along_y: Bools, cell_m: float) -> Bools:
    """Rub these lines out where they are thin, which spares the walls that they cross or follow."""
    width = _too_wide_for_a_rule(cell_m)
    # One cell more on each side takes the ragged edge of a blurred line too.
    band_x = ndimage.maximum_filter1d(along_x, 3, 0)
    band_y = ndimage.maximum_filter1d(along_y, 3, 1)
    for band, across in ((band_x, 0), (band_y, 1), (band_x, 0)):
        strokes = strokes & (~band | _runs(strokes, width, across))
    return strokes


def pieces_touching(cells: Bools, area: Bools) -> Bools:
    """The connected pieces of `cells` that have a cell in `area`."""
    labels, count = ndimage.label(cells, np.ones((3, 3)))
    touching = np.bincount(labels[area & cells], minlength=count + 1) > 0
    return np.asarray(touching[labels])


def without_specks(strokes: Bools, cell_m: float) -> Bools:
    """Drop free-standing marks too small to be a wall, such as letters and dots."""
    labels, _ = ndimage.label(strokes, np.ones((3, 3)))
    least = _cells_in(0.5, cell_m, 11)
    large = [max(s.stop - s.start for s in box) >= least for box in ndimage.find_objects(labels)]
    return np.asarray(np.array([False, *large])[labels])


def _long_lines(strokes: Bools, cell_m: float) -> Bools:
    """Solid or dashed runs along the rows."""
    drawn = np.flatnonzero(strokes.any(axis=0))
    if not len(drawn):
        return strokes
    gap = _cells_in(_LONGEST_DASH_GAP_M, cell_m, 3)
    solid = ndimage.minimum_filter1d(ndimage.maximum_filter1d(strokes, gap, 1), gap, 1)
    return _runs(solid, int(_RULED_SHARE * (drawn[-1] - drawn[0])) | 1, 1)


def _runs(cells: Bools, least: int, axis: int) -> Bools:
    """The cells in unbroken runs of at least this odd length."""
    centres = ndimage.minimum_filter1d(cells, least, axis, mode="constant")
    return np.asarray(ndimage.maximum_filter1d(centres, least, axis, mode="constant"))


def _too_wide_for_a_rule(cell_m: float) -> int:
    return _cells_in(_WIDEST_RULE_M, cell_m, 3) + 2
