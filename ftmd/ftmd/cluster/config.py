"""The settings of workers, and the `[cluster]` table of a hub."""

import re
from pathlib import Path
from typing import Self

from pydantic import Field, field_validator, model_validator

from ftm_engine.formats.toml_file import read_toml
from ftm_engine.venue import Settings

_ADDRESS = re.compile(r"(nats|tls)://([\w.-]+|\[[0-9a-fA-F:]+\]):(\d{1,5})", re.ASCII)


class Access(Settings):
    """How to reach the servers."""

    servers: tuple[str, ...] = Field(min_length=1)
    user: str | None = Field(None, min_length=1)
    password_file: Path | None = None
    tls_ca: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    replicas: int = Field(3, ge=1, le=5)
    """Of the streams and buckets that this daemon is the first to need."""

    @field_validator("servers", mode="before")
    @classmethod
    def _one_is_a_list(cls, servers: object) -> object:
        return [servers] if isinstance(servers, str) else servers

    @field_validator("servers")
    @classmethod
    def _are_addresses(cls, servers: tuple[str, ...]) -> tuple[str, ...]:
        for server in servers:
            if "@" in server:
                raise ValueError("an address may not hold credentials; use user and password_file")
            if not (match := _ADDRESS.fullmatch(server)) or not 0 < int(match[3]) < 65536:
                raise ValueError("write each server as nats://HOST:PORT or tls://HOST:PORT")
        return servers

    @model_validator(mode="after")
    def _come_in_pairs(self) -> Self:
        if bool(self.user) != bool(self.password_file):
            raise ValueError("give both user and password_file, or neither")
        if self.tls_key and not self.tls_cert:
            raise ValueError("tls_key is set, but tls_cert is not")
        return self

    def within(self, folder: Path) -> Self:
        """With its paths relative to this folder."""
        return self.model_copy(update={k: folder / v for k, v in self if isinstance(v, Path)})


class GatewayConfig(Access):
    name: str = Field("hub", pattern=r"^[A-Za-z0-9_]{1,32}$")
    """Of this hub's streams. Each hub on a cluster has its own."""
    partitions: int = Field(4, ge=1, le=64)
    max_waiting: int = Field(10_000, ge=1, le=10**9)
    """Messages in each stream. Past it, stations are told to send again later."""


class WorkerConfig(Settings):
    cluster: Access
    checkpoint_s: float = Field(5.0, ge=0.1, le=10)
    metrics_host: str = Field("127.0.0.1", min_length=1)
    metrics_port: int | None = Field(None, ge=0, le=65535)


def load_worker_config(path: Path) -> WorkerConfig:
    config = read_toml(path, WorkerConfig)
    return config.model_copy(update={"cluster": config.cluster.within(path.parent)})
