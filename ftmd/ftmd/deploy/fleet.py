"""Which host plays which part. A deployment's folder keeps this as fleet.toml."""

import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, TypeAlias

from pydantic import AfterValidator, Field

from ftm_engine.errors import FtmError, quoted
from ftm_engine.venue import Settings, Venue
from ftmd.messages import DEFAULT_PORT
from ftmd.node.config import TagId

Role: TypeAlias = Literal["bsta", "csta", "tag", "hub"]


def checked_host(text: str) -> str:
    """An ssh destination that can be taken for nothing else, such as an option."""
    if not re.fullmatch(r"(\w[\w.-]*@)?[\w:][\w.:-]*", text, re.ASCII):
        raise ValueError(f"{quoted(text)} is not a host such as pc1 or me@pc1.lab")
    return text


_Host = Annotated[str, Field(max_length=300), AfterValidator(checked_host)]


class Fleet(Settings):
    version: Literal[1]
    venue: Path
    """Relative to the deployment's folder, as the TLS files are."""
    stations: dict[int, _Host] = Field(default_factory=dict)
    clients: tuple[_Host, ...] = ()
    tags: dict[TagId, _Host] = Field(default_factory=dict)
    hub: _Host | None = None
    port: int = Field(default=DEFAULT_PORT, ge=1024, le=65535)
    tls_cert: Path | None = None
    tls_key: Path | None = None
    mode: Literal["auto", "broadcast", "two-way"] = "auto"
    python: str | None = Field(default=None, pattern=r"^3\.(1[1-9]|[2-9]\d)$")
    platforms: tuple[Annotated[str, Field(pattern=r"^\w+$")], ...] = ()

    @property
    def python_version(self) -> str:
        return self.python or "{}.{}".format(*sys.version_info)

    @property
    def hub_url(self) -> str | None:
        if self.hub is None:
            return None
        name = host_name(self.hub)
        address = f"[{name}]" if ":" in name else name
        return f"{'https' if self.tls_cert else 'http'}://{address}:{self.port}"


@dataclass(frozen=True)
class Member:
    """One service on one host."""

    name: str
    """Of its folder, and of the node at the hub."""
    role: Role
    host: str | None
    station: int | None = None
    tag: str | None = None


def host_name(destination: str) -> str:
    return destination.rpartition("@")[2]


def members(fleet: Fleet, venue: Venue) -> list[Member]:
    """The hub first, so that it is up when the nodes start."""
    if not venue.stations:
        raise FtmError("the venue has no station. Add a [[station]] with an id and a position.")
    for station in fleet.stations.keys() - venue.positions.keys():
        raise FtmError(f"a host is given for station {station}, which the venue does not have.")
    if fleet.tags and fleet.mode == "two-way":
        raise FtmError("tags need stations that beacon. Use --mode broadcast or --mode auto.")
    found = [Member("hub", "hub", fleet.hub)] if fleet.hub else []
    found += [Member(f"station-{i}", "bsta", fleet.stations.get(i), i) for i in venue.positions]
    found += [Member(f"client-{host_name(host)}", "csta", host) for host in fleet.clients]
    found += [] if fleet.clients else [Member("client", "csta", None)]
    found += [
        Member(f"tag-{host_name(host)}", "tag", host, tag=tag) for tag, host in fleet.tags.items()
    ]
    nodes: dict[str, Member] = {}
    for member in found:
        if member.host and member.role != "hub":
            other = nodes.setdefault(host_name(member.host), member)
            if other is not member:
                raise FtmError(
                    f"{other.name} and {member.name} are both on {member.host}. "
                    "Give each its own host."
                )
    return found
