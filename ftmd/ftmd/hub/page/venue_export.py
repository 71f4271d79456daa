"""The editor's draft as a venue file, checked and written by the code that will read it."""

import io
import re
import zipfile
from typing import Any

import msgspec
import pydantic

from ftm_capture.channels import centre_mhz
from ftm_capture.radio import Channel, RadioError
from ftm_engine.errors import quoted
from ftm_engine.formats.toml_file import toml_text
from ftm_engine.venue import Station, Venue
from ftmd.hub.http import Refusal, image_type

DRAFT_BYTES = 24 << 20
"""The editor's largest plan, 16 MiB, in base64, and the venue."""

_CURE = "Correct it and download again."


class Draft(msgspec.Struct, frozen=True):
    venue: dict[str, Any]
    """With the keys of the venue file. A station's id may be decimal text."""
    image: bytes | None = None


def export(draft: Draft) -> tuple[str, bytes]:
    """The name and content of the download: a ZIP archive if there is a plan to go with it."""
    fields = dict(draft.venue)
    if isinstance(stations := fields.get("station"), list):
        fields["station"] = [_with_integer_id(station) for station in stations]
    if not isinstance(plan := fields.get("map"), dict):
        return "venue.toml", _toml(fields)
    if draft.image is None or (kind := image_type(draft.image)) is None:
        cause = "the floor plan is not a PNG, JPEG, GIF, BMP or WebP picture"
        raise Refusal(400, cause, "Export it as PNG and choose it again.")
    image_name = f"floor.{kind}"
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as folder:
        folder.writestr("venue.toml", _toml(fields | {"map": plan | {"image": image_name}}))
        folder.writestr(image_name, draft.image)
    return "venue.zip", archive.getvalue()


def _with_integer_id(station: Any) -> Any:
    """JavaScript's numbers cannot hold every 64-bit id."""
    text = station.get("id") if isinstance(station, dict) else None
    is_integer = isinstance(text, str) and re.fullmatch(r"-?[0-9]{1,20}", text)
    return station | {"id": int(station["id"])} if is_integer else station


def _toml(fields: dict[str, Any]) -> bytes:
    try:
        venue = Venue.model_validate(fields)
    except pydantic.ValidationError as error:
        raise Refusal(400, _cause(error, fields), _CURE) from None
    for station in venue.stations:
        _check_channel(station)
    return toml_text(venue).encode()


def _cause(error: pydantic.ValidationError, fields: dict[str, Any]) -> str:
    """Names a station by its id, as the editor does, and not by its place in the list."""
    fault = error.errors()[0]
    where: list[object] = list(fault["loc"])
    match where:
        case ["station", int(index), _, *_]:
            where[1] = quoted(str(fields["station"][index].get("id")))
    message = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    return f"{' '.join(map(str, where))[:200]}: {message}" if where else message


def _check_channel(station: Station) -> None:
    if station.frequency_mhz is None:
        return
    try:
        centre_mhz(Channel(station.frequency_mhz, station.width_mhz or 20))
    except RadioError as error:
        cause, _, cure = str(error).partition(". ")
        raise Refusal(400, f"station {station.id}: {cause}", cure) from None
