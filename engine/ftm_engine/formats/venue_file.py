"""The venue as TOML. In the file, the map's image is relative to the file's own folder."""

import os
from pathlib import Path

from ftm_engine.errors import InputError
from ftm_engine.formats.text import FilePath
from ftm_engine.formats.toml_file import read_toml, write_toml
from ftm_engine.venue import Venue

MAX_IMAGE_BYTES = 256 << 20


def read_venue(path: FilePath) -> Venue:
    venue = read_toml(path, Venue)
    if venue.map is None:
        return venue
    image = Path(path).parent / venue.map.image
    if image.is_char_device() or (image.is_file() and image.stat().st_size > MAX_IMAGE_BYTES):
        cause = f"the floor plan {image} is not a file of at most {MAX_IMAGE_BYTES >> 20} MiB"
        raise InputError(path, cause, "Save it smaller, as PNG or JPEG.")
    return _with_image(venue, image)


def write_venue(path: FilePath, venue: Venue) -> None:
    if venue.map:
        image = os.path.relpath(venue.map.image.resolve(), Path(path).parent.resolve())
        venue = _with_image(venue, Path(image))
    write_toml(path, venue)


def _with_image(venue: Venue, image: Path) -> Venue:
    assert venue.map is not None
    return venue.model_copy(update={"map": venue.map.model_copy(update={"image": image})})
