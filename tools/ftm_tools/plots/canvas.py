"""One look for every picture, and how pictures are saved."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from ftm_engine.atomic import atomic_output
from ftm_engine.errors import FtmError

BLUE, ORANGE, GREEN, PINK, GREY, INK = (
    "#0b6fb8",
    "#d9580d",
    "#0a9468",
    "#b8569a",
    "#8a939d",
    "#1f2933",
)
_STYLE: dict[Any, Any] = {
    "font.size": 10,
    "text.color": INK,
    "text.parse_math": False,  # A name with dollar signs stays text.
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(
        color=[BLUE, ORANGE, GREEN, PINK, "#d9a400", "#55b0e0", "#6b4fbb", INK]
    ),
    "grid.color": "#e4e7eb",
    "legend.fontsize": 9,
    "legend.edgecolor": "none",
    "agg.path.chunksize": 10_000,
}


def picture_format(path: Path) -> str:
    """The format that a file name asks for. Call it before long work, to fail early."""
    suffix = path.suffix.removeprefix(".").lower() or "png"
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise FtmError(f"cannot draw {path}: end its name in .png, .svg or .pdf.")
    return suffix


@contextlib.contextmanager
def picture(path: Path, width_in: float, height_in: float, title: str = "") -> Iterator[Figure]:
    """Yields a figure to draw on, and saves it when the block ends."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width_in, height_in), dpi=120, layout="constrained")
        if title:
            figure.suptitle(title, x=0.01, ha="left", size=13, weight="bold")
        yield figure
        with atomic_output(path) as output:
            figure.savefig(output, format=picture_format(path))
