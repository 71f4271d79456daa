"""A venue: where the stations stand, how to reach them, and the floor plan."""

import re
from collections import Counter
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from ftm_engine.errors import quoted
from ftm_engine.units import CLIENT, MAX_METRES, MAX_STATIONS, Position


def canonical_mac(text: str) -> str:
    """A MAC address in lower case with colons, from any of the usual spellings."""
    digits = re.sub(r"[:.\-]", "", text.strip().lower())
    if not re.fullmatch(r"[0-9a-f]{12}", digits):
        raise ValueError(f"{quoted(text)} is not a MAC address such as 02:00:00:00:00:01")
    return ":".join(digits[i : i + 2] for i in range(0, 12, 2))


Mac = Annotated[str, AfterValidator(canonical_mac)]
Metres = Annotated[float, Field(ge=-MAX_METRES, le=MAX_METRES)]
WidthMhz = Literal[20, 40, 80, 160, 320]
MAX_ZONES = 256


class Settings(BaseModel):
    """The base of everything read from TOML: frozen, with no unknown key and no NaN."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True
    )


class Calibration(Settings):
    """How a station's ranges err on one band and width: measured = scale · true + offset."""

    band: Literal["2.4", "5", "6"] | None = None
    """In GHz. Left out, as `width_mhz` can be, it means any."""
    width_mhz: WidthMhz | None = Field(None, alias="width")
    offset_m: Metres = Field(0.0, alias="offset")
    scale: float = Field(1.0, ge=0.1, le=10)


class Station(Settings):
    id: int = Field(ge=-(2**63), lt=2**63, strict=True)
    position_m: tuple[Metres, Metres, Metres] = Field(alias="position")
    name: str | None = Field(None, max_length=200)
    mac: Mac | None = None
    frequency_mhz: int | None = Field(None, alias="frequency", ge=2400, le=7200)
    width_mhz: WidthMhz | None = Field(None, alias="width")
    calibrations: tuple[Calibration, ...] = Field((), alias="calibration")

    @property
    def calibration(self) -> Calibration | None:
        """The most specific calibration for the channel that the station is on."""
        band = None if self.frequency_mhz is None else band_of(self.frequency_mhz)
        fitting = [
            c
            for c in self.calibrations
            if c.band in (None, band) and c.width_mhz in (None, self.width_mhz)
        ]
        return min(fitting, key=lambda c: (c.band is None) + (c.width_mhz is None), default=None)


class Map(Settings):
    """A floor plan image and the metres that it spans. Its top row is the largest y."""

    image: Path
    x_m: tuple[Metres, Metres] = Field(alias="x")
    y_m: tuple[Metres, Metres] = Field(alias="y")

    @model_validator(mode="after")
    def _spans_an_area(self) -> Self:
        if self.x_m[0] >= self.x_m[1] or self.y_m[0] >= self.y_m[1]:
            raise ValueError("x and y must each be [smallest, largest]")
        return self


class Origin(Settings):
    """Where the venue's point (0, 0, 0) lies on the WGS 84 ellipsoid."""

    latitude_deg: float = Field(alias="latitude", ge=-90, le=90)
    longitude_deg: float = Field(alias="longitude", ge=-180, le=180)
    altitude_m: Metres = Field(0.0, alias="altitude")
    bearing_deg: float = Field(0.0, alias="bearing")
    """The direction of the venue's y axis, clockwise from true north."""


class Zone(Settings):
    """An area whose entries and exits are reported for tags."""

    name: str = Field(min_length=1, max_length=200)
    corners_m: tuple[tuple[Metres, Metres], ...] = Field(
        alias="corners", min_length=3, max_length=256
    )
    margin_m: float = Field(1.0, alias="margin", ge=0, le=1000)
    """How far outside a tag must be before it has left."""


class Venue(Settings):
    name: str = Field("", max_length=200)
    floor: int = Field(0, ge=-1000, le=1000, strict=True)
    """On a hub, venues of one name are the floors of one building."""
    client_height_m: Metres | None = Field(None, alias="client_height")
    map: Map | None = None
    origin: Origin | None = None
    stations: tuple[Station, ...] = Field((), alias="station", max_length=MAX_STATIONS)
    zones: tuple[Zone, ...] = Field((), alias="zone", max_length=MAX_ZONES)

    @model_validator(mode="after")
    def _stations_are_distinct(self) -> Self:
        if CLIENT in self.positions:
            raise ValueError(f"station id {CLIENT} stands for the client; choose another")
        for key in ("id", "mac"):
            for value, count in Counter(getattr(s, key) for s in self.stations).items():
                if value is not None and count > 1:
                    raise ValueError(f"{count} stations have the {key} {value}")
        return self

    @model_validator(mode="after")
    def _zones_are_distinct(self) -> Self:
        for name, count in Counter(zone.name for zone in self.zones).items():
            if count > 1:
                raise ValueError(f"{count} zones have the name {quoted(name)}")
        return self

    @property
    def positions(self) -> dict[int, Position]:
        """Each station's position, by id."""
        return {station.id: station.position_m for station in self.stations}


def band_of(frequency_mhz: int) -> Literal["2.4", "5", "6"]:
    """The Wi-Fi band, in GHz, that a frequency lies in."""
    return "2.4" if frequency_mhz < 3000 else "5" if frequency_mhz < 5925 else "6"
