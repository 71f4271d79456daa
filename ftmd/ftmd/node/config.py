"""A node's one TOML file. docs/nodes.md explains each key."""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

from pydantic import AfterValidator, BaseModel, Field, field_validator, model_validator

from ftm_capture.backends import BACKENDS
from ftm_capture.events import is_tag_id
from ftm_capture.scheduler import Schedule
from ftm_engine.errors import UnsuitableError, quoted
from ftm_engine.formats.toml_file import read_toml
from ftm_engine.tags import TAG_ID_BYTES
from ftm_engine.trackers.registry import DEFAULT_METHOD, find_method
from ftm_engine.venue import Metres, Settings, WidthMhz
from ftmd.outputs.settings import OutputSettings


def _is_a_file_name(name: Path | str) -> Path | str:
    if "\0" in str(name) or max(map(len, str(name).encode().split(b"/"))) > 255:
        raise ValueError("no file can have this name")
    return name


def _fits_a_frame(tag: str) -> str:
    if not is_tag_id(tag):
        raise ValueError(f"an id is printable text of 1 to {TAG_ID_BYTES} bytes, and not . or ..")
    return tag


TagId = Annotated[str, AfterValidator(_fits_a_frame)]
Mode = Literal["broadcast", "two-way"]
_Path = Annotated[Path, AfterValidator(_is_a_file_name)]


class RadioSettings(Settings):
    backend: str = "auto"
    device: Annotated[str, AfterValidator(_is_a_file_name)] = ""
    """The interface, or for back ends with no card the file, pipe or socket."""
    frequency_mhz: int | None = Field(default=None, alias="frequency", ge=2400, le=7200)
    """Left out, the channel is the venue's."""
    width_mhz: WidthMhz | None = Field(default=None, alias="width")
    iw: _Path | None = None
    speed: float = Field(default=1.0, gt=0)
    """How many times faster than real time a replay runs."""

    @field_validator("backend")
    @classmethod
    def _is_known(cls, backend: str) -> str:
        if backend != "auto" and backend not in BACKENDS:
            raise ValueError(f"{quoted(backend)} is not one of auto, {', '.join(BACKENDS)}")
        return backend


class LogSettings(Settings):
    folder: _Path | None = None
    """Left out, it is logs/ and then the configuration file's name, beside that file."""
    quota_mb: float = Field(default=2000.0, ge=0.1, le=1e9)
    """For the raw logs and the fixes together."""


class HubSettings(Settings):
    url: str = Field(max_length=2000)
    token_file: _Path | None = None
    ca_file: _Path | None = None


class BeaconSettings(Settings):
    rate_hz: float = Field(default=4.0, alias="rate", ge=0.1, le=100)


class TagBeaconSettings(Settings):
    rate_hz: float = Field(default=1.0, alias="rate", ge=0.001, le=100)


class TrackingSettings(Settings):
    method: str = DEFAULT_METHOD
    height_m: Metres | None = Field(default=None, alias="height")
    start_m: tuple[Metres, Metres, Metres] | None = Field(default=None, alias="start")
    lag_s: float = Field(default=0.0, alias="lag", ge=0, le=600)
    survey: _Path | None = None
    wake_s: float = Field(default=0.0, alias="wake", ge=0, le=1)
    """How long to sleep between looks at the radio, in broadcast mode."""

    @field_validator("method")
    @classmethod
    def _is_known(cls, method: str) -> str:
        try:
            find_method(method)
        except UnsuitableError as error:
            raise ValueError(str(error).removesuffix(".")) from None
        return method


class NodeConfig(Settings):
    """What every kind of node is told."""

    role: ClassVar[str]

    name: str | None = Field(default=None, min_length=1, max_length=200)
    """Unique among a hub's nodes. Left out, it is station-ID, tag-ID or a client's host name."""
    venue: _Path | None = None
    mode: Literal["auto", "broadcast", "two-way"] = "auto"
    key_file: _Path | None = None
    radio: RadioSettings = RadioSettings()
    log: LogSettings = LogSettings()
    hub: HubSettings | None = None


class BstaConfig(NodeConfig):
    role: ClassVar[str] = "bsta"

    venue: _Path
    station: int = Field(strict=True)
    beacon: BeaconSettings = BeaconSettings()


class TagConfig(NodeConfig):
    role: ClassVar[str] = "tag"

    tag: TagId
    mode: Literal["auto", "broadcast"] = "auto"
    beacon: TagBeaconSettings = TagBeaconSettings()


class CstaConfig(NodeConfig):
    role: ClassVar[str] = "csta"

    ranging: Schedule = Schedule()
    tracking: TrackingSettings = TrackingSettings()
    outputs: tuple[OutputSettings, ...] = Field(default=(), alias="output", max_length=32)

    @model_validator(mode="after")
    def _can_range(self) -> Self:
        if self.mode == "two-way" and self.venue is None:
            raise ValueError("two-way ranging needs a venue, which names the responders")
        return self


Config = TypeVar("Config", BstaConfig, CstaConfig, TagConfig)


def read_config(path: Path, model: type[Config]) -> Config:
    """The checked file, with each path in it taken from the file's own folder."""
    config: Config = _from_folder(read_toml(path, model), path.absolute().parent)
    return config


def _from_folder(value: Any, folder: Path) -> Any:
    if isinstance(value, Path):
        return folder / value
    if isinstance(value, tuple):
        return tuple(_from_folder(item, folder) for item in value)
    if isinstance(value, BaseModel):
        return value.model_copy(update={key: _from_folder(item, folder) for key, item in value})
    return value
