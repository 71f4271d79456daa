"""A floor as the Indoor Location Competition 2020 publishes it: its size, an image and shapes."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ftm_engine.arrays import Floats
from ftm_engine.errors import InputError
from ftm_engine.formats.text import read_text
from ftm_engine.formats.venue_file import read_venue
from ftm_engine.venue import Map, Venue

if TYPE_CHECKING:
    from ftm_engine.floorplan.plan import FloorPlan

INFO, IMAGE, SHAPES = "floor_info.json", "floor_image.png", "geojson_map.json"
_MAX_JSON_BYTES = 32 << 20
_FINEST_CELL_M = 0.25
_MOST_CELLS_A_SIDE = 2000
_MALFORMED = (LookupError, TypeError, ValueError)


def read_any_venue(path: Path) -> Venue:
    """A venue file, or a floor's folder, or one of the floor files in it."""
    if path.is_dir():
        return read_floor(path)
    return read_floor(path.parent) if path.name in (INFO, IMAGE, SHAPES) else read_venue(path)


def floor_beside(trace: Path) -> Path | None:
    """The folder with the floor files, if it is the trace's own or the one above."""
    folders = trace.resolve().parents[:2]
    return next((f for f in folders if (f / INFO).is_file() and (f / IMAGE).is_file()), None)


def read_floor(folder: Path) -> Venue:
    """The venue of a folder of floor files. Waypoints count from the image's lower left corner."""
    for name in (INFO, IMAGE):
        if not (folder / name).is_file():
            raise InputError(folder, f"there is no {name} here", "Name a floor's folder.")
    info = _read_json(folder / INFO)
    try:
        width_m, height_m = (float(info["map_info"][key]) for key in ("width", "height"))
        plan = Map(image=folder / IMAGE, x=(0.0, width_m), y=(0.0, height_m))
    except _MALFORMED:
        cause = "map_info does not hold a positive width and height in metres"
        raise InputError(folder / INFO, cause, "Copy the file again.") from None
    return Venue.model_validate({"name": folder.resolve().name[:200], "map": plan})


def shapes_of(plan: Map) -> Path | None:
    """The shapes that go with a floor's image, if they lie beside it."""
    path = plan.image.with_name(SHAPES)
    return path if plan.image.name == IMAGE and path.is_file() else None


def read_walkways(path: Path, plan: Map) -> FloorPlan:
    """The largest shape is the floor, and spans the map. The others are shops, stairs and voids.

    What they leave is the inside. There are no walls, as the shapes show no doors.
    """
    from PIL import Image, ImageDraw

    from ftm_engine.floorplan.outline import distance_to
    from ftm_engine.floorplan.plan import FAR_M, FloorPlan

    shapes = sorted(_shapes(path), key=lambda shape: -sum(_area(rings[0]) for rings in shape))
    corners = np.vstack([rings[0] for rings in shapes[0]])
    size_m = np.array([np.ptp(plan.x_m), np.ptp(plan.y_m)])
    cell_m = max(_FINEST_CELL_M, float(size_m.max()) / _MOST_CELLS_A_SIDE)
    scale = size_m / cell_m / np.ptp(corners, axis=0).clip(1e-12)
    image = Image.new("1", (math.ceil(size_m[0] / cell_m) + 1, math.ceil(size_m[1] / cell_m) + 1))
    draw = ImageDraw.Draw(image)
    for shape in shapes:
        is_floor = shape is shapes[0]
        for rings in shape:
            for ring in rings:
                cells = ((ring - corners.min(axis=0)) * scale).clip(-1e5, 1e5)
                draw.polygon(cells.ravel().tolist(), fill=int(is_floor == (ring is rings[0])))
    inside = np.array(image)
    if inside.all() or not inside.any():
        raise InputError(path, "the shapes leave no walkway", "Remove the file to use the image.")
    outside_m = cell_m * np.where(inside, 0.5 - distance_to(~inside), distance_to(inside) - 0.5)
    no_walls = np.full(inside.shape, FAR_M, np.float32)
    return FloorPlan(plan.x_m[0], plan.y_m[0], cell_m, no_walls, outside_m.astype(np.float32))


def _shapes(path: Path) -> list[list[list[Floats]]]:
    """For each feature its polygons, and for each of those its outer ring and its holes."""
    document, shapes = _read_json(path), []
    try:
        for feature in document["features"]:
            geometry = feature["geometry"] or {"type": None}
            if geometry["type"] in ("Polygon", "MultiPolygon"):
                given = geometry["coordinates"]
                polygons = [given] if geometry["type"] == "Polygon" else given
                shapes.append([[_ring(ring) for ring in rings] for rings in polygons if rings])
    except _MALFORMED:
        shapes = []
    if not any(shapes):
        raise InputError(path, "this is not a GeoJSON collection of polygons", "Copy it again.")
    return [shape for shape in shapes if shape]


def _ring(points: Any) -> Floats:
    ring = np.array(points, dtype=float)[:, :2]
    if ring.shape[0] < 3 or ring.shape[1] < 2 or not (np.abs(ring) < 1e12).all():
        raise ValueError("not a ring")
    return ring


def _area(ring: Floats) -> float:
    x, y = (ring - ring[0]).T
    return abs(float(x @ np.roll(y, 1) - y @ np.roll(x, 1))) / 2


def _read_json(path: Path) -> Any:
    text = read_text(path, _MAX_JSON_BYTES)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        line = getattr(error, "lineno", None)
        raise InputError(path, "this is not valid JSON", "Copy the file again.", line) from None
