"""The `[[output]]` tables of a client's configuration. docs/outputs.md explains each key."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from ftm_engine.venue import Settings

_Port = Annotated[int, Field(ge=1, le=65535)]
_Host = Annotated[str, Field(min_length=1, max_length=253)]


class JsonLinesSettings(Settings):
    type: Literal["jsonl"]
    path: Path | None = None
    """Left out, the lines go to standard output."""


class MqttSettings(Settings):
    type: Literal["mqtt"]
    host: _Host = "localhost"
    port: _Port | None = None
    topic: str = Field(default="ftmstack/positions", pattern=r"^[^+#\x00]+$", max_length=1000)
    qos: Literal[0, 1, 2] = 0
    retain: bool = False
    username: str | None = None
    password_file: Path | None = None
    tls: bool = False
    ca_file: Path | None = None


class GeoJsonSettings(Settings):
    type: Literal["geojson"]
    path: Path
    trail_s: float = Field(default=60.0, alias="trail", ge=0, le=3600)


class NmeaSettings(Settings):
    type: Literal["nmea"]
    host: _Host = "127.0.0.1"
    port: _Port = 10110


OutputSettings = Annotated[
    JsonLinesSettings | MqttSettings | GeoJsonSettings | NmeaSettings, Field(discriminator="type")
]
