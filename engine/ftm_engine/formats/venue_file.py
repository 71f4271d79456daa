"""The venue as TOML. In the file, the map's image is relative to the file's own folder."""

import os
from pathlib import Path

from ftm_engine.formats.text import FilePath
from ftm_engine.formats.toml_file import read_toml, write_toml
from ftm_engine.venue import Venue


def read_venue(path: FilePath) -> Venue:
    venue = read_toml(path, Venue)
    return _with_image(venue, Path(path).parent / venue.map.image) if venue.map else venue


def write_venue(path: FilePath, venue: Venue) -> None:
    if venue.map:
        image = os.path.relpath(venue.map.image.resolve(), Path(path).parent.resolve())
        venue = _with_image(venue, Path(image))
    write_toml(path, venue)


def _with_image(venue: Venue, image: Path) -> Venue:
    assert venue.map is not None
    return venue.model_copy(update={"map": venue.map.model_copy(update={"image": image})})
