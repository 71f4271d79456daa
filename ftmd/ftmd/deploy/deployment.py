"""A deployment: one folder that holds a fleet's description and all that its hosts need."""

import logging
import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pydantic

from ftm_capture.scheduler import targets_of
from ftm_engine.errors import FtmError, InputError
from ftm_engine.formats.toml_file import read_toml, write_toml
from ftm_engine.formats.venue_file import read_venue
from ftmd.connection import Connection, HubError
from ftmd.deploy.fleet import Fleet, Member, members
from ftmd.deploy.host_files import viewer_token_file, write_host_files
from ftmd.deploy.remote import ServiceStatus, install, service_status
from ftmd.deploy.wheels import bundle_wheels
from ftmd.messages import NodeView
from ftmd.tokens import VIEWER_VARIABLE, find_token

_log = logging.getLogger(__name__)
_HOSTS_AT_ONCE = 16


@dataclass(frozen=True)
class MemberStatus:
    member: Member
    service: ServiceStatus
    at_hub: NodeView | None


class Deployment:
    def __init__(self, folder: Path, changes: Mapping[str, object]) -> None:
        """The fleet that the folder remembers, with these fields of `Fleet` changed."""
        self.folder, self._file = folder, folder / "fleet.toml"
        self.fleet = _changed(self._file, changes)
        if bool(self.fleet.tls_cert) != bool(self.fleet.tls_key):
            raise FtmError("TLS needs both --tls-cert and --tls-key.")
        self._venue_path = Path(os.path.normpath(folder.resolve() / self.fleet.venue))
        self.venue = read_venue(self._venue_path)
        self.members = members(self.fleet, self.venue)

    def write(self, wheels: bool = True) -> None:
        self._check_venue()
        self.folder.mkdir(parents=True, exist_ok=True)
        for member in self.members:
            write_host_files(self.folder, self.fleet, self.venue, member)
        write_toml(self._file, self.fleet)
        for home in sorted(self.folder.glob("hosts/*/")):
            if home.name not in {member.name for member in self.members}:
                _log.warning("%s is not in the fleet any more. Delete it: it holds secrets.", home)
        for role in sorted({member.role for member in self.members}) if wheels else ():
            _log.info("Fetching the wheels for %s…", role)
            bundle_wheels(self.folder, self.fleet, role)

    def install(self) -> None:
        """Install on every host that is named, carrying on past those that fail."""
        reachable, failed = [member for member in self.members if member.host], []
        if not reachable:
            raise FtmError("no host is named. Add --station 1=HOST, --client HOST or --hub HOST.")
        for member in reachable:
            _log.info("Installing %s on %s…", member.name, member.host)
            try:
                install(self.folder, member)
            except FtmError as error:
                _log.warning("%s: %s", member.name, error)
                failed.append(member.name)
        if failed:
            raise FtmError(f"not installed: {', '.join(failed)}. Mend the above and run it again.")

    def status(self) -> list[MemberStatus]:
        with ThreadPoolExecutor(_HOSTS_AT_ONCE) as pool:
            services = pool.map(service_status, self.members)
            nodes = self._nodes_at_hub()
            return [
                MemberStatus(member, service, nodes.get(member.name))
                for member, service in zip(self.members, services, strict=True)
            ]

    def _nodes_at_hub(self) -> dict[str, NodeView]:
        if self.fleet.hub_url is None:
            return {}
        token = find_token(viewer_token_file(self.folder), VIEWER_VARIABLE)
        ca_file = self.folder / self.fleet.tls_cert if self.fleet.tls_cert else None
        try:
            with Connection(self.fleet.hub_url, token=token, ca_file=ca_file) as hub:
                return {node.name: node for node in hub.get("/api/v1/nodes", list[NodeView])}
        except HubError as error:
            _log.warning("%s", error)
            return {}

    def _check_venue(self) -> None:
        """Stock cards can only range, which needs every station's address and channel."""
        try:
            targets_of(self.venue)
        except FtmError as error:
            if self.fleet.mode == "two-way":
                raise FtmError(f"{self._venue_path}: {error}") from error
            if self.fleet.mode == "auto":
                _log.warning("two-way ranging, a stock card's only mode, cannot work: %s", error)


def _changed(file: Path, changes: Mapping[str, object]) -> Fleet:
    if not file.exists() and "venue" not in changes:
        raise InputError(file, "there is no deployment here", "Make one: ftm deploy VENUE.toml")
    fields: dict[str, Any] = dict(read_toml(file, Fleet)) if file.exists() else {"version": 1}
    for name, value in changes.items():
        if isinstance(value, Path):
            value = os.path.relpath(value.resolve(), file.parent.resolve())
        elif isinstance(value, dict):
            value = fields.get(name, {}) | value
        fields[name] = value
    try:
        return Fleet.model_validate(fields)
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
        raise FtmError(
            f"{fault['loc'][0]}: {fault['msg'].removeprefix('Value error, ')}."
        ) from None
