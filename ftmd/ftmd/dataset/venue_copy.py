"""A venue as a dataset keeps it: naming no path, and with the pixels of its floor plan alone."""

import io
import logging
from pathlib import Path

from ftm_engine.errors import InputError
from ftm_engine.formats.toml_file import toml_text
from ftm_engine.venue import Venue
from ftmd.dataset.manifest import IMAGE, VENUE

_log = logging.getLogger(__name__)


def venue_files(venue: Venue) -> dict[str, bytes]:
    """The contents, by file name. A floor plan that cannot be read is left out."""
    files, plan = {}, None
    if venue.map:
        try:
            files[IMAGE] = _as_png(venue.map.image)
            plan = venue.map.model_copy(update={"image": Path(IMAGE)})
        except (InputError, OSError) as error:
            _log.warning("The dataset goes without the floor plan: %s", error)
    return files | {VENUE: toml_text(venue.model_copy(update={"map": plan})).encode()}


def _as_png(path: Path) -> bytes:
    """Drawing programs and cameras leave paths and owners in an image's metadata."""
    from PIL import Image

    from ftm_engine.floorplan.image import read_image

    Image.fromarray(read_image(path)).save(png := io.BytesIO(), "PNG")
    return png.getvalue()
