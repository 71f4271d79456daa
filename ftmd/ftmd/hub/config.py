"""The hub's settings."""

import ipaddress
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from ftm_engine.errors import FtmError
from ftm_engine.formats.toml_file import read_toml
from ftm_engine.venue import Settings
from ftmd.cluster.config import GatewayConfig
from ftmd.messages import DEFAULT_PORT


class HubConfig(Settings):
    host: str = Field("127.0.0.1", min_length=1)
    port: int = Field(DEFAULT_PORT, ge=0, le=65535)
    store: Path = Path("ftmd-hub.sqlite")
    venue: Path | None = None
    more_venues: tuple[Path, ...] = ()
    """Other floors and buildings, for their tags."""
    node_token_file: Path | None = None
    viewer_token_file: Path | None = None
    admin_token_file: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    allowed_hosts: tuple[str, ...] = ()
    """Names by which browsers may call the hub, besides its addresses and its host's name."""
    keep_days: float = Field(7.0, gt=0)
    max_store_mb: float = Field(2000.0, ge=1)
    """Past either limit, the oldest data outside recordings is removed."""
    requests_per_s: float = Field(500.0, ge=1)
    """From one address, with each of the two tokens and with none."""
    max_streams: int = Field(64, ge=1)
    tag_keep_days: float | None = Field(None, gt=0)
    """For tags' history and events. Left out, it is `keep_days`."""
    tag_idle_s: float = Field(300.0, ge=1, le=1e7)
    tag_patience_s: float = Field(8.0, ge=0.1)
    """How long tags wait for a silent station. Nodes retry an upload every 5 s."""
    max_tags: int = Field(200_000, ge=1)
    max_tag_backlog: int = Field(1_000_000, ge=1)
    """Past this many stamps waiting, stations are told to send again later."""
    cluster: GatewayConfig | None = None
    """With it, workers track the tags."""

    @model_validator(mode="after")
    def _a_key_has_its_certificate(self) -> Self:
        if self.tls_key and not self.tls_cert:
            raise ValueError("tls_key is set, but tls_cert is not")
        return self

    @property
    def on_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


def load_config(path: Path | None, options: Mapping[str, object]) -> HubConfig:
    """The file's settings, with its paths relative to its folder, under the options given."""
    settings = dict(read_toml(path, HubConfig)) if path else {}
    if path:
        settings |= {k: path.parent / v for k, v in settings.items() if isinstance(v, Path)}
        settings["more_venues"] = [path.parent / more for more in settings["more_venues"]]
        settings["cluster"] = settings["cluster"] and settings["cluster"].within(path.parent)
    settings |= {key: value for key, value in options.items() if value not in (None, ())}
    if settings.get("tls_key") and not settings.get("tls_cert"):
        raise FtmError("a TLS key needs its certificate. Add --tls-cert.")
    if settings.get("host") == "":
        raise FtmError("--host is empty. Give an address, such as 0.0.0.0 for all of them.")
    return HubConfig.model_validate(settings)
