"""A node's configuration together with the files that it names, read and checked."""

import socket
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Generic

from ftm_capture.channels import centre_mhz
from ftm_capture.frames.keys import read_key
from ftm_capture.radio import Channel, RadioError
from ftm_engine.errors import InputError
from ftm_engine.formats.venue_file import read_venue
from ftm_engine.units import CLIENT
from ftm_engine.venue import Venue
from ftmd.node.config import BstaConfig, Config, CstaConfig, NodeConfig, TagConfig, read_config

CARD_BACKENDS = ("auto", "nl80211", "iw", "monitor")
"""Their device is a network interface. That of the others is a path."""


@dataclass(frozen=True, kw_only=True)
class Setup(Generic[Config]):
    path: Path
    config: Config
    venue: Venue
    """Empty for a client that learns the stations from their beacons."""
    key: bytes | None
    node: int
    name: str
    folder: Path
    device: str
    channel: Channel | None
    work: object
    """Changes with anything that the radio or the tracker depends on."""

    @property
    def quota_bytes(self) -> int:
        return round(self.config.log.quota_mb * 1e6)


def editions(*paths: Path | None) -> list[tuple[int, int] | None]:
    """Something that changes when one of these files does."""
    found = (path.stat() if path and path.exists() else None for path in paths)
    return [status and (status.st_mtime_ns, status.st_size) for status in found]


def read_setup(path: Path, model: type[Config]) -> Setup[Config]:
    config, home = read_config(path, model), path.absolute().parent
    venue = read_venue(config.venue) if config.venue else Venue.model_validate({})
    node = config.station if isinstance(config, BstaConfig) else CLIENT
    if isinstance(config, BstaConfig) and node not in venue.positions:
        cure = f"Add a [[station]] with id = {node} there, or choose one that it has."
        raise InputError(path, f"the venue {config.venue} has no station {node}", cure)
    folder, device = config.log.folder or home / "logs" / path.stem, _device(path, config)
    if config.radio.backend == "replay" and folder.resolve().is_relative_to(Path(device).resolve()):
        raise InputError(path, "the replay would read its own log", "Choose another [log] folder.")
    key = read_key(config.key_file) if config.key_file else None
    survey = config.tracking.survey if isinstance(config, CstaConfig) else None
    settings = config.model_dump(exclude={"log", "hub", "outputs"})
    return Setup(
        path=path,
        config=config,
        venue=venue,
        key=key,
        node=node,
        name=config.name or _usual_name(config),
        folder=folder,
        device=device,
        channel=_channel(path, config, venue, node),
        work=(settings, venue, key, editions(survey, venue.map.image if venue.map else None)),
    )


def _usual_name(config: NodeConfig) -> str:
    if isinstance(config, BstaConfig):
        return f"station-{config.station}"
    return f"tag-{config.tag}" if isinstance(config, TagConfig) else socket.gethostname()


def _device(path: Path, config: NodeConfig) -> str:
    backend, device = config.radio.backend, config.radio.device
    if backend != "auto" and not device:
        what = "interface" if backend in CARD_BACKENDS else "path"
        cure = f'Give its {what} under [radio], as device = "…".'
        raise InputError(path, f"the back end {backend} needs a device", cure)
    is_path = backend not in CARD_BACKENDS and device != "-"
    return str(path.absolute().parent / device) if is_path else device


def _channel(path: Path, config: NodeConfig, venue: Venue, node: int) -> Channel | None:
    """The configured channel, or else a station's own, or else the venue's most common."""
    stations = [station for station in venue.stations if station.frequency_mhz]
    stations = [station for station in stations if station.id == node] or stations
    usual = Counter((station.frequency_mhz, station.width_mhz) for station in stations)
    frequency_mhz, width_mhz = usual.most_common(1)[0][0] if usual else (None, None)
    if config.radio.frequency_mhz not in (None, frequency_mhz):
        frequency_mhz, width_mhz = config.radio.frequency_mhz, None
    if frequency_mhz is None:
        return None
    channel = Channel(frequency_mhz, config.radio.width_mhz or width_mhz or 20)
    try:
        centre_mhz(channel)
    except RadioError as error:
        raise InputError(path, str(error).rstrip("."), "Check [radio] and the venue.") from None
    return channel
