"""A GeoJSON file (RFC 7946) with the newest position and its trail, replaced once a second."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import msgspec

from ftm_engine.atomic import atomic_output
from ftm_engine.geodesy import to_geographic
from ftm_engine.venue import Origin
from ftmd.messages import Fix
from ftmd.outputs.settings import GeoJsonSettings

_EVERY_S = 1.0


class GeoJson:
    def __init__(self, settings: GeoJsonSettings, origin: Origin) -> None:
        self._settings, self._origin = settings, origin
        self._trail: deque[list[float]] = deque(maxlen=math.ceil(settings.trail_s / _EVERY_S))
        self._newest: Fix | None = None
        self._saved_at = -math.inf
        self._save()

    def write(self, fixes: Sequence[Fix]) -> None:
        saved_at = self._saved_at
        for fix in fixes:
            self._newest = fix
            if abs(fix.time - self._saved_at) >= _EVERY_S:
                self._saved_at = fix.time
                if fix.state != "searching":
                    self._trail.append(self._coordinates(fix))
        if self._saved_at != saved_at:
            self._save()

    def close(self) -> None:
        self._save()

    def _coordinates(self, fix: Fix) -> list[float]:
        latitude, longitude, altitude_m = to_geographic(self._origin, (fix.x, fix.y, fix.z))
        return [round(longitude, 8), round(latitude, 8), round(altitude_m, 3)]

    def _save(self) -> None:
        features = []
        if fix := self._newest:
            features.append(_feature("Point", self._coordinates(fix), fix))
            if len(self._trail) > 1:
                features.append(_feature("LineString", list(self._trail), {"id": fix.id}))
        with atomic_output(self._settings.path) as output:
            output.write(msgspec.json.encode({"type": "FeatureCollection", "features": features}))


def _feature(kind: str, coordinates: object, properties: object) -> dict[str, Any]:
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}
